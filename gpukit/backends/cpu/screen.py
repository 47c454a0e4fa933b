"""A rough cost of every reference, which orders them for a shortlist."""

import numpy as np

from gpukit.backends.cpu.blocks import BLOCK, PackedFrames, pack_frames, packing_room
from gpukit.backends.cpu.centring import Rows, Words, rounded
from gpukit.backends.cpu.simd import F
from gpukit.backends.cpu.tiles import SPARE, all_products
from gpukit.backends.threads import in_parallel, slices

# On planted data, whose features are far less redundant than a brain's, this many principal axes
# make the lists a quarter longer than all 2,600 features do.
AXES = 640
# With fewer references, the screen is a small part of the search as it is.
FEWEST_REFERENCES = 6000
_SAMPLE = 6000


class Screen:
    """Among many wide references, `weights`, it works on their leading principal axes."""

    def __init__(self, weights: Rows, words: Words, threads: int = 1) -> None:
        self._axes, self._words = None, words
        if len(weights) >= FEWEST_REFERENCES and weights.shape[1] >= 2 * AXES:
            self._axes = _leading_axes(weights[:: max(len(weights) // _SAMPLE, 1)], threads)
            self._words = rounded(_product(weights, self._axes, threads), words[1][:, 1])
        self._all = np.arange(len(weights), dtype=np.int32)
        self._guide = np.zeros((3, weights.shape[1] if self._axes is None else AXES), F)

    def costs(self, centred: Rows) -> Rows:
        """(len(centred), n_references + SPARE)."""
        rows = centred if self._axes is None else centred @ self._axes
        blocks = PackedFrames.empty(-(-len(rows) // BLOCK), rows.shape[1])
        pack_frames(rows, self._guide, 0.0, blocks, packing_room(rows.shape[1]), False)
        costs = np.empty((len(blocks.ends), BLOCK, len(self._all) + SPARE), F)
        all_products(blocks, self._words, self._all, costs)
        return costs.reshape(-1, costs.shape[2])[: len(rows)]


def _product(a: Rows, b: Rows, threads: int) -> Rows:
    """In fixed pieces, so that no sum depends on `threads`."""
    out = np.empty((len(a), b.shape[1]), F)
    in_parallel(lambda rows: np.matmul(a[rows], b, out=out[rows]), slices(len(a), 512), threads)
    return out


def _leading_axes(sample: Rows, threads: int) -> Rows:
    """Orthonormal columns that span about the same, by subspace iteration from some of the rows."""
    from scipy.linalg import qr

    sample = sample / (np.abs(sample).max() or 1)
    axes = sample[np.linspace(0, len(sample) - 1, AXES).astype(int)].T
    for _ in range(2):
        turned = _product(sample.T, _product(sample, axes, threads), threads)
        axes = qr(turned, mode="economic", check_finite=False)[0]
    return np.ascontiguousarray(axes, F)
