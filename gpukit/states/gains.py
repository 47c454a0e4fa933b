"""Steps in gain: abrupt, lasting, the same in every band, and on some channels only.

Each channel is cut at its steps and at the gaps, and each piece is compared with the usual levels.
So an error at one step does not carry on to the next.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.states.blocks import Blocks, change_point, median
from gpukit.states.coarse import Rows

_LEAST_STEP = math.log(1.25)
# A step is judged on this much of each side. To come and go, it must last twice as long: longer
# than a seizure with the spikes before it and the suppression after.
_LASTING_S, _ABRUPT_S = 150.0, 30.0
# How far a band may stray from the step that the bands share: as a share of it, and at most.
_UNEVEN, _MOST_UNEVEN = 0.5, 0.3
_ROUNDS, _MOST_CHANNELS = 3, 0.6


def gain_steps(blocks: Blocks, levels: Rows, reference: Rows) -> Rows:
    """The logarithm of each block's gain, (n, n_channels); exactly zero where it is as usual.

    `levels` (n, n_channels, n_bands) are the blocks', with NaN for what is masked. Where
    `reference` (n_channels, n_bands) is NaN, a channel's first levels are its usual ones.
    """
    gains, known = np.zeros(levels.shape[:2], np.float32), ~np.isnan(reference[:, 0])
    moved = levels - np.where(known[:, None], reference, blocks.median(levels))
    for attempt in range(_ROUNDS):
        common = blocks.median(moved - gains[..., None], 1)
        if not attempt:
            # A whole shaft drags the median along, until its step has been taken out.
            common -= median(common, 1)[:, None]
        of_channel = partial(_gains, blocks, moved, common, known)
        found = np.column_stack(list(blocks.coarse.each(of_channel, range(len(known)))))
        found[np.count_nonzero(found, axis=1) > _MOST_CHANNELS * found.shape[1]] = 0
        if attempt and not found.any():
            return found
        gains = found
    return gains


def _gains(
    blocks: Blocks, all_moved: Rows, common: Rows, all_known: NDArray[np.bool_], channel: int
) -> Rows:
    """The gains (n,) of `channel`, from how far each has moved and their `common` move."""
    from scipy.ndimage import median_filter

    moved, known = all_moved[:, channel], all_known[channel]
    gains, seen = np.zeros(len(moved), np.float32), np.flatnonzero(~np.isnan(moved[:, 0]))
    lasting = blocks.count(_LASTING_S)
    if len(seen) < lasting:
        return gains
    moved, own = moved[seen], (moved - common)[seen]
    level = median(own, 1)
    running = median_filter(level, 2 * (lasting // 2) + 1, mode="mirror")
    if np.ptp(np.append(running, 0)) < 0.8 * _LEAST_STEP:
        return gains
    gaps = (
        np.flatnonzero(np.diff(np.cumsum(blocks.after_gap)[seen]) | (np.diff(seen) > lasting)) + 1
    )
    steps = _steps(own, level, running, lasting, blocks.count(_ABRUPT_S))
    cuts = _apart([*steps, *gaps], len(own), lasting)
    usual, last = np.zeros(len(own), bool), np.float32(0)
    for first, stop in pairwise(cuts):
        usual[first:stop] = not (known or first)
        shift, alone = (
            median(part[first:stop]) - (0 if known else median(part[usual]))
            for part in (own, moved)
        )
        step = np.median(shift)
        # A channel that stands still while most others move has no fault.
        stepped = _even(shift) and np.median(alone) / step > 0.25
        if last and step / last > 0.5 and (abs(step - last) < _LEAST_STEP or not stepped):
            step = last
        elif not stepped:
            step, usual[first:stop] = np.float32(0), True
        gains[seen[first] : seen[stop - 1] + 1] = last = step
    return gains


def _even(shift: Rows) -> NDArray[np.bool_]:
    """Whether `shift` (..., n_bands) is large, and alike in all bands but one: hum may take one."""
    step = np.median(shift, axis=-1, keepdims=True)
    strays = (np.abs(shift - step) > np.minimum(_UNEVEN * np.abs(step), _MOST_UNEVEN)).sum(axis=-1)
    return (np.abs(step[..., 0]) > _LEAST_STEP) & (strays <= shift.shape[-1] // 5)


def _steps(own: Rows, level: Rows, running: Rows, lasting: int, abrupt: int) -> Iterator[int]:
    """The blocks at which `own` (n, n_bands) steps, the clearest first.

    `level` (n,) is its median over the bands, and `running` the median of that over `lasting`.
    """
    from scipy.signal import find_peaks

    half = lasting // 2 + 1
    jumps = np.abs(running[2 * half :] - running[: -2 * half])
    peaks = find_peaks(np.pad(jumps, 1), height=_LEAST_STEP, distance=lasting)[0] - 1
    for peak in peaks[np.argsort(-jumps[peaks], kind="stable")] + half:
        first = max(peak - lasting, 0)
        at = first + change_point(level[first : peak + lasting, None])
        long, short = (
            median(own[at : at + n]) - median(own[max(at - n, 0) : at]) for n in (lasting, abrupt)
        )
        if _even(long) and 0.7 < np.median(short) / np.median(long) < 1.4:
            yield at


def _apart(cuts: list[int], n: int, least: int) -> list[int]:
    """0, `n`, and the first `cuts` that lie `least` from those and twice that from each other."""
    kept: list[int] = []
    for cut in cuts:
        if least <= cut <= n - least and (np.abs(np.subtract(kept, cut)) >= 2 * least).all():
            kept.append(int(cut))
    return [0, *sorted(kept), n]
