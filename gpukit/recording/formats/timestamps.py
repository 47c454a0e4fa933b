"""A rate and gaps from the time of every sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.source import FileStretch, check_rate, stretches_from

_BLOCK = 2**20
# Below this rate, a time column without a unit is as likely to be in milliseconds or samples.
_PLAUSIBLE_HZ = 20.0


def from_timestamps(
    times: Any, name: str, sfreq: float | None = None
) -> tuple[float, list[FileStretch]]:
    """The rate in Hz, and the stretches, of a one-dimensional array of seconds.

    The array is sliced in blocks, so it may lie on disk. Times may jitter or be rounded, even
    to more than a sample. A known `sfreq` is kept, and only the gaps are sought.
    """
    count = len(times)
    if count < 2:
        raise InputError(f"{name} holds no recording: it has fewer than two samples.")
    head = np.asarray(times[:_BLOCK], np.float64)
    steps = np.diff(head)
    if not (np.isfinite(head).all() and (steps > 0).any()):
        raise InputError(f"{name}: the times of its samples are missing or do not increase.")
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    # Single precision gets coarser as time goes on.
    coarse = 2 * np.finfo(np.float32).eps if times.dtype == np.float32 else 0.0
    jitter = float(np.quantile(np.abs(steps[steps > 0] - usual), 0.8, method="lower"))
    # Rounding makes steps of two sizes; the longer is a gap only if it is rare.
    longest = usual + max(0.5 * usual, 4 * jitter)
    breaks, ends = [(0, float(head[0]))], []
    for first in range(0, count - 1, _BLOCK):
        block = np.asarray(times[first : first + _BLOCK + 1], np.float64)
        if not np.isfinite(block).all():
            raise InputError(f"{name}: some of its samples have no time.")
        steps = np.diff(block)
        jumps = (steps > longest + coarse * np.abs(block[1:])) | (steps < -longest)
        for at in np.flatnonzero(jumps).tolist():
            ends.append(float(block[at]))
            breaks.append((first + at + 1, float(block[at + 1])))
        if len(breaks) > 16 + count // 20:
            raise InputError(f"{name} holds no recording: its samples are not evenly spaced.")
    ends.append(float(times[count - 1 :][0]))
    if sfreq is None:
        elapsed = sum(end - onset for (_, onset), end in zip(breaks, ends, strict=True))
        if elapsed <= 0:
            raise InputError(f"{name}: the times of its samples do not increase.")
        sfreq = check_rate((count - len(breaks)) / elapsed, name)
        # The roundest rate that the times allow: 256 Hz, not 255.998 from three decimals.
        spread = float(np.ptp(steps[~jumps])) if not jumps.all() else 0.0
        doubt = sfreq * (min(spread * len(breaks) / elapsed, 0.01) + 1e-9)
        sfreq = next(r for digits in range(17) if abs((r := round(sfreq, digits)) - sfreq) <= doubt)
    return sfreq, stretches_from([(at, t - breaks[0][1]) for at, t in breaks], count, sfreq)


def from_time_column(
    times: NDArray[np.float64], unit: float | None, sfreq: float | None, name: str
) -> tuple[float, list[FileStretch]]:
    """The rate and stretches of a time column whose `unit`, in seconds, may be unknown."""
    times = times if unit is None else times * unit
    rate, stretches = from_timestamps(times, name)
    if sfreq is not None and (
        (unit is None and rate < _PLAUSIBLE_HZ) or abs(rate / sfreq - 1) < 0.01
    ):
        return from_timestamps(times * (rate / sfreq), name, sfreq)
    if unit is None and rate < _PLAUSIBLE_HZ:
        raise InputError(
            f"{name}: its time column steps by {1 / rate:.6g} and has no unit, so the sampling "
            "rate is in doubt. Give it with --sfreq HZ (sfreq= in Python)."
        )
    return rate, stretches
