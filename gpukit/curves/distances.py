"""Distances between the channels' curves in a window."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends import Backend
from gpukit.backends.protocol import Curves
from gpukit.backends.threads import slices
from gpukit.curves.splines import Floats, window_basis


class Distances(NamedTuple):
    """Each is (n_windows, n_pairs), with the pairs i < j in the order of `triu_indices`.

    Channel j, times `sign`, lags channel i by `lag` samples.
    """

    distance: Floats
    lag: NDArray[np.int32]
    sign: NDArray[np.int8]


@dataclass(frozen=True, kw_only=True)
class Measure:
    """The root of ∫(xᵢ − xⱼ)²dt over a window, with t in seconds.

    Attributes
    ----------
    derivative : bool
        Compare the slopes, per second.
    zscore : bool
        Give what is compared a mean of 0 and a variance of 1 in each window.
    max_lag : int
        Take the least distance over delays of up to so many samples.
    mirror : bool
        Take the least over both signs.
    """

    sfreq: float
    derivative: bool = False
    zscore: bool = False
    max_lag: int = 0
    mirror: bool = False

    def between(
        self, coefficients: Floats, starts: ArrayLike, length: int, backend: Backend
    ) -> Distances:
        """For windows of `length` samples at `starts` on the splines of `splines.fit`.

        A window is integrated from its first sample to its last, less any part that lies within
        `max_lag` of an end of the splines.
        """
        n, n_channels = len(coefficients) - 2, coefficients.shape[1]
        asked = np.asarray(starts, np.int64)
        firsts = np.maximum(asked, self.max_lag)
        lengths = np.minimum(asked + length, n - self.max_lag) - firsts
        shape = len(asked), n_channels * (n_channels - 1) // 2
        found = Distances(np.empty(shape), np.zeros(shape, np.int32), np.ones(shape, np.int8))
        backend = backend.for_products(n_channels, length, np.float64, 2 * shape[1])
        most = max(backend.product_batch // (n_channels * (length + n_channels)), 1)
        changes = np.flatnonzero(np.diff(lengths, prepend=-1, append=-1))
        for begin, end in pairwise(changes.tolist()):
            for piece in slices(end - begin, most):
                rows = slice(begin + piece.start, begin + piece.stop)
                out = Distances._make(array[rows] for array in found)
                self._fill(out, coefficients, firsts[rows], int(lengths[begin]), backend)
        return found

    def _fill(
        self,
        out: Distances,
        coefficients: Floats,
        firsts: NDArray[np.int64],
        length: int,
        backend: Backend,
    ) -> None:
        def shifted(lag: int) -> Curves:
            # Each curve moves by half the lag. One product serves it and its negative.
            axes = window_basis(length, bool(lag % 2), self.derivative)
            early = axes.coordinates(coefficients, firsts + -lag // 2, self.zscore)
            late = axes.coordinates(coefficients, firsts + lag // 2, self.zscore) if lag else early
            return early, late

        backend.least_squares(map(shifted, range(self.max_lag + 1)), self.mirror, out)
        squared = (length - 1) if self.zscore else self.sfreq**2 if self.derivative else 1
        np.sqrt(out.distance, out=out.distance)
        out.distance[...] *= math.sqrt(squared / self.sfreq)
