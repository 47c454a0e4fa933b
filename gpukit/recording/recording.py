"""One lazy recording, whatever files it came from."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray
from xxhash import xxh3_128

from gpukit.errors import InputError
from gpukit.recording.axis import part_of
from gpukit.recording.exclusions import Cause, Exclusion
from gpukit.recording.fingerprint import Fingerprint
from gpukit.recording.model import Electrode, Event, Part, Segment
from gpukit.recording.montage import Lead, derive, electrode_of
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.options import ReadOptions
from gpukit.recording.track import SampleTrack

if TYPE_CHECKING:
    from gpukit.recording.discover import Opened

_DIGEST_VALUES = 2**21


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Recording:
    """Channels at one rate, in microvolts, read on demand. Made by `gpukit.read`.

    Attributes
    ----------
    warnings : tuple of str
        What the user should know about the files.
    sources : tuple of str
        The files' names, in order of time.
    files : tuple of Path
        Where they are. Empty if the recording is anonymized.
    reference : {"average", "bipolar", None}
    events : tuple of Event
        In order of onset, on the result's time axis.
    start_time : datetime or None
        The wall clock at time 0.
    bad_spans : ndarray of int64, shape (n, 2)
        First and stop sample of the stretches annotated bad: sorted, and apart.
    anonymized : bool
        Whether dates, file names and free text have been dropped.
    """

    warnings: tuple[str, ...]
    sources: tuple[str, ...]
    files: tuple[Path, ...]
    reference: str | None
    events: tuple[Event, ...]
    start_time: datetime | None
    bad_spans: NDArray[np.int64]
    anonymized: bool
    _exclusions: dict[str, Exclusion]
    _track: SampleTrack
    _leads: tuple[Lead, ...]
    # Channels that were left out automatically, but that a saved map may ask for.
    _spares: tuple[Lead, ...]
    # The reference that is still to be applied: None if the files have it already.
    _derivation: str | None
    _contacts: dict[int, Electrode]
    _opened: "Opened"
    _options: ReadOptions
    # The same inputs, with some keywords of `read` changed.
    _reread: Callable[[dict[str, object]], "Recording"]

    @property
    def channels(self) -> list[str]:
        """The names of the channels kept, in the earliest file's order."""
        return [lead.name for lead in self._leads]

    @cached_property
    def excluded(self) -> dict[str, str]:
        """The channels left out: name to reason."""
        return {name: why.text for name, why in self._exclusions.items()}

    def excluded_as(self, *causes: Cause) -> list[str]:
        return [name for name, why in self._exclusions.items() if why.cause in causes]

    @property
    def absent(self) -> list[str]:
        """The channels that `aligned_to` could not supply. They read as NaN."""
        return [lead.name for lead in self._leads if not lead.columns]

    @property
    def sfreq(self) -> float:
        """Samples a second."""
        return self._track.sfreq

    @property
    def n_samples(self) -> int:
        """Samples in all segments together."""
        return self._track.n_samples

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The stretches without a gap."""
        return self._track.segments

    @property
    def parts(self) -> tuple[Part, ...]:
        """The segments, cut further where the file changes."""
        return tuple(part_of(piece, not self.anonymized) for piece in self._track.pieces)

    @property
    def electrodes(self) -> dict[str, Electrode]:
        """Position and anatomy by channel name, for the channels that have either."""
        found = {lead.name: electrode_of(lead, self._contacts) for lead in self._leads}
        return {name: electrode for name, electrode in found.items() if electrode}

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[np.float32]:
        """Read some samples of every channel. Safe to call from several threads.

        Parameters
        ----------
        start, stop : int
            Sample numbers, in which segments lie end to end. By default, all.

        Returns
        -------
        float32 (channels, stop − start)
            Microvolts, as a new array. A channel is NaN where its file lacks it.

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 50, (3, 1000))
        >>> gpukit.read(signal, sfreq=250).read(100, 350).shape
        (3, 250)
        """
        stop = self.n_samples if stop is None else stop
        if not 0 <= start <= stop <= self.n_samples:
            raise IndexError(f"Samples {start}:{stop} are outside 0:{self.n_samples}.")
        read = partial(derive, self._track, self._leads, self._derivation)
        if digested := vars(self).get("_fingerprint"):
            return digested.checked(read, int(start), int(stop))
        return read(int(start), int(stop))

    def times(self, samples: ArrayLike) -> NDArray[np.float64]:
        """The times of samples.

        Parameters
        ----------
        samples : int or int array (...)
            Sample numbers, in which segments lie end to end.

        Returns
        -------
        float64 (...)
            Seconds on the result's time axis, gaps included.

        Examples
        --------
        >>> signal = np.random.default_rng(0).normal(0, 50, (3, 1000))
        >>> gpukit.read(signal, sfreq=250, start=1).times([0, 125]).tolist()
        [1.0, 1.5]
        """
        starts, firsts = np.array([(s.start, s.first) for s in self.segments]).T
        numbers = np.asarray(samples)
        at = np.searchsorted(firsts, numbers, side="right") - 1
        return starts[at] + (numbers - firsts[at]) / self.sfreq

    def source_of(self, samples: ArrayLike) -> NDArray[np.int64]:
        """The index into `sources` of the file that holds each sample."""
        at = np.searchsorted(self._track.firsts[:-1], np.asarray(samples), side="right") - 1
        return np.array([piece.index for piece in self._track.pieces], np.int64)[at]

    def aligned_to(self, names: Sequence[str]) -> "Recording":
        """This recording with the channels of a saved map, in that order and under those names.

        Those that are missing, dead or excluded here read as NaN and are listed in `absent`.

        Raises
        ------
        InputError
            If over a quarter of them are absent.
        """
        offered = [*self._leads, *self._spares]
        found = NameIndex([lead.name for lead in offered]).match(names)
        leads = tuple(
            Lead(name, () if at is None else offered[at].columns)
            for name, at in zip(names, found, strict=True)
        )
        absent = [lead.name for lead in leads if not lead.columns]
        if 4 * len(absent) > len(names):
            raise InputError(
                f"The map was made for other channels: {len(absent)} of its {len(names)} "
                f"({listing(absent, 5)}) are missing, dead or excluded in "
                f"{listing(self.sources, 2)}, which has {listing(self.channels, 5)}. "
                "At most a quarter may be absent; fit a new map for this recording."
            )
        used = {offered[at].name for at in found if at is not None}
        excluded = {name: why for name, why in self._exclusions.items() if name not in used}
        unmapped = Exclusion(Cause.UNWANTED, "not in the map")
        excluded |= {name: unmapped for name in self.channels if name not in used}
        warnings = self.warnings
        if absent:
            warnings += (
                f"The map's channels {listing(absent)} are missing, dead or excluded here. "
                "Their features take the map's training mean.",
            )
        return replace(self, _leads=leads, _exclusions=excluded, warnings=warnings)

    def digest(self) -> str:
        """A fingerprint of every sample, the names, rate, segments, bad spans and file boundaries.

        Paths, file names and formats do not enter it. The first call reads the whole recording.
        """
        return self._digest

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self._track, _DIGEST_VALUES // len(self._leads), self.read)

    @cached_property
    def _digest(self) -> str:
        pieces = [(p.index, p.length, round(p.time, 6), p.joined) for p in self._track.pieces]
        outline = [self.channels, self.sfreq, pieces, self.bad_spans.tolist()]
        parts = [json.dumps(outline).encode(), *self._fingerprint.blocks]
        return xxh3_128(b"".join(parts)).hexdigest()

    def __repr__(self) -> str:
        return (
            f"<Recording of {listing(self.sources, 2)}: {len(self._leads)} channels "
            f"({len(self.excluded)} left out) at {self.sfreq:g} Hz, "
            f"{self.n_samples / self.sfreq:,.6g} s in {len(self.segments)} segment(s), "
            f"{len(self.events)} event(s)>"
        )


def n_suspects(recording: Recording, start: int, stop: int) -> int:
    """The most channels that can have a fault in these samples, as the digest saw them."""
    return recording._fingerprint.n_suspects(start, stop)


def known_faultless(recording: Recording, start: int, stop: int) -> bool:
    """Whether a digest has been made, and has cleared every channel in these samples."""
    return "_fingerprint" in vars(recording) and not n_suspects(recording, start, stop)
