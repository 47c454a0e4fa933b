"""A map's states, for frames that are still arriving."""

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.methods.statemap.sources import Frames, RecordingSource, Span
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.signal.smoothing import CELL_RATE
from gpukit.states import StateFilter


class LiveStates:
    """Reads the levels about ten times a second. The frames between keep the last state."""

    def __init__(self, kept: KeptStates, source: RecordingSource) -> None:
        kept.verify()
        self._source, self._every = source, max(round(source.frame_rate / CELL_RATE), 1)
        self._filter = StateFilter(kept.model, self._every / source.frame_rate)
        self._cell, self._last = -1, (0, np.nan)

    def push(self, frames: Frames, span: Span, backend: Backend) -> tuple[NDArray, NDArray]:
        """The state and its probability for the next valid `frames`, which `span` holds."""
        source, cell = self._source, frames // self._every
        opens = np.diff(cell, prepend=self._cell) > 0
        state, probability = ([value] for value in self._last)
        if len(read := frames[opens]):
            assert span.smoothed
            levels = span.smoothed.levels(source.samples(read), backend)
            shaped = levels.reshape(len(read), *source.space.shape)
            found = self._filter.push(shaped, read / source.frame_rate)
            state, probability = [*state, *found[0]], [*probability, *found[1]]
        self._cell, self._last = int(cell[-1]), (int(state[-1]), float(probability[-1]))
        return np.take(state, opens.cumsum()), np.take(probability, opens.cumsum())
