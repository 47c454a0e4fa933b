"""Finding the samples that a file repeats from the one before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.track import SampleTrack

_MAX_CHANNELS = 16
_PROBE_SAMPLES = 256
_MIN_SAMPLES = 4
_CHECKS = 16


@dataclass(frozen=True)
class Repeat:
    """The later file starts at `origin` seconds, and its first `count` samples are old."""

    origin: float
    count: int
    joins: bool


def repeated_samples(
    earlier: SampleTrack, later: SampleTrack, columns: Sequence[int], overlap: float, slack: float
) -> Repeat | None:
    """Look for the start of `later` inside `earlier`, `overlap` ± `slack` seconds from its end.

    The clocks only say where to look. Samples count as repeated when they agree to a digital step.
    """
    old, new = earlier.pieces[0], later.pieces[0]
    shared = [column for column in columns if column in old.rows and column in new.rows]
    shared = shared[:: len(shared) // _MAX_CHANNELS + 1]
    if not shared:
        return None
    steps = [sum(p.source.channels[p.rows[c]].step for p in (old, new)) for c in shared]
    tolerance = 0.75 * np.array(steps)[:, None]
    claimed = earlier.pieces[-1].end - overlap
    # The search is wider than the slack, to notice a periodic signal, which fits in many places.
    times = claimed + np.array([-3 * slack, -slack, 0, slack, 3 * slack])
    first, low, nominal, high, last = earlier.samples_before(times).tolist()
    probe = later.read(shared, 0, min(_PROBE_SAMPLES, later.n_samples))
    window = earlier.read(shared, first, min(last + _PROBE_SAMPLES, earlier.n_samples))
    starts = np.flatnonzero(_agree(window[:, : last - first + 1], probe[:, :1], tolerance).all(0))
    fits = []
    for at in starts[starts <= window.shape[1] - _MIN_SAMPLES].tolist():
        part = window[:, at : at + probe.shape[1]]
        if _agree(part, probe[:, : part.shape[1]], tolerance).all():
            fits.append(first + at)
    if len(fits) == 1 and low <= fits[0] <= high:
        at = fits[0]
    elif overlap > slack and nominal in fits:
        at = nominal
    else:
        return None
    count = min(earlier.n_samples - at, later.n_samples)
    varies = False
    for start in range(0, count, max(count // _CHECKS, _PROBE_SAMPLES)):
        stop = min(start + _PROBE_SAMPLES, count)
        block = later.read(shared, start, stop)
        if not _agree(earlier.read(shared, at + start, at + stop), block, tolerance).all():
            return None
        varies |= bool((np.abs(block - block[:, :1]) > 4 * tolerance).any())
    if not varies:
        return None
    joins = all(segment.first != count for segment in later.segments)
    return Repeat(earlier.between(at, at + 1).pieces[0].time, count, joins)


def _agree(
    a: NDArray[np.float32], b: NDArray[np.float32], tolerance: NDArray[np.float64]
) -> NDArray[np.bool_]:
    return np.isclose(a, b, rtol=1e-6, atol=tolerance, equal_nan=True)
