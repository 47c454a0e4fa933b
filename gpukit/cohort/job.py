"""`gpukit cohort` from end to end: the runs, the shared states, the tables and the page."""

import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gpukit import __version__
from gpukit.backends import get_backend
from gpukit.cohort import roll
from gpukit.cohort.participants import chosen, is_bids, participants_in, read_groups
from gpukit.cohort.runs import Participant, each_with_own_files, run_all
from gpukit.cohort.settings import CohortSettings
from gpukit.cohort.sharing import SharedStates
from gpukit.cohort.tables import Gathered
from gpukit.engine.common import Resources
from gpukit.engine.driver import REPORT
from gpukit.engine.options import Asked
from gpukit.errors import InputError
from gpukit.export.tables import write_csv
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.states.naming import rename
from gpukit.progress import printable, say, stage, warn
from gpukit.store.folder import Folder, Record, folder_of
from gpukit.store.journal import RUN
from gpukit.store.lock import InUse, Lock

_WAIT_S = 2.0


def participants_of(root: Path, out: Folder, asked: Asked, report: bool) -> list[Participant]:
    """Those whom `asked` chooses, each with the options of its run."""
    settings = CohortSettings.of(asked)
    found = participants_in(root, Path(out.url()) if out.local else None)
    withheld = [*CohortSettings.declared(), *["states"] * settings.shared_states]
    own = {name: value for name, value in asked.items() if name not in withheld}
    if "map" in own:
        StoredMap.open(folder := folder_of(own["map"]))
        own["map"] = folder
    wanted = set(chosen(list(found), settings.participant_label))
    everyone = each_with_own_files(list(found.values()), out, own, report)
    return [one for one in everyone if one.name in wanted]


def run_cohort(root: Path, out: Folder, asked: Asked, report: bool) -> dict[str, str]:
    """Do what `out` lacks. Returns the cause of each failure among the participants asked for."""
    settings, resources = CohortSettings.of(asked), Resources.of(asked)
    participants = participants_of(root, out, asked, report)
    everyone = participants_in(root, Path(out.url()) if out.local else None)
    grouping = None if settings.groups is None else read_groups(root, everyone, settings.groups)
    if resources.scheduler is None:
        get_backend(resources.backend, resources.device)
    roll.require_own(out)
    of_shared = {name: asked[name] for name in ("states", "timescale", "seed") if name in asked}
    if settings.shared_states and (shared := SharedStates.open(out)):
        shared.suits(of_shared)

    if settings.analysis_level == "group":
        roll.facts_of(out)
    else:
        _begin(out, root)
        for outcome in run_all(participants, resources.scheduler):
            outcome.save(out)
            if outcome.cause:
                warn(f"{printable(outcome.participant)} failed. {outcome.cause}")
    causes = {one.participant: one.cause for one in roll.outcomes(out)}
    if settings.analysis_level != "participant":
        with _holding(out):
            roll.save_facts(out, grouping=grouping)
            _forget_those_gone(out, everyone)
            refusal = _share(out, of_shared) if settings.shared_states else None
            causes = {one.name: one.cause for one in _publish(out, report).members}
        if refusal and not all(causes.values()):
            raise InputError(f"The runs are kept, but no shared states were found. {refusal}")
    names = {one.name for one in participants} if settings.participant_label else causes
    return {name: cause for name, cause in causes.items() if cause and name in names}


def _begin(out: Folder, root: Path) -> None:
    try:
        if not out.find_json(roll.COHORT):
            roll.save_facts(out)
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror or error}.") from error
    if is_bids(root) and not out.exists("dataset_description.json"):
        made = {
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "gpukit", "Version": __version__}],
        }
        out.write_json(
            "dataset_description.json", {"Name": "gpukit cohort", "BIDSVersion": "1.9.0", **made}
        )


@contextmanager
def _holding(out: Folder) -> Iterator[None]:
    """The cohort's own files. Jobs for different participants take turns at them."""
    with ExitStack() as stack:
        waited = False
        while True:
            try:
                stack.enter_context(Lock(out))
                break
            except InUse:
                if not waited:
                    say(f"Another job is writing the tables in {out}; waiting for it.")
                waited = True
                time.sleep(_WAIT_S)
        out.sweep(["figures"])
        yield


def _forget_those_gone(out: Folder, everyone: Mapping[str, Path]) -> None:
    """A participant who has left the root stays in the cohort for as long as its run does."""
    for one in roll.outcomes(out):
        if one.participant not in everyone and (
            one.cause or not out.exists(f"{one.participant}/{RUN}")
        ):
            one.forget(out)


def _share(out: Folder, asked: Record) -> InputError | None:
    """Find the shared states, unless they are there. Returns what prevents that."""
    if (shared := SharedStates.open(out)) and shared.suits(asked):
        return None
    try:
        finished = [out / one.participant for one in roll.outcomes(out) if not one.cause]
        SharedStates.fit(out, finished, asked)
    except InputError as error:
        return error
    return None


def _publish(out: Folder, report: bool) -> Gathered:
    cohort = Gathered.of(out)
    tables = cohort.tables()
    with tempfile.TemporaryDirectory() as scratch:
        for name in roll.TABLES:
            if name in tables:
                write_csv(draft := Path(scratch, name), tables[name])
                out.write(f"{name}.csv", draft.read_bytes())
            else:
                out.remove(f"{name}.csv")
    if report:
        from gpukit.cohort.page import page

        with stage("Writing the cohort's page"):
            page(cohort).write(out)
    else:
        out.remove(REPORT)
    if not cohort.study:
        out.remove("figures/groups.png")
    return cohort


def write_page(out: Folder) -> Path | str:
    """Write the cohort's tables and page again, from its runs. Returns where the page is."""
    roll.facts_of(out)
    with _holding(out):
        _publish(out, True)
    return out.location(REPORT)


def name_shared(
    out: Folder,
    given: Mapping[object, str],
    from_events: bool = False,
    drop: Sequence[object] = (),
    undo: bool = False,
) -> SharedStates:
    """Name the shared states, as `name_states` does a run's own."""
    roll.facts_of(out)
    with _holding(out):
        if (shared := SharedStates.open(out)) is None:
            raise InputError(
                f"The cohort in {out} has no shared states. Repeat its command with "
                "--shared-states, or name the states of one participant's folder."
            )
        if not (given or from_events or drop or undo):
            return shared
        scored = (states for _, states in Gathered.of(out).runs()) if from_events else None
        rename(shared.kept, out, given, scored, drop, undo)
        return _publish(out, out.exists(REPORT)).shared or shared
