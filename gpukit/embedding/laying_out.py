"""A training set's places, by t-SNE or UMAP, with one place for all the copies of a frame."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend, Metric
from gpukit.backends.protocol import OnProgress
from gpukit.backends.threads import slices
from gpukit.embedding.tsne import FEWEST_TO_FIT, Frames, fit_map
from gpukit.embedding.umap_map import fit_umap

# Some eight steps of float32.
_ROUNDING = 1e-6
_FIRST_FEATURES = 16
_ROWS = 256


def fit_layout(
    training: Frames,
    perplexity: float,
    seed: int,
    backend: Backend,
    metric: Metric = "kl",
    *,
    umap: bool = False,
    threads: int = 1,
    progress: OnProgress = None,
    dense: bool = False,
    n_bands: int = 1,
) -> NDArray[np.float32]:
    """Places (n, 2) for `training` (n, n_features), from `fit_map` or `fit_umap`.

    A repeated row or a level median gives frames that are equal but for rounding, and either method
    would push them apart. Rounding would then choose the region of a frame that equals them, and a
    signal that stands still would seem to move. So only the first is laid out.
    """
    rows, which = distinct(training)
    if len(rows) < len(training):
        training = training[rows]
    given = training, perplexity, seed, backend, metric
    if umap and len(rows) >= FEWEST_TO_FIT:
        return fit_umap(*given, threads=threads, progress=progress)[which]
    return fit_map(*given, threads=threads, progress=progress, dense=dense, n_bands=n_bands)[which]


def distinct(frames: Frames) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The ascending `rows` that copy no earlier one, and for each frame `which` of them it is.

    So ``frames[rows][which]`` is `frames` (n, n_features), to a millionth of each value.
    """
    # Sorted along an arbitrary direction, copies lie side by side.
    direction = np.random.default_rng(0).standard_normal(frames.shape[1], np.float32)
    order = np.argsort(np.einsum("ij,j->i", frames, direction), kind="stable")
    starts = np.flatnonzero(np.append(True, ~_equal(frames, order[1:], order[:-1])))
    own, first = np.arange(len(order)), np.empty_like(order)
    first[order] = np.minimum.reduceat(order, starts).repeat(np.diff(starts, append=len(order)))
    # Each must equal the first of its run, or small steps would add up to a large one.
    later = own[first != own]
    first[later] = np.where(_equal(frames, later, first[later]), first[later], later)
    return np.unique(first, return_inverse=True)


def _equal(frames: Frames, these: NDArray[np.intp], those: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which pairs of rows are equal but for rounding. A few features rule most of them out."""
    equal = np.ones(len(these), bool)
    for table in frames[:, :_FIRST_FEATURES], frames:
        left = np.flatnonzero(equal)
        for piece in slices(len(left), _ROWS):
            pairs = left[piece]
            close = np.isclose(table[these[pairs]], table[those[pairs]], _ROUNDING, atol=0)
            equal[pairs] = close.all(axis=1)
    return equal
