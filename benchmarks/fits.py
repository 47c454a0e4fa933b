"""How good a fitted map is: its t-SNE cost, the neighbours that it keeps, and held-out accuracy."""

from pathlib import Path

import numpy as np
import zarr
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from gpukit.backends import get_backend
from gpukit.backends.threads import cores, one_blas_thread
from gpukit.embedding.neighbors import neighborhood
from gpukit.methods.statemap.maps import StoredMap

KEPT = 32


def layout(folder: Path) -> dict[str, float]:
    """The exact cost in nats, and the share of a frame's 32 nearest that are so on the map too."""
    stored, cpu = StoredMap.open(folder), get_backend("cpu")
    training, points = stored.array("training"), stored.array("points").astype(float)
    n = len(points)
    k, perplexity = neighborhood(n, stored.settings.perplexity)
    with one_blas_thread():
        neighbors, distances = cpu.graph(training, k, stored.settings.metric, cores())
    weights = cpu.affinities(distances, perplexity).ravel() / (2 * n)
    one_way = csr_matrix((weights, neighbors.ravel(), np.arange(n + 1) * k), shape=(n, n))
    joint = one_way + one_way.T
    joint.eliminate_zeros()
    total = cpu.forces(joint, cores(), 0.0)(points)[:, 4].sum(dtype=float)
    pairs = joint.tocoo()
    apart = np.square(points[pairs.row] - points[pairs.col]).sum(axis=1)
    mapped = KDTree(points).query(points, KEPT + 1)[1][:, 1:]
    return {
        "cost": float(pairs.data @ np.log(pairs.data * total * (1 + apart))),
        "kept": float((neighbors[:, :KEPT, None] == mapped[:, None]).any(axis=2).mean()),
    }


def regions(folder: Path) -> np.ndarray:
    return zarr.open_array(folder / "result.zarr/region", mode="r")[:]


def _planted(folder: Path, recording: Path) -> tuple[np.ndarray, np.ndarray]:
    found, states = regions(folder), zarr.open_array(recording / "state", mode="r")[:]
    return found, states[:: round(len(states) / len(found))]


def held_out(fitted: tuple[Path, Path], placed: tuple[Path, Path]) -> float:
    """Each region takes its commonest planted state in one run, and is scored in another.

    Both are a run's folder and its simulated recording.
    """
    (own, known), (other, truth) = _planted(*fitted), _planted(*placed)
    counts = np.zeros((max(own.max(), other.max()) + 1, known.max() + 1))
    np.add.at(counts, (own, known), 1)
    return float((counts.argmax(axis=1)[other] == truth).mean())
