"""The shared states on disk: the model in shared.zarr, and `shared_state` in each run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.cohort.roll import SHARED
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import read_array
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.kept import FORMAT_VERSION, KeptStates
from gpukit.methods.statemap.states.names import Naming, unnamed
from gpukit.methods.statemap.states.stored import BOUT_COLUMNS, RunStates
from gpukit.methods.statemap.summary import values_at
from gpukit.progress import stage
from gpukit.states import shared
from gpukit.states.spectrum import common_bands, implant_spectrum
from gpukit.store.arrays import Variable, array_files, attributes, consolidate, group_file
from gpukit.store.folder import Folder, Record
from gpukit.store.lock import Lock
from gpukit.store.records import Ledger, checksum, digest, first_damaged
from gpukit.store.versions import require_version

_BOUTS = f"{RESULT}/shared"


class InSharedStates(RunStates):
    """A run whose `bouts` and `naming` are those of the shared states, which are its `kept`."""

    def array(self, name: str) -> NDArray:
        own = name.startswith("bout_")
        return read_array(self.folder, f"{_BOUTS}/{name}") if own else super().array(name)


@dataclass(frozen=True)
class SharedStates:
    """A cohort's `model`, and in `kept` its names, what was `asked` and whom it was `found_in`."""

    model: shared.SharedModel
    kept: KeptStates

    @classmethod
    def open(cls, out: Folder) -> "SharedStates | None":
        if not (attrs := attributes(out, SHARED)):
            return None
        require_version(store := out / SHARED, attrs, FORMAT_VERSION)
        if name := first_damaged(store, attrs["checksums"]):
            raise InputError(
                f"{store} is damaged: {name} is missing or has changed. Remove {SHARED}, and the "
                "shared states are found again, without their names."
            )
        arrays = {name: read_array(store, name) for name in shared.DIMENSIONS}
        return cls(shared.SharedModel.from_arrays(arrays), KeptStates(store, attrs))

    @classmethod
    def fit(cls, out: Folder, runs: Sequence[Folder], asked: Record) -> "SharedStates":
        """From a bounded sample of `runs`. `asked` may hold `states`, `timescale` and `seed`."""
        usable = {}
        for folder in runs:
            with suppress(InputError):
                common_bands([freqs := attributes(folder, RESULT).get("freqs", [])])
                usable[folder] = freqs
        bands, step = common_bands(usable.values()), asked.get("timescale", shared.TIMESCALE_S)
        some = list(usable)[:: -(-len(usable) // shared.MOST_PATIENTS) or 1]
        samples = []
        with stage("Finding the shared states", len(some), unit="participants") as advance:
            for folder in some:
                # What keeps a run out is met again, and recorded, when the states are applied.
                with suppress(InputError):
                    states = RunStates.required(folder)
                    spectrum = implant_spectrum(states.mended, states.freqs, bands)
                    samples.append(shared.Sample.of(spectrum, step, shared.MOST_STEPS // len(some)))
                advance(1)
            if not samples:
                raise InputError(
                    "No participant has a finished run with an octave between 1 and 32 Hz."
                )
            seed = asked.get("seed", 0) % 2**32
            model = shared.fit_shared_states(samples, bands, step, asked.get("states"), seed)
        out.remove(SHARED)
        store, checksums = out / SHARED, {}
        arrays = {name: (shared.DIMENSIONS[name], own) for name, own in model.arrays().items()}
        for name, content in array_files("", **arrays):
            store.write(name, content)
            checksums[name] = checksum(content)
        attrs = {
            "format": "gpukit-shared-states",
            "format_version": FORMAT_VERSION,
            "asked": asked,
            "found_in": len(samples),
            "checksums": checksums,
            "digest": digest(checksums),
            "namings": [{"names": [unnamed(n + 1) for n in range(len(model.spectra))]}],
        }
        store.write(*group_file("", attrs))
        return cls(model, KeptStates(store, attrs))

    def by_name(self) -> tuple[NDArray, NDArray]:
        """For each of ``naming.labels``: its share of the fitted time, and its spectrum."""
        naming, shares = self.kept.naming, self.model.hmm.shares
        states = [np.subtract(naming.members(label), 1) for label in naming.labels]
        spectra = [np.average(self.model.spectra[own], 0, shares[own]) for own in states]
        return np.array([shares[own].sum() for own in states]), np.array(spectra)

    def suits(self, asked: Record) -> bool:
        """Whether it is what was `asked` for. Named states that are not are an InputError."""
        made = self.kept.attrs["asked"] | {"states": len(self.model.spectra)}
        made = {"seed": 0, "timescale": self.model.timescale_s} | made
        if not (other := [name for name, value in asked.items() if made[name] != value]):
            return True
        if self.kept.naming != Naming.of(**self.kept.attrs["namings"][0]):
            raise InputError(
                f"The shared states in {self.kept.store} have --{other[0]} {made[other[0]]:g}, and "
                f"have been named. Leave the flag out, or remove {SHARED} to find them anew."
            )
        return False

    def applied(self, own: RunStates) -> InSharedStates:
        """The run `own` in these states, which are stored in it unless they are there."""
        folder, ledger, naming = own.folder, Ledger(own.folder), self.kept.naming
        key = digest(self.kept.digest, (ledger.read("states") or {}).get("key"))
        names = {"shared_state_names": list(naming.names)}
        stale = not ledger.find("shared", key)
        if stale or not names.items() <= attributes(folder, RESULT).items():
            with Lock(folder):
                if stale:
                    self._store(own, key)
                folder.write(*group_file(RESULT, attributes(folder, RESULT) | names))
                consolidate(folder, RESULT)
        return InSharedStates(folder, self.kept, own.coarse, own.attrs)

    def _store(self, own: RunStates, key: str) -> None:
        """A frame has a shared state where it has one of its own: that of the nearest cell."""
        folder, spectrum = own.folder, implant_spectrum(own.mended, own.freqs, self.model.bands)
        found = self.model.decode(spectrum)[0].astype(np.int32)
        theirs = [Variable.stored(folder, f"{RESULT}/{n}") for n in ("state", "time", "segment")]
        meaning = "one numbering for all participants, from 1; 0 where invalid"
        path, shape, rows = f"{RESULT}/shared_state", theirs[0].shape, theirs[0].rows
        variable = Variable(path, ("frame",), shape, "int32", rows, 0, meaning=meaning)
        checksums: dict[str, str] = {}

        def written(index: int) -> dynamics.Chunk:
            state, time, segment = (one.read(folder, index) for one in theirs)
            state = found[spectrum.nearest(time)] * (state > 0)
            name, content = variable.chunk(index, state)
            folder.write(name, content)
            checksums[name] = checksum(content)
            return state, segment

        runs = np.concatenate(list(dynamics.visits(map(written, range(variable.n_chunks)))))
        runs = runs[runs["state"] > 0]
        columns = {f"bout_{name}": (("bout",), runs[name]) for name in BOUT_COLUMNS}
        onsets = values_at(folder / RESULT, "time", runs["first"])
        arrays = array_files(_BOUTS, bout_onset=(("bout",), onsets), **columns)
        files = [variable.metadata(), *arrays, group_file(_BOUTS)]
        Ledger(folder).commit("shared", key, files, checksums)
