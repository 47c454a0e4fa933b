"""A page of raw signal: chosen channels in a montage, filtered, and thinned to a screen's width."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.page.explorer import packed
from gpukit.recording import Recording, Segment, read
from gpukit.recording.identity import stamps_of
from gpukit.recording.selection import resolve
from gpukit.signal.traces import envelope
from gpukit.store.folder import Record
from gpukit.view.recordings import Found

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Samples = NDArray[np.float32]

#: Each montage's keywords for `read`.
MONTAGES: dict[str, Record] = {
    "as analysed": {},
    "as recorded": {"reference": "none"},
    "average": {"reference": "average"},
    "bipolar": {"reference": "bipolar"},
    "every channel": {"reference": "none", "channels": "*", "exclude": []},
}
_LONGEST_S, _MOST_VALUES = 60.0, 12e6
_ORDER, _NOTCH_QUALITY, _SETTLING_CYCLES, _LOWEST_HZ = 2, 25, 3.0, 0.01


@dataclass(frozen=True)
class Filter:
    """Butterworth edges and a notch in Hz, run both ways so that nothing is delayed. 0 is off."""

    highpass: float = 0.0
    lowpass: float = 0.0
    notch: float = 0.0

    @property
    def margin_s(self) -> float:
        """What it takes to settle."""
        slowest = (self.highpass, self.lowpass, self.notch / _NOTCH_QUALITY)
        return max((_SETTLING_CYCLES / hz for hz in slowest if hz), default=0.0)

    def apply(self, signal: Samples, sfreq: float) -> None:
        """Filter `signal` (channels, samples) in place. What is missing stays so."""
        if not self.margin_s:
            return
        from scipy import signal as dsp

        if (highest := max(self.highpass, self.lowpass, self.notch)) >= sfreq / 2:
            raise InputError(
                f"The signal ends at {sfreq / 2:g} Hz, below the filter's {highest:g}."
            )
        if _SETTLING_CYCLES / self.margin_s < _LOWEST_HZ:
            raise InputError(f"A filter cannot be as slow as that: {_LOWEST_HZ} Hz is the least.")
        if self.highpass >= self.lowpass > 0:
            raise InputError("The filter's lower edge must be below its upper edge.")
        edges = {"highpass": self.highpass, "lowpass": self.lowpass}
        sections = [dsp.butter(_ORDER, f, k, fs=sfreq, output="sos") for k, f in edges.items() if f]
        if self.notch:
            sections.append(dsp.tf2sos(*dsp.iirnotch(self.notch, _NOTCH_QUALITY, sfreq)))
        sos, padding = np.vstack(sections), min(round(self.margin_s * sfreq), signal.shape[1] - 1)
        for row in signal:
            if (known := np.isfinite(row)).any():
                whole = np.where(known, row, row[known].mean())
                row[known] = dsp.sosfiltfilt(sos, whole, padtype="even", padlen=padding)[known]


class Signals:
    """The recordings of a run, on its timeline. Safe in threads."""

    def __init__(self, found: Sequence[Found]) -> None:
        self._found, self._lock = list(found), threading.Lock()
        self._montages = {(n, "as analysed"): one.recording for n, one in enumerate(found)}
        rate = max(
            one.recording.sfreq * (len(one.recording.channels) + len(one.recording.excluded))
            for one in found
        )
        #: The longest page, in seconds.
        self.longest = min(_LONGEST_S, _MOST_VALUES / rate)

    def _in_montage(self, n: int, montage: str) -> Recording:
        if montage not in MONTAGES:
            raise InputError(f"The montages are {', '.join(MONTAGES)}.")
        if stamps_of(self._found[n].recording) != self._found[n].stamps:
            raise InputError("The recording's files have changed or gone since they were checked.")
        with self._lock:
            if (n, montage) not in self._montages:
                self._montages[n, montage] = read(self._found[n].recording, **MONTAGES[montage])
            return self._montages[n, montage]

    def _during(self, start: float, stop: float, montage: str) -> Iterator[tuple[Recording, float]]:
        for n, one in enumerate(self._found):
            first, last = one.recording.segments[0], one.recording.segments[-1]
            if first.start < stop - one.offset and start - one.offset < last.start + last.duration:
                yield self._in_montage(n, montage), one.offset

    def read(
        self,
        start: float,
        duration: float,
        channels: str = "",
        montage: str = "as analysed",
        passed: Filter = Filter(),
    ) -> tuple[list[str], list[tuple[float, float, Samples]]]:
        """The channels' names, and each unbroken piece: its start, its rate, its microvolts."""
        if not math.isfinite(start):
            raise InputError(f"A page's start is a number of seconds; got {start}.")
        if not 0 < duration <= self.longest * (1 + 1e-6):
            raise InputError(f"A page of this recording lasts {self.longest:g} s at most.")
        during = list(self._during(start, start + duration, montage))
        names = (during[0][0] if during else self._in_montage(0, montage)).channels
        if channels.strip():
            names = [names[n] for n in sorted(resolve(channels, names, "the box", "This montage"))]
        pieces = []
        for recording, offset in during:
            rows, sfreq = {name: n for n, name in enumerate(recording.channels)}, recording.sfreq
            margin = round(min(passed.margin_s, self.longest / 2) * sfreq)
            for segment in recording.segments:
                first, stop = (
                    _sample(segment, t - offset, sfreq) for t in (start, start + duration)
                )
                if first == stop:
                    continue
                low, high = max(first - margin, segment.first), min(stop + margin, segment.stop)
                signal = recording.read(low, high)[[rows.get(name, 0) for name in names]]
                signal[[name not in rows for name in names]] = np.nan
                passed.apply(signal, sfreq)
                time = offset + segment.start + (first - segment.first) / sfreq
                pieces.append((time, sfreq, signal[:, first - low : stop - low]))
        return names, pieces

    def page(
        self,
        start: float,
        duration: float,
        pixels: int,
        channels: str,
        montage: str,
        passed: Filter,
    ) -> Record:
        """`read`, for a browser. Where samples crowd a pixel, its lowest and highest are kept."""
        names, pieces = self.read(start, duration, channels, montage, passed)
        sent = []
        for time, sfreq, signal in pieces:
            width = max(math.ceil(duration * sfreq / pixels), 2)
            points = envelope(signal, width)
            piece = {"start": time, "step": width / 2 / sfreq, "length": points.shape[1]}
            sent.append(piece | {"values": packed(points, "float32")})
        return {"start": start, "duration": duration, "channels": names, "pieces": sent}

    def figure(self, start: float, duration: float) -> "Figure":
        """A page of every channel, as it was analysed."""
        from gpukit import plots

        names, pieces = self.read(start, duration)
        if not pieces:
            raise InputError(f"Nothing was recorded in the {duration:g} s from {start:g} s.")
        # A missing sample after each piece keeps its line from running on across the gap.
        times = [time + np.arange(own.shape[1] + 1) / sfreq for time, sfreq, own in pieces]
        rows = [np.pad(own, [(0, 0), (0, 1)], constant_values=np.nan) for _, _, own in pieces]
        return plots.traces(np.concatenate(times)[:-1], np.hstack(rows)[:, :-1], names)


def _sample(segment: Segment, time: float, sfreq: float) -> int:
    """The first sample of `segment` that is not before `time`, or else its end."""
    within = math.ceil((time - segment.start) * sfreq - 1e-3)
    return min(segment.first + max(within, 0), segment.stop)
