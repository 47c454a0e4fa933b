"""The states' part of a run: measuring beside the placing, and then the states themselves."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from gpukit.engine.driver import REPORT
from gpukit.engine.stages import Stages
from gpukit.methods.statemap import tasks
from gpukit.methods.statemap.maps import MAP, StoredMap
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.settings import OF_THE_STATES
from gpukit.methods.statemap.states import cells, finding
from gpukit.methods.statemap.states.kept import GROUP, KeptStates
from gpukit.methods.statemap.states.stored import STATES, RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.methods.statemap.tasks import MapJob, Measuring
from gpukit.methods.statemap.tracks import with_files_warning
from gpukit.progress import warn
from gpukit.recording.names import listing
from gpukit.states import Coarse
from gpukit.states.fitting import TooFewSteps
from gpukit.store.folder import Folder
from gpukit.store.records import Ledger, Record, digest


@dataclass(frozen=True)
class StatesOfRun:
    """`theirs` are the states of a given map. `todo` is None once all is measured."""

    run: Stages[MapJob]
    theirs: KeptStates | None
    todo: Measuring | None

    @classmethod
    def of(cls, run: Stages[MapJob], given: StoredMap | None) -> "StatesOfRun":
        job, theirs = run.job, KeptStates.open(given.store) if given else None
        source, own = job.source, KeptStates.of_run(job.folder)
        known = own if own and not own.damage() else theirs
        scale = known.scale if known else cells.fit_scale(source, job.backend)
        defining = source.space.freqs, job.settings.line_freq, source.frame_rate, job.chunks.frames
        key = digest(source.digest(), defining, scale and vars(scale))
        return cls(run, theirs, None if run.ledger.find("coarse", key) else Measuring(key, scale))

    def find(self) -> Record:
        """Store the states of a run that has its summary. Returns attributes for result.zarr."""
        coarse = self._coarse()
        with self.run.forgetting("cells"):
            return self._find_in(coarse)

    def _find_in(self, coarse: Coarse) -> Record:
        run, folder = self.run, self.run.job.folder
        s, facts = Summary.load(folder), run.journal.facts
        kept = KeptStates.of_run(folder)
        if kept is None or kept.damage():
            kept = self.theirs.copy(folder / MAP) if self.theirs else None
        elif facts["map"]["fitted"] and kept.attrs["marks"] != finding.Marked.of(folder, s).key:
            kept = None
        record = kept and Ledger(folder).find("states", finding.key_of(folder, kept))
        if kept and record:
            found = record["facts"]
        else:
            with run.doing("states", s.n_frames) as advance:
                folder.remove(REPORT)
                foreign = kept and kept.attrs["inputs"] != facts["inputs"]["digest"]
                contacts = finding.contacts_of(coarse, s, kept if foreign else None)
                asked = {n: v for n, v in run.job.settings.given().items() if n in OF_THE_STATES}
                try:
                    kept = kept or finding.fit(folder, coarse, contacts, s, asked, facts)
                except TooFewSteps as error:
                    return self._without_states(error, contacts.listed(s.channels))
                found = finding.assign(folder, coarse, contacts, s, kept, facts, advance)
        for warning in fault_warnings(found["quality"]):
            warn(warning)
        settings = facts["settings"] | kept.attrs["asked"]
        run.journal.update(**finding.with_states(facts, found), settings=settings)
        warnings = with_files_warning(facts["warnings"], s, RunStates.open(folder))
        run.journal.update(warnings=warnings)
        return finding.name_attributes(kept.naming)

    def _without_states(self, error: TooFewSteps, quality: list) -> Record:
        """The regions stand, and `gpukit states` can try other settings."""
        run, warning = self.run, f"{finding.NONE} {error}"
        warn(warning)
        for name in (STATES, f"{RESULT}/state", f"{RESULT}/state_probability", f"{MAP}/{GROUP}"):
            run.job.folder.remove(name)
        run.ledger.commit("states", "")
        run.journal.update(warnings=[*run.journal.facts["warnings"], warning], quality=quality)
        return {}

    def _coarse(self) -> Coarse:
        run, job = self.run, self.run.job
        if self.todo:
            n, meter = len(job.chunks), tasks.meter_for(job, self.todo)
            keys, scale = [self.todo.key] * n, self.todo.scale
            records = run.run_tasks(
                "cells", tasks.measure, keys, job.chunks.lengths, [self.todo] * n
            )
            channels, bands = shape = job.source.space.shape
            pieces = (
                np.frombuffer(job.folder.read(*one["files"]), "<f2").reshape(
                    -1, channels, bands + 1
                )
                for one in records
            )
            with run.doing("coarse"):
                job.folder.remove(cells.COARSE)
                files = cells.coarse_files(
                    pieces, meter.time, meter.cell_s, shape, scale, run.threads
                )
                run.ledger.commit("coarse", self.todo.key, files)
        return cast(Coarse, cells.open_coarse(job.folder, run.threads))


def states_are_whole(folder: Folder) -> bool:
    """Whether the model is undamaged, and is the one that the frames have their states from."""
    kept, record = KeptStates.of_run(folder), Ledger(folder).read("states") or {}
    return record.get("key") == (finding.key_of(folder, kept) if kept and not kept.damage() else "")


def fault_warnings(quality: list[Record]) -> list[str]:
    """One line for the terminal, if any contact failed."""
    kinds: dict[str, dict[str, None]] = {}
    for fault in quality:
        kinds.setdefault(fault["kind"], {})[fault["channel"]] = None
    parts = [f"{listing(list(names), 8)} ({kind})" for kind, names in kinds.items()]
    return [f"Contacts failed: {'; '.join(parts)}. run.json says when."] if parts else []
