"""A run's states as they are read: the group result.zarr/states, under the map's names."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.cells import open_coarse
from gpukit.methods.statemap.states.days import Days
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.states.names import Naming
from gpukit.methods.statemap.summary_store import Summary
from gpukit.states import BOUT, Coarse, Contacts, Fault, StateModel, departures
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder, Where
from gpukit.store.records import Record

STATES = f"{RESULT}/states"
BOUT_COLUMNS = ("state", "first", "length", "segment")
_MOST_CAUSES = 3
_LAGS = np.union1d(np.logspace(0, 5, 26).round().astype(np.int64), [3])


class Contribution(TypedDict):
    """From `low` to `high` Hz, `channel` has `factor` times the amplitude of the nearest state.

    `score` is the signed peak in standard deviations. A table's column has only that.
    """

    channel: str
    low: float | None
    high: float | None
    factor: float | None
    score: float


class UnusualStretch(TypedDict):
    """Times are in seconds. `states.overview.Unusual` explains `score` and `peak`."""

    start: float
    duration: float
    score: float
    peak: float
    causes: list[Contribution]


def causes(
    model: StateModel, coarse: Coarse, s: Summary, start: float, duration: float
) -> list[Contribution]:
    """The channels and bands in which a stretch departs furthest from the known states."""
    return [
        {
            "channel": s.channels[one.channel],
            "low": s.freqs[one.first_band] if s.freqs else None,
            "high": s.freqs[one.last_band] if s.freqs else None,
            "factor": one.factor if s.freqs else None,
            "score": one.score,
        }
        for one in departures(model, coarse, start, duration, _MOST_CAUSES)
    ]


def no_states(folder: Folder) -> InputError:
    advice = "gpukit states DIR finds them, if enough of it is valid."
    if open_coarse(folder) is None:
        advice = "Run the command that made it again: that adds them, and places nothing anew."
    return InputError(f"The run in {folder} has no states. {advice}")


@dataclass(frozen=True, eq=False)
class RunStates:
    """The states of the run in `folder`. Arrays are read when they are first needed.

    Attributes
    ----------
    kept : KeptStates
        The model and the names.
    coarse : Coarse
        As recorded. `mended` has the faults taken out.
    """

    folder: Folder
    kept: KeptStates
    coarse: Coarse
    attrs: Record

    @classmethod
    def open(cls, where: Where) -> "RunStates | None":
        """None for a run that has no states."""
        folder = Folder(where)
        if not (attrs := attributes(folder, STATES)):
            return None
        kept, coarse = KeptStates.of_run(folder), open_coarse(folder)
        if kept is None or coarse is None or kept.digest != attrs["model"]:
            raise InputError(
                f"The states in {folder} are unfinished or damaged. Run the command that made "
                "them again, which mends them."
            )
        return cls(folder, kept, coarse, attrs)

    @classmethod
    def required(cls, where: Where) -> "RunStates":
        if (states := cls.open(where)) is None:
            raise no_states(Folder(where))
        return states

    def array(self, name: str) -> NDArray:
        return read_array(self.folder, f"{STATES}/{name}")

    @cached_property
    def summary(self) -> Summary:
        return Summary.load(self.folder)

    @property
    def model(self) -> StateModel:
        return self.kept.model

    @cached_property
    def naming(self) -> Naming:
        return self.kept.naming

    @property
    def channels(self) -> list[str]:
        return self.summary.channels

    @property
    def freqs(self) -> list[float]:
        return self.summary.freqs

    @property
    def start_time(self) -> datetime | None:
        """What the clock showed at time 0."""
        return self.summary.clock_at(0.0)

    @cached_property
    def days(self) -> Days:
        return Days.of(self.summary)

    @cached_property
    def contacts(self) -> Contacts:
        return Contacts(
            tuple(Fault(**one) for one in self.attrs["faults"]), self.array("reference")
        )

    @cached_property
    def mended(self) -> Coarse:
        return self.contacts.mend(self.coarse, self.freqs)

    @cached_property
    def found(self) -> NDArray[np.uint16]:
        """Each cell's state as it was found, from 1; 0 where it is invalid."""
        return self.array("state")

    @cached_property
    def probability(self) -> NDArray[np.float32]:
        return self.array("probability")

    @cached_property
    def sequence(self) -> NDArray[np.int32]:
        """Each cell's number in ``naming.labels``, from 1; 0 where it is invalid or dropped."""
        return self.naming.merge(self.found)

    def bouts(self, merged: bool = True) -> np.ndarray:
        """The visits, as an array of `states.BOUT`. A gap or an invalid frame ends one.

        Their states are numbered as in `sequence`, or as they were found if not `merged`.
        """
        state, first, length, segment = (self.array(f"bout_{name}") for name in BOUT_COLUMNS)
        state = self.naming.merge(state) if merged else state
        fresh = np.ones(len(state), bool)
        fresh[1:] = (np.diff(state) != 0) | (np.diff(segment) != 0) | (np.diff(first) > length[:-1])
        visits = np.zeros(fresh.sum(), BOUT)
        visits["state"], visits["start"] = state[fresh], self.array("bout_onset")[fresh]
        visits["duration"] = np.bincount(fresh.cumsum() - 1, length) / self.summary.frame_rate
        return visits[visits["state"] > 0]

    def pooled(self, values: NDArray, shares: NDArray | None = None) -> NDArray[np.float64]:
        """`values` (n_found, ...) for each of ``naming.labels``: sums, or means by `shares`."""
        groups = self.naming.merge(np.arange(1, len(values) + 1))
        member = (groups == np.arange(1, len(self.naming.labels) + 1)[:, None]).astype(float)
        if shares is None:
            return np.tensordot(member, values, 1)
        member *= shares
        weights = np.tensordot(member, ~np.isnan(values), 1)
        return np.tensordot(member, np.nan_to_num(values), 1) / np.where(weights, weights, np.nan)

    @cached_property
    def frames_in(self) -> NDArray[np.int64]:
        """The frames of each of ``naming.labels`` in each region: (n_labels, n_regions)."""
        return self.pooled(self.array("frames_in")).round().astype(np.int64)

    @cached_property
    def spectra(self) -> NDArray[np.float64]:
        """Mean levels (n_labels, n_channels, n_bands), in the recording that the model is from."""
        return self.pooled(self.model.spectra, self.model.hmm.shares)

    @cached_property
    def memory(self) -> tuple[dynamics.Memory, dynamics.Memory, float]:
        """Transitions between steps, with self-transitions and without; and steps a second."""
        every = self.coarse.whole_cells(self.model.timescale_s)
        segment = np.cumsum(
            np.diff(self.coarse.time, prepend=0) > 1.5 * self.coarse.cell_s, dtype=int
        )
        chunk = self.sequence[::every], segment[::every]
        found = []
        for chunks in ([chunk], list(dynamics.collapse([chunk]))):
            counter = dynamics.MemoryCounter(max(len(self.naming.labels), 1), _LAGS)
            for take in (counter.count, counter.simulate):
                for one in chunks:
                    take(*one)
            found.append(counter.result())
        return found[0], found[1], 1 / (every * self.coarse.cell_s)

    def unusual(self) -> list[UnusualStretch]:
        """The stretches that lie furthest from every common state, the most unusual first."""
        return list(self.attrs["unusual"])
