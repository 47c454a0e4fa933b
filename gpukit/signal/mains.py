"""Which mains frequency, if any, hums in a recording."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import in_order

if TYPE_CHECKING:
    from gpukit.recording import Recording

_WINDOW_S = 2.0
_WINDOWS = 48
# The windows lie far apart, so each read waits for the disk.
_READERS = 3
# The fundamental may have been notched by the amplifier, so its next harmonics count too.
_HARMONICS = (1, 2, 3)
_FLANK_HZ = (2.0, 5.0)


def detect_line_freq(recording: "Recording") -> float:
    """50, 60, or 0 where neither stands out from the spectrum beside it."""
    longest = max(segment.stop - segment.first for segment in recording.segments)
    width = min(round(_WINDOW_S * recording.sfreq), longest)
    hz = np.fft.rfftfreq(width, 1 / recording.sfreq)
    starts = np.concatenate(
        [np.arange(s.first, s.stop - width + 1, width) for s in recording.segments]
    )
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _WINDOWS).astype(int))]

    # Each window is judged against its own flanks, so one loud artefact cannot hide the hum.
    heights: dict[float, list[NDArray[np.float64]]] = {}
    for window in in_order(lambda at: recording.read(at, at + width), starts.tolist(), _READERS):
        samples = window[np.isfinite(window).all(axis=1)].astype(np.float64)
        samples -= samples.mean(axis=1, keepdims=True)
        power = np.abs(np.fft.rfft(samples * np.hanning(width))) ** 2
        for line in (50.0, 60.0):
            for harmonic in _HARMONICS:
                heights.setdefault(line * harmonic, []).append(_height(power, hz, line * harmonic))

    # Without hum a height averages 1, with a standard deviation of about 1.5 in one window.
    best, least = 0.0, max(2.0, 1 + 8 / np.sqrt(len(starts)))
    for line in (50.0, 60.0):
        for harmonic in _HARMONICS:
            found = np.concatenate(heights[line * harmonic])
            if len(found) and found.mean() > least:
                best, least = line, found.mean()
    return best


def _height(
    power: NDArray[np.float64], hz: NDArray[np.floating], line: float
) -> NDArray[np.float64]:
    """Each live channel's power at `line` Hz, over that of the louder of its two flanks."""
    near, far = _FLANK_HZ
    flanks = [(side * (hz - line) >= near) & (side * (hz - line) <= far) for side in (-1, 1)]
    if not all(flank.any() for flank in flanks):
        return np.empty(0)
    floor = np.maximum(*(power[:, flank].mean(axis=1) for flank in flanks))
    return power[floor > 0, np.abs(hz - line).argmin()] / floor[floor > 0]
