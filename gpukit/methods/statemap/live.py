"""A saved map that follows a recording as it arrives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.backends import get_backend
from gpukit.backends.threads import one_blas_thread
from gpukit.engine.options import ask
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.presets import PRESETS
from gpukit.methods.statemap.settings import OPTIONS, Settings
from gpukit.methods.statemap.states.following import LiveStates
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.tasks import placer_of
from gpukit.recording import Recording, Segment
from gpukit.recording.montage import Lead, bipolar_leads, derive
from gpukit.recording.names import NameIndex, listing
from gpukit.signal.faults import REACH_S
from gpukit.signal.smoothing import LEAK_S

_HOP_S = 1.0
_SHORTEST_DELAY_S = 0.1
_ENDLESS = 2**53


@dataclass(frozen=True)
class Placements:
    """Consecutive frames, with the variables of a run. `time` counts from the first sample.

    `state` is 0 throughout on a map that has no states.
    """

    time: NDArray[np.float64]
    embedding: NDArray[np.float32]
    region: NDArray[np.int32]
    novelty: NDArray[np.float32]
    state: NDArray[np.int32]
    state_probability: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.time)


class _Arrived:
    """The recent samples of each contact. Those from `n_samples` on are hidden."""

    def __init__(self, sfreq: float, n_contacts: int) -> None:
        self.sfreq, self.n_contacts = sfreq, n_contacts
        self.n_samples = self.total = self._origin = 0
        self._blocks = [np.empty((n_contacts, 0), np.float32)]

    def add(self, block: NDArray[np.float32]) -> None:
        self._blocks.append(np.where(np.isfinite(block), block, np.float32(np.nan)))
        self.total += block.shape[1]

    def keep(self, first: int, stop: int) -> None:
        """Forget what lies before `first`, and hide what lies from `stop` on."""
        whole = np.hstack(self._blocks) if len(self._blocks) > 1 else self._blocks[0]
        first = max(first, self._origin)
        self._blocks, self._origin, self.n_samples = [whole[:, first - self._origin :]], first, stop

    def read(self, columns: Sequence[int], start: int, stop: int) -> NDArray[np.float32]:
        assert start >= self._origin
        samples = self._blocks[0][list(columns), start - self._origin : stop - self._origin]
        samples[np.array(columns) < 0] = np.nan
        return samples


class _Growing:
    """As much of a `Recording` as a source of frames needs."""

    sources = ("the live signal",)
    bad_spans = np.empty((0, 2), np.int64)

    def __init__(self, stored: StoredMap, sfreq: float, names: Sequence[str] | None) -> None:
        self.channels, self.reference = stored.space.channels, stored.space.reference
        contacts = list(self.channels if names is None else names)
        self.sfreq, self.arrived = sfreq, _Arrived(sfreq, len(contacts))
        self.segments = [Segment(0.0, math.inf, 0, _ENDLESS)]
        offered = [Lead(name, (column,)) for column, name in enumerate(contacts)]
        self._derivation = self.reference
        if self.reference == "bipolar":
            if any(at is not None for at in NameIndex(contacts).match(self.channels)):
                self._derivation = None
            else:
                offered = bipolar_leads(dict(enumerate(contacts)))
        found = NameIndex([lead.name for lead in offered]).match(self.channels)
        self._leads = [
            Lead(name, () if at is None else offered[at].columns)
            for name, at in zip(self.channels, found, strict=True)
        ]
        absent = [lead.name for lead in self._leads if not lead.columns]
        if 4 * len(absent) > len(self.channels):
            raise InputError(
                f"The map was made for other channels: {len(absent)} of its {len(self.channels)} "
                f"({listing(absent, 5)}) are not among {listing(contacts, 5)}."
            )

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        track: Any = self.arrived
        return derive(track, self._leads, self._derivation, start, stop)


class LiveMap:
    """Takes blocks of samples, and returns the frames that they complete. See `StateMap.follow`.

    Frames are placed a hop at a time, from the samples up to a fixed time after that hop. So they
    do not depend on how the samples are cut into blocks, and nothing later can change them.

    Attributes
    ----------
    delay : float
        The longest that a frame waits for later samples, in seconds. Computing comes on top.
    state_names : list of str
        One for each state.
    """

    def __init__(
        self,
        stored: StoredMap,
        sfreq: float,
        channels: Sequence[str] | None,
        delay: float | None,
        rate: float | None,
        exact: bool,
        backend: str,
        device: int | None,
    ) -> None:
        if stored.settings.freqs is None:
            raise InputError("This map was fitted on a table, so it cannot follow a signal.")
        if not 0 < sfreq < math.inf:
            raise InputError(f"The sample rate must be a positive number of Hz; got {sfreq}.")
        if delay is not None and not _SHORTEST_DELAY_S <= delay < math.inf:
            raise InputError(f"The delay must be {_SHORTEST_DELAY_S} s or more; got {delay}.")
        self._settings = settings = Settings.of(
            stored.attrs["settings"], ask(OPTIONS, {"rate": rate})
        )
        self._recording, preset = _Growing(stored, float(sfreq), channels), PRESETS[settings.preset]
        self._source = preset.source(cast(Recording, self._recording), settings)
        self._source.attach(stored.store)
        self._source.frame_width()  # This reads the store, while it is sure to be there.
        margin = max(self._source.features.bank(sfreq).margin, math.ceil(REACH_S * sfreq))
        self._reach = margin + math.ceil(preset.reach_s * sfreq)

        step = self._source.step
        hop_s = _HOP_S if delay is None else min(_HOP_S, delay / 4)
        self._hop = max(int(hop_s * self._source.frame_rate), 1)
        waiting = (self._hop - 1) * step
        asked = self._reach if delay is None else math.floor(delay * sfreq) - waiting
        self._ahead = min(asked, self._reach)
        self.delay = (waiting + self._ahead) / sfreq

        stored.verify()
        self._backend, self._exact = get_backend(backend, device), exact
        self._placer, self._fill = placer_of(stored.store, settings, stored.space, self._backend)
        self._watershed = stored.watershed()
        self._next, self._ended = 0, False
        kept = KeptStates.open(stored.store)
        self._states = kept and LiveStates(kept, self._source)
        self.state_names = list(kept.naming.names) if kept else []
        self._past = margin + math.ceil((LEAK_S + 1) * sfreq) + 8

    def push(self, block: ArrayLike) -> Placements:
        """Take the next samples, and return the frames that they complete.

        Parameters
        ----------
        block : array (n_channels, n_samples)
            In microvolts. NaN marks a missing sample.

        Returns
        -------
        Placements
            With `time` (n,) in seconds, `embedding` (n, 2), and `region`, `novelty`, `state` and
            `state_probability` (n,).

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (3, 1000))
        >>> live = gpukit.fit(signal, sfreq=100, rate=10, sigma=2).follow(100, delay=2)
        >>> len(live.push(signal[:, :500]))
        30
        """
        arrived, samples = self._recording.arrived, np.asarray(block, np.float32)
        if self._ended:
            raise InputError("This recording has been finished. Follow the next with a new object.")
        if samples.ndim != 2 or len(samples) != arrived.n_contacts:
            raise InputError(
                f"A block must be ({arrived.n_contacts}, samples); got {samples.shape}."
            )
        arrived.add(samples)
        return self._drain()

    def finish(self) -> Placements:
        """The frames that are still waiting, at the end of the recording or before a gap.

        Returns
        -------
        Placements
            With `time` (n,) in seconds, `embedding` (n, 2), and `region`, `novelty`, `state` and
            `state_probability` (n,).

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 20, (3, 1000))
        >>> live = gpukit.fit(signal, sfreq=100, rate=10, sigma=2).follow(100, delay=2)
        >>> len(live.push(signal[:, :500])) + len(live.finish())
        50
        """
        self._ended = True
        return self._drain()

    def _drain(self) -> Placements:
        arrived, step, first = self._recording.arrived, self._source.step, self._next
        parts = [_unplaced(0)]
        while self._next * step < arrived.total:
            end = (self._next + self._hop - 1) * step + 1 + self._ahead
            if end > arrived.total and not self._ended:
                break
            end = min(end, arrived.total)
            frames = np.arange(self._next, min(self._next + self._hop, -(-end // step)))
            arrived.keep(self._next * step - self._past, end)
            self._recording.segments = [Segment(0.0, end / arrived.sfreq, 0, end)]
            with one_blas_thread():
                parts.append(self._place(frames))
            self._next += len(frames)
        places, novelty, state, probability = map(np.concatenate, zip(*parts, strict=True))
        time, region = np.arange(first, self._next) * step, self._watershed.region_of(places)
        return Placements(time / arrived.sfreq, places, region, novelty, state, probability)

    def _place(self, frames: NDArray[np.int64]) -> tuple[NDArray, ...]:
        places, novelty, state, probability = found = _unplaced(len(frames))
        span = self._source.span(int(frames[0]), int(frames[-1]) + 1)
        valid = span.valid(frames)
        if valid.any():
            placed = self._placer.place(
                lambda rows: span.frames(frames[valid][rows], self._backend, self._fill),
                int(valid.sum()),
                np.random.default_rng([self._settings.seed, int(frames[0])]),
                exact=self._exact,
            )
            places[valid], novelty[valid] = placed.places, placed.novelty
            if self._states:
                own = self._states.push(frames[valid], span, self._backend)
                state[valid], probability[valid] = own
        return found


def _unplaced(n: int) -> tuple[NDArray, ...]:
    """Places, novelty, states and their probabilities, of `n` invalid frames."""
    places, novelty, probability = (np.full(shape, np.nan, "f4") for shape in ((n, 2), n, n))
    return places, novelty, np.zeros(n, np.int32), probability
