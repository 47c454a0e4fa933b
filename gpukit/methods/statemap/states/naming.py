"""Changing the states of a finished run: their names, or the states themselves."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.results import RESULT, require_finished
from gpukit.methods.statemap.settings import OF_THE_STATES
from gpukit.methods.statemap.states import finding
from gpukit.methods.statemap.states.cells import open_coarse
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.states.names import LONGEST_NAME, Naming, checked_name, unnamed
from gpukit.methods.statemap.states.stored import RunStates, no_states
from gpukit.methods.statemap.summary_store import Summary
from gpukit.methods.statemap.tracks import with_files_warning
from gpukit.progress import say, stage
from gpukit.recording.labels import as_one
from gpukit.states import StateModel, bouts, decode
from gpukit.states.agreement import agreeing_labels
from gpukit.store.arrays import attributes, consolidate, group_file
from gpukit.store.folder import Folder, Where
from gpukit.store.journal import RUN
from gpukit.store.lock import Lock
from gpukit.store.records import Record

# The folder's lock turns a second writer away. Threads of one process take turns instead.
_TURN = threading.Lock()


def name_states(
    where: Where,
    given: Mapping[object, str] = {},
    *,
    from_events: bool = False,
    drop: Sequence[object] = (),
    undo: bool = False,
    report: bool = True,
) -> Naming:
    """Name the states of the run in `where`, as `Result.name_states` describes.

    The names are stored in one write, with the map. The report is written again if there is one,
    unless `report` is false.
    """
    folder = Folder(where)
    require_finished(folder)
    if not (given or from_events or drop or undo):
        return RunStates.required(folder).naming
    with _changing(folder, report):
        states = RunStates.required(folder)
        return rename(states.kept, folder, given, [states] if from_events else None, drop, undo)


def rename(
    kept: KeptStates,
    folder: Folder,
    given: Mapping[object, str],
    scored: Iterable[RunStates] | None,
    drop: Sequence[object],
    undo: bool,
) -> Naming:
    """Store new names for the states of `folder`; also from the events of the runs `scored`."""
    if undo and (given or scored is not None or drop):
        raise InputError("--undo goes back to the earlier names, so it takes no new ones.")
    if undo:
        if (earlier := kept.undone()) is None:
            raise InputError(f"The states in {folder} have their first names: nothing to undo.")
        return earlier.naming
    naming = kept.naming.renamed(given)
    if scored is not None:
        chosen = {n for which in given for n in kept.naming.chosen(which)}
        found = _from_events(scored, folder)
        naming = naming.renamed({n: name for n, name in found.items() if n not in chosen})
    if not (naming := naming.dropping(drop)).labels:
        raise InputError("That would drop every state. Keep one at least.")
    return kept.named(naming).naming


def _from_events(scored: Iterable[RunStates], folder: Folder) -> dict[int, str]:
    """The runs that have lasting events are laid end to end."""
    visits, limits, labels, shift = [], [], [], 0.0
    for states in scored:
        s = states.summary
        if len(lasting := s.events[s.events[:, 1] > 0]):
            visits.append(states.bouts(merged=False))
            visits[-1]["start"] += shift
            limits += np.add(lasting[:, :2], [shift, 0]).tolist()
            labels += [
                " ".join(s.event_labels[int(n)].split())[:LONGEST_NAME] for n in lasting[:, 2]
            ]
            shift += max(s.span[1], lasting[:, :2].sum(axis=1).max())
    if not visits:
        raise InputError(
            f"The run in {folder} has no events with a duration to take names from. Repeat "
            "its command with --events FILE: that adds them, and places nothing anew."
        )
    events = [(a, b, label) for (a, b), label in zip(limits, as_one(labels), strict=True)]
    found = agreeing_labels(np.concatenate(visits), events)
    if not found:
        say("No state agrees well enough with any label, so none takes a name from the events.")
    return {n: checked_name(name) for n, name in found.items()}


def find_again(where: Where, asked: Record, report: bool = True) -> Naming:
    """Find the states of a finished run anew, from its coarse amplitudes.

    `asked` holds `states` and `timescale` if they are set. A new state takes the name of the named
    states that it agrees with.
    """
    folder = Folder(where)
    require_finished(folder, states=False)
    if (coarse := open_coarse(folder)) is None:
        raise no_states(folder)
    with _changing(folder, report):
        s, run = Summary.load(folder), folder.read_json(RUN)
        with stage("Finding states", s.n_frames, unit="frames") as advance:
            contacts = finding.contacts_of(coarse, s, None)
            mended = contacts.mend(coarse, s.freqs)

            def visits(model: StateModel) -> NDArray:
                starts = coarse.time - coarse.cell_s / 2
                return bouts([(decode(model, mended)[0], starts)], coarse.cell_s)

            names = _inheriting(KeptStates.of_run(folder), visits)
            kept = finding.fit(folder, coarse, contacts, s, asked, run, names)
            facts = finding.assign(folder, coarse, contacts, s, kept, run, advance)
        settings = {
            name: value for name, value in run["settings"].items() if name not in OF_THE_STATES
        }
        run["warnings"] = [text for text in run["warnings"] if not text.startswith(finding.NONE)]
        run["warnings"] = with_files_warning(run["warnings"], s, RunStates.open(folder))
        folder.write_json(
            RUN, run | finding.with_states(run, facts) | {"settings": settings | asked}
        )
        return kept.naming


def _inheriting(
    old: KeptStates | None, visits: Callable[[StateModel], NDArray]
) -> Callable[[StateModel, Naming], Naming]:
    def names(model: StateModel, naming: Naming) -> Naming:
        if old is None or old.damage():
            return naming
        before = old.naming
        named = [n for n, name in enumerate(before.names, 1) if name != unnamed(n)]
        if not named:
            return naming
        earlier = visits(old.model)
        earlier = earlier[np.isin(earlier["state"], named)].tolist()
        events = [(start, length, before.names[n - 1]) for n, start, length in earlier]
        found = agreeing_labels(visits(model), events, partly_scored=False)
        return replace(naming, dropped=before.dropped).renamed(dict(found.items()))

    return names


@contextmanager
def _changing(folder: Folder, report: bool) -> Iterator[None]:
    """Hold the folder; afterwards, bring the result's attributes and the report up to date."""
    with _TURN, Lock(folder):
        yield
        naming = RunStates.required(folder).naming
        root = attributes(folder, RESULT) | finding.name_attributes(naming)
        folder.write(*group_file(RESULT, root))
        consolidate(folder, RESULT)
        if report and folder.exists("report.html"):
            from gpukit.methods.statemap.page.sections import write_report

            with stage("Writing the report"):
                write_report(folder, regions=False)
