"""What the viewer's page may ask of a run. Nothing here knows HTTP."""

import math
import threading
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpukit.engine.kinds import Number, whole
from gpukit.errors import InputError
from gpukit.methods.statemap.page import explorer
from gpukit.methods.statemap.page.colouring import by_band, channel_levels, colouring
from gpukit.methods.statemap.page.figures import StoredRun
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.cells import OnDisk
from gpukit.methods.statemap.states.stored import RunStates, no_states
from gpukit.regions.profiles import mean_present
from gpukit.states import Coarse
from gpukit.states.similar import StretchIndex
from gpukit.store.folder import Folder, Record
from gpukit.view.guard import Fields
from gpukit.view.traces import Filter, Signals

TIME, LENGTH = Number(-1e10, 1e10), Number(0, 1e10)
_HZ, _PIXELS = Number(0, 1e6), whole(10, 4000)
_MOST_FRAMES_READ, _MOST_FRAMES_SENT = 300_000, 20_000
_MOST_LEVELS, _COLUMNS, _MATCHES = 8e6, 1200, 30
NO_SIGNAL = "There are no traces, as the recording was not found. Name it with --recording."


class Answers:
    """Each public method takes a request's `Fields`, and gives what JSON can hold."""

    def __init__(self, folder: Folder, signals: Signals | None) -> None:
        self.folder, self.signals = folder, signals
        self.run = StoredRun.load(folder)
        self.states, s = self.run.states, self.run.summary
        #: The longest window whose frames are read, in seconds.
        self.longest_detail = (
            min(_MOST_FRAMES_READ, _MOST_FRAMES_SENT * s.stride / 2) / s.frame_rate
        )
        self._index: StretchIndex | None = None
        self._indexing = threading.Lock()
        self._channel = lru_cache(2)(lambda n: channel_levels(self._with_states().coarse, n))

    def _with_states(self) -> RunStates:
        if self.states is None:
            raise no_states(self.folder)
        return self.states

    def _channel_number(self, asked: Fields) -> int:
        if not self.run.summary.freqs:
            raise InputError("This run was made from features, which have no bands.")
        return int(asked.number("channel", whole(0, len(self.run.summary.channels) - 1)))

    def traces(self, asked: Fields) -> Record:
        if self.signals is None:
            raise InputError(NO_SIGNAL)
        return self.signals.page(
            asked.number("start", TIME),
            asked.number("duration", LENGTH),
            int(asked.number("pixels", _PIXELS, 1000)),
            asked.text("channels"),
            asked.text("montage", "as analysed"),
            Filter(*(asked.number(name, _HZ, 0) for name in ("highpass", "lowpass", "notch"))),
        )

    def frames(self, asked: Fields) -> Record | None:
        """The frames of a short window, of which the page's own track has only a few."""
        s, start = self.run.summary, asked.number("start", TIME)
        length = asked.number("duration", Number(0, self.longest_detail * (1 + 1e-6)))
        first, stop = np.searchsorted(s.track_time, [start, start + length]).tolist()
        first, stop = max(first - 1, 0) * s.stride, min(stop * s.stride, s.n_frames)
        if stop <= first:
            return None
        every, store = math.ceil((stop - first) / _MOST_FRAMES_SENT), self.folder / RESULT
        names = ("time", "region", "embedding")
        time, region, place = (OnDisk(store, name)[first:stop][::every] for name in names)
        return explorer.frames(self.run, time, region, place, every)

    def spectrogram(self, asked: Fields) -> Record | None:
        """Of one channel as recorded, or of all. None if the page's own is as fine as it gets."""
        states, start = self._with_states(), asked.number("start", TIME)
        coarse, usual = states.coarse, states.contacts.reference
        stop = start + asked.number("duration", LENGTH)
        cells = coarse.between(start - coarse.cell_s, stop + coarse.cell_s)
        n = cells.stop - cells.start
        few = n * coarse.n_features <= _MOST_LEVELS
        if not n or not (few or asked.text("channel")):
            return None
        levels: NDArray[np.floating]
        if asked.text("channel"):
            at = self._channel_number(asked)
            levels = (
                channel_levels(coarse, at, cells) if few else self._channel(at)[cells]
            ) - usual[at]
        else:
            levels = mean_present(states.mended.read(cells) - usual, axis=1)
        window = Coarse(levels[:, None], coarse.time[cells], coarse.cell_s)
        edges = window.bins(n / _COLUMNS * coarse.cell_s)
        return explorer.spectrogram(window.limits(edges), window.means(edges)[:, 0])

    def colouring(self, asked: Fields) -> Record:
        if (by := asked.text("by")) != "band":
            return explorer.colours(colouring(self.folder, self.run.summary, by))
        channel, hz = self._channel_number(asked), asked.number("hz", Number(0, 1e6, above=True))
        coarse, levels = self._with_states().coarse, self._channel(channel)
        return explorer.colours(by_band(coarse, self.run.summary, channel, hz, levels))

    def index(self) -> StretchIndex:
        """Made once. Whoever asks meanwhile waits for it."""
        with self._indexing:
            self._index = self._index or StretchIndex.of(self._with_states().mended)
            return self._index

    def similar(self, asked: Fields) -> list[Record]:
        start, length = asked.number("start", TIME), asked.number("duration", LENGTH)
        found = self.index().most_like(start, max(length, 1e-3), _MATCHES)
        return [dict(zip(found.dtype.names or (), row, strict=True)) for row in found.tolist()]
