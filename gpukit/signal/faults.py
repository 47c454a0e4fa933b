"""Where a channel is absent, flat or clipped, and how such stretches are bridged."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.bank import reflect
from gpukit.backends.threads import slices
from gpukit.recording.suspects import ABSURD, maybe_constant, shortest_run, wild

# A signal that stays at its rail for longer than this holds nothing, and counts as flat.
_LONGEST_CLIP_S = 1.0
_FADE_S = 1.0
# In a file with a wrong unit all samples may be over a volt, so an absurd one must also stand far
# above its channel, unless its square would overflow single precision.
_ABSURD_FACTOR = 1e3
_OVERFLOWING = 1e18
_TILE_SAMPLES = 2**19  # Within the cache.
# How far on each side of a sample `find_faults` must see to judge it.
REACH_S = 2 * _LONGEST_CLIP_S


@dataclass(frozen=True)
class Faults:
    """Masks (n_channels, n_samples). `flat` and `clipped` mark runs of 100 ms or more.

    `absent` marks samples that are not finite, and corrupt ones of over a volt.
    """

    absent: NDArray[np.bool_]
    flat: NDArray[np.bool_]
    clipped: NDArray[np.bool_]


def find_faults(samples: NDArray[np.float32], sfreq: float) -> Faults | None:
    """The faults of `samples` (n_channels, n_samples), or None if there are none.

    A constant run is clipping if it lasts under a second and is the highest or the lowest value
    within a second of it. Any other is flat.
    """
    shortest = shortest_run(sfreq)
    constant = [
        (channel, start, stop + 1)
        for channel in np.flatnonzero(maybe_constant(samples, sfreq))
        for start, stop in _runs(samples[channel, 1:] == samples[channel, :-1], shortest - 1)
    ]
    odd = {channel: _unusable(samples[channel]) for channel in np.flatnonzero(wild(samples))}
    if not constant and not any(mask.any() for mask in odd.values()):
        return None

    faults = Faults(*np.zeros((3, *samples.shape), bool))
    for channel, mask in odd.items():
        faults.absent[channel] = mask
    longest = round(_LONGEST_CLIP_S * sfreq)
    for channel, start, stop in constant:
        if faults.absent[channel, start]:
            continue
        around = samples[channel, max(start - longest, 0) : stop + longest]
        low, high = np.fmin.reduce(around), np.fmax.reduce(around)
        clips = stop - start < longest and low < high and samples[channel, start] in (low, high)
        (faults.clipped if clips else faults.flat)[channel, start:stop] = True
    return faults


def _unusable(row: NDArray[np.float32]) -> NDArray[np.bool_]:
    """The samples of one channel that are missing or absurd."""
    sizes = np.abs(row)
    if not (sizes[np.isfinite(sizes)] >= ABSURD).any():
        return ~np.isfinite(sizes)
    usual = float(np.median(sizes[np.isfinite(sizes) & (sizes > 0)]))
    limit = min(max(ABSURD, _ABSURD_FACTOR * usual), _OVERFLOWING)
    return ~(sizes < limit)


def at_rails(samples: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Samples (n_samples,) at which a channel rests on its extreme, for three samples or more."""
    resting = np.zeros(samples.shape[1], bool)
    for channels in slices(len(samples), max(_TILE_SAMPLES // max(len(resting), 1), 1)):
        rows = samples[channels]
        same = rows[:, 1:] == rows[:, :-1]
        triples = same[:, 1:] & same[:, :-1]
        channel, starts = np.divmod(np.flatnonzero(triples), triples.shape[1])
        if len(starts):
            low, high = (ends.reduce(rows, axis=1)[channel] for ends in (np.fmin, np.fmax))
            value = rows[channel, starts]
            starts = starts[(low < high) & ((value == low) | (value == high))]
            resting[starts[:, None] + np.arange(3)] = True
    return resting


def bridge(row: NDArray[np.float32], unusable: NDArray[np.bool_], sfreq: float) -> None:
    """Replace the `unusable` samples of one channel, in place, by mirrors of those beside them.

    Zeros or a straight line would put a step or a hole in the amplitudes of the valid frames
    nearby. The two sides' mirrors fade into each other in the middle of each gap.
    """
    if unusable.all():
        row[:] = 0
        return
    starts, stops = _runs(unusable, 1).T
    room_before = starts - np.concatenate([[0], stops[:-1]])
    room_after = np.concatenate([starts[1:], [len(row)]]) - stops
    gap = np.repeat(np.arange(len(starts)), stops - starts)
    start, stop, before, after = starts[gap], stops[gap], room_before[gap], room_after[gap]

    where = np.flatnonzero(unusable)
    left = start - 1 - reflect(where - start + 1, before)
    right = stop + reflect(stop - where, after)
    left, right = np.where(before > 0, left, right), np.where(after > 0, right, left)
    fade = np.minimum(stop - start + 1, _FADE_S * sfreq)
    share = 0.5 + 0.5 * np.sin(np.pi * np.clip((where - (start + stop - 1) / 2) / fade, -0.5, 0.5))
    row[where] = (1 - share) * row[left] + share * row[right]


def _runs(mask: NDArray[np.bool_], shortest: int) -> NDArray[np.int64]:
    """Start and stop (n, 2) of each run of True that is `shortest` or longer."""
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= shortest]
