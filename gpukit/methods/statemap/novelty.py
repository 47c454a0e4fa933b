"""A map's threshold of novelty, and the stretches of a run that exceed it."""

import math

import numpy as np

from gpukit.backends.threads import one_blas_thread
from gpukit.dynamics.spells import spells_above
from gpukit.embedding.novelty import novelty_threshold
from gpukit.methods.statemap.maps import MAP, read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.sources import pieces
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.tasks import MapJob

_BLOCKS, _SHORTEST_BLOCK_S = 10, 10.0
MOST_LISTED = 200


def fit_threshold(job: MapJob, threads: int = 1) -> float:
    """The threshold for the training set in the job's folder.

    A block is about a tenth of the recording, or ten seconds if that is more. Short segments share
    a block, and others end theirs.
    """
    source, n, store = job.source, job.chunks.n_frames, job.folder / MAP
    longest = math.ceil(max(n / _BLOCKS, _SHORTEST_BLOCK_S * source.frame_rate))
    bounds = source.bounds if len(source.bounds) <= 2 * _BLOCKS else source.bounds[[0, -1]]
    firsts = [first for first, _ in pieces(bounds, 0, n, longest)]
    block = np.searchsorted(firsts, read_array(store, "frame"), side="right")
    training = read_array(store, "training")
    with one_blas_thread():
        return novelty_threshold(training, block, job.backend, job.metric, threads)


def find_novel(job: MapJob, threshold: float, threads: int = 1) -> dict[str, object]:
    """For run.json: how many frames are novel, and the longest stretches of them.

    A stretch is a run of seconds in each of which most valid frames are novel. It is given as its
    start and its duration.
    """
    source, rate = job.source, job.source.frame_rate
    distances = (slab["novelty"] for slab in slabs(job.folder / RESULT, ["novelty"], threads))
    n, spells = spells_above(distances, threshold, source.bounds, max(round(rate), 1))
    longest = np.argsort(spells[:, 0] - spells[:, 1], kind="stable")[:MOST_LISTED]
    first, stop = spells[np.sort(longest)].T
    starts = source.axes(first)[0] if len(first) else np.empty(0)
    listed = np.column_stack([starts, (stop - first) / rate]).tolist()
    return {"threshold": threshold, "frames": n, "n_stretches": len(spells), "stretches": listed}
