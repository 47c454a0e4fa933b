"""Channels that the samples themselves rule out: dead ones, copies, stimulation, triggers."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.exclusions import Cause, Exclusion, not_neural
from gpukit.recording.source import Channel
from gpukit.recording.track import SampleTrack

_WINDOWS = 48
_SECOND_LOOK_WINDOWS = 512
_WINDOW_SAMPLES = 1024
_MAX_VALUES = 2**24
# A stimulated contact jumps this many times further than the typical contact ever does, and than
# it usually does itself, in at least a quarter of the windows. Spikes and seizures do neither.
_PULSE_FACTOR = 25
_PULSE_DUTY = 0.3
_PULSE_RISE = 0.1
_MIN_PULSES = 10
_TRIGGER_LEVELS = 16
_faulty = partial(Exclusion, Cause.FAULTY)


def _windows(
    track: SampleTrack, columns: Sequence[int], count: int, every_file: bool = False
) -> Iterator[NDArray[np.float32]]:
    """Up to `count` windows spread evenly; a short recording is covered whole."""
    length = min(_WINDOW_SAMPLES, track.n_samples, _MAX_VALUES // (_WINDOWS * len(columns)))
    count = min(count, -(-track.n_samples // length))
    starts = set(np.linspace(0, track.n_samples - length, count).astype(np.int64).tolist())
    if every_file:
        firsts = {p.index: first for p, first in zip(track.pieces, track.firsts, strict=False)}
        starts |= {min(first, track.n_samples - length) for first in firsts.values()}
    for start in sorted(starts):
        yield track.read(columns, start, start + length)


def _range(block: NDArray[np.float32]) -> NDArray[np.float64]:
    """Peak to peak along the last axis; 0 where all is NaN."""
    high, low = np.fmax.reduce(block, axis=-1), np.fmin.reduce(block, axis=-1)
    return np.nan_to_num(high.astype(np.float64) - low)


@np.errstate(over="ignore", invalid="ignore")
def unusable_channels(track: SampleTrack, channels: dict[int, Channel]) -> dict[int, Exclusion]:
    """Reasons to leave channels out, by common channel number, from a bounded sample."""
    columns, described = list(channels), list(channels.values())
    sample = np.stack(list(_windows(track, columns, _WINDOWS)), axis=1)
    reach = _range(sample).max(axis=1)
    typical = float(np.median(reach[reach > 0])) if reach.any() else 0.0
    # A dead input still flickers by a digital step, or by rounding.
    steps = np.array([channel.step for channel in described])
    floor = np.maximum(np.minimum(2.5 * steps, 0.02 * typical), 1e-6 * typical)
    verdicts: dict[int, Exclusion] = {}
    if (quiet := np.flatnonzero(reach <= floor)).size:
        asked = [columns[row] for row in quiet]
        for block in _windows(track, asked, _SECOND_LOOK_WINDOWS, every_file=True):
            reach[quiet] = np.maximum(reach[quiet], _range(block))
        for row in np.flatnonzero(reach <= floor).tolist():
            how = "no values" if np.isnan(sample[row]).all() else "flat"
            verdicts[row] = Exclusion(Cause.DEAD, f"dead: {how}")
    live = [row for row in range(len(columns)) if row not in verdicts]
    originals: dict[bytes, int] = {}
    for row in live:
        if row not in quiet and (first := originals.setdefault(sample[row].tobytes(), row)) != row:
            verdicts[row] = _faulty(f"a copy of {described[first].name}")
    bare = [row for row in live if not described[row].unit and row not in quiet]
    if 2 * len(stepped := [row for row in bare if _is_trigger(sample[row])]) <= len(live):
        verdicts |= dict.fromkeys(stepped, not_neural("steps between a few levels, like a trigger"))
    live = [row for row in live if row not in verdicts]
    if len(live) >= 3 and sample.shape[2] > 1:
        for row in np.array(live)[_pulsed(sample[live])]:
            verdicts[row] = _faulty("stimulation: repeated pulses far above the other channels")
    return {columns[row]: reason for row, reason in verdicts.items()}


def _is_trigger(windows: NDArray[np.float32]) -> bool:
    changes = np.count_nonzero(np.abs(np.diff(windows)) > 0)
    if changes >= 0.05 * np.isfinite(windows).sum():
        return False
    return len(np.unique(windows)) <= _TRIGGER_LEVELS


def _pulsed(sample: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Which channels of (channels, windows, samples) carry stimulation pulses."""
    jumps = np.abs(np.diff(sample))
    peak = np.nan_to_num(np.fmax.reduce(jumps, axis=2)).astype(np.float64)
    others = np.median(peak, axis=0)
    loud = (peak > _PULSE_FACTOR * others) & (others > 0)
    pulses = np.zeros(len(sample))
    for row, at in np.argwhere(loud):
        away = np.abs(sample[row, at] - np.median(sample[row, at]))
        # A step to the rail, or a seizure that clips, is not brief.
        brief = 0 < np.mean(away > away.max() / 2) < _PULSE_DUTY
        # Nor is a drift that ends in a flat stretch sudden, though it never jumps there.
        sudden = peak[row, at] > _PULSE_RISE * away.max()
        rare = peak[row, at] / _PULSE_FACTOR > np.median(jumps[row, at])
        loud[row, at] = brief and sudden and rare
        big = jumps[row, at] > peak[row, at] / 2
        pulses[row] += loud[row, at] * np.count_nonzero(big[1:] & ~big[:-1])
    return (loud.sum(axis=1) >= sample.shape[1] / 4) & (pulses >= _MIN_PULSES)
