"""Weighted means of rows, and the levels that are made of them."""

import numpy as np

from gpukit.backends.cpu.simd import F
from gpukit.backends.cpu.wavelets import Pyramid
from gpukit.backends.jit import kernel
from gpukit.backends.protocol import LEAST_AMPLITUDE, Mask, Positions, Rows


def means(values: Rows, rows: Positions, weights: Rows) -> Rows:
    """As `Backend.means`."""
    out, totals = np.empty((len(rows), values.shape[1]), F), np.empty(values.shape[1], F)
    _means(values, np.ascontiguousarray(rows), np.ascontiguousarray(weights, F), totals, out)
    return out


def levels(
    pyramid: Pyramid, readings: Positions, missing: Mask | None, cells: Positions, weights: Rows
) -> Rows:
    """As `Backend.levels`. Only a cell that lacks some of its readings is read one by one."""
    n, each = readings.shape
    amplitudes = pyramid.at(readings.ravel(), merged=each)
    if missing is not None:
        shares = (~missing).mean(axis=1, dtype=F)
        partial = np.flatnonzero(((shares > 0) & (shares < 1)).any(axis=1))
        single = pyramid.at(readings[partial].ravel()).reshape(-1, each, *amplitudes.shape[1:])
        single[missing[partial]] = 0
        amplitudes[partial] = single.mean(axis=1)
        amplitudes[shares == 0] = 0
    found = means(amplitudes.reshape(n, -1), cells, weights)
    if missing is not None:
        gaps = np.flatnonzero((shares < 1).any(axis=0))
        seen = means(np.ascontiguousarray(shares[:, gaps]), cells, weights)[..., None]
        found.reshape(-1, *amplitudes.shape[1:])[:, gaps] /= np.where(seen > 0, seen, np.nan)
    return np.log(np.maximum(found, F(LEAST_AMPLITUDE), out=found), out=found)


@kernel
def _means(values: Rows, rows: Positions, weights: Rows, totals: Rows, out: Rows) -> None:
    width = len(totals)
    for i in range(len(rows)):
        for f in range(width):
            out[i, f] = totals[f] = 0
        for j in range(rows.shape[1]):
            row, weight = np.uintp(rows[i, j]), weights[i, j]
            for f in range(width if weight > 0 else 0):
                value = values[row, f]
                out[i, f] += weight * value if value == value else F(0)
                totals[f] += weight if value == value else F(0)
        for f in range(width):
            out[i, f] /= totals[f]
