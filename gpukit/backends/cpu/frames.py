"""Frames from features: each row over its sum."""

import numpy as np

from gpukit.backends.cpu.centring import Rows
from gpukit.backends.cpu.simd import F
from gpukit.backends.jit import kernel
from gpukit.backends.protocol import FLOOR


@kernel
def normalise(features: Rows, fill: Rows, out: Rows) -> None:
    """As `Backend.frames`. Where `fill` is NaN, a gap stays so. It may work in place."""
    n = features.shape[1]
    shares = np.empty(n, F)
    for i in range(len(features)):
        row, frame, total = features[i], out[i], F(0)
        for f in range(n):
            total += row[f]
        if F(1e-30) < total < F(1e30):
            factor = F(1) / total
            # Through a copy, since a loop between arrays that overlap would not vectorise.
            for f in range(n):
                share = row[f] * factor
                shares[f] = share if share > F(FLOOR) else F(FLOOR)
            for f in range(n):
                frame[f] = shares[f]
            continue

        # Missing features, no signal at all, or sums at the ends of float32's range.
        present, wide_total, room = 0, 0.0, 1.0
        for f in range(n):
            there = row[f] == row[f]
            present += there
            wide_total += np.float64(row[f]) if there else 0.0
            room -= 0.0 if there or fill[f] != fill[f] else fill[f]
        gain = room / wide_total if wide_total > 0 else 0.0
        even = 0.0 if wide_total > 0 else room / max(present, 1)
        for f in range(n):
            wide = np.float64(row[f]) * gain + even if row[f] == row[f] else fill[f]
            frame[f] = FLOOR if wide < FLOOR else wide
