"""The state map as work for the driver: its stages, from the training set to the report."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import cast

from gpukit.backends.choice import rehearsal_of
from gpukit.backends.threads import meanwhile
from gpukit.embedding import Audit
from gpukit.engine.budget import collecting_seldom
from gpukit.engine.driver import REPORT, Work
from gpukit.engine.helpers import Helpers
from gpukit.engine.locations import Location, remember
from gpukit.engine.options import flag, spelled
from gpukit.engine.stages import Stages
from gpukit.engine.workers import Task
from gpukit.errors import InputError
from gpukit.methods.statemap import fitting, novelty, replay, results, tasks
from gpukit.methods.statemap.kept_signal import KEPT, keep_signal
from gpukit.methods.statemap.maps import MAP, StoredMap
from gpukit.methods.statemap.marks import Marks
from gpukit.methods.statemap.needs import REPORT_BYTES, helpers_for, needs_of
from gpukit.methods.statemap.request import Request
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.settings import OF_THE_CUT
from gpukit.methods.statemap.sources import RecordingSource, Source
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.states.stage import StatesOfRun, states_are_whole
from gpukit.methods.statemap.tasks import MapJob
from gpukit.progress import duration, size, warn
from gpukit.recording.privacy import is_anonymized
from gpukit.store.arrays import attributes, consolidate, group_file
from gpukit.store.folder import Folder, folder_of
from gpukit.store.journal import RUN
from gpukit.store.records import Ledger, Record, checksum, digest

_PAINTER = "gpukit.methods.statemap.page.drawing:Painter"
_FOR_REGIONS = "scipy.spatial", "skimage.morphology", "skimage.segmentation"
_TITLES = {
    "survey": "Finding valid frames",
    "levels": "Sampling for the whitening",
    "whitening": "Fitting the whitening",
    replay.MADE: "Making the frames",
    "novelty": "Measuring novelty",
    "draw": "Drawing the training set",
    "training": "Pooling the training set",
    "layout": "Fitting the map",
    "place": "Placing frames",
    "cut": "Cutting regions",
    "label": "Labelling frames",
    "summary": "Profiles and dynamics",
    "cells": "Measuring coarse amplitudes",
    "coarse": "Storing coarse amplitudes",
    "states": "Finding lasting states",
    "report": "Writing the report",
}


class MapWork(Work[MapJob]):
    """The run of `request` in `folder`."""

    command, stores, titles = "run", (RESULT, MAP), _TITLES
    format_version = results.FORMAT_VERSION

    def __init__(self, request: Request, folder: Folder, report: bool = False) -> None:
        self._request, self._report = request, report
        self.job, self.needs = request.job(folder), needs_of(request)
        self.late_imports = ("dask.threaded", *(() if request.map else _FOR_REGIONS))
        # Only a long run with memory to spare has helpers.
        if report and helpers_for(request, 2):
            self.late_imports += ("gpukit.methods.statemap.page.sections",)
        request.source.attach(folder / MAP)
        if request.map:
            request.map.verify()
            if kept := KeptStates.open(request.map.store):
                kept.verify()

    def identity(self) -> Record:
        request = self._request
        return {
            "inputs": request.source.digest(),
            "settings": request.settings.given(),
            "map": request.map and request.map.attrs["digest"],
        }

    def difference(self, run: Record) -> str | None:
        if run["identity"] == self.identity():
            return None
        return (
            f"another run: {_differences(run['identity'], self.identity())}. Nothing was changed. "
            "Repeat that run's command to go on with it, or choose another --out. With --reuse, "
            "a new run copies what it can from this one: other regions need no new placing. "
            "gpukit states finds other states in place."
        )

    def is_finished(self) -> bool:
        folder, ledger = self.job.folder, Ledger(self.job.folder)
        return (
            (folder.find_json(RUN) or {}).get("status") == "finished"
            and (ledger.read("summary") or {}).get("context") == _context(self.job.source)
            and (folder.exists(REPORT) or not self._report)
            and not any(map(ledger.damage, ("summary", "coarse", "states")))
            and states_are_whole(folder)
            and not results.find_damage(folder)
        )

    def opening(self) -> Record:
        job = self.job
        inputs = job.source.describe() | {"digest": job.source.digest()}
        return {
            "warnings": inputs.pop("warnings"),
            "inputs": inputs,
            "settings": job.settings.given(),
        }

    def announcement(self, resumed: bool) -> str:
        source, n = self.job.source, self.job.chunks.n_frames
        length = f" ({duration(n / source.frame_rate)})" if source.timed else ""
        return (
            f"{'Going on with' if resumed else 'Mapping'} {n:,} frames{length} "
            f"of {source.space.n_features:,} features."
        )

    def compute(self, run: Stages[MapJob]) -> None:
        if self._report and (self._request.resources.memory or REPORT_BYTES) < REPORT_BYTES:
            warn(f"The report takes about {size(REPORT_BYTES)}, over --memory. See --no-report.")
        folder, recording = self.job.folder, self.job.source.recording
        count = helpers_for(self._request, run.threads) if self._report and folder.local else 0
        with closing(Helpers(_PAINTER, folder)) as helpers:
            placed = _map_and_place(run, self._request)
            helpers.start(count)
            with run.forgetting(replay.MADE):
                root = _label_and_summarise(run, placed, self._request.map)
            if count:
                from gpukit.methods.statemap.page import drawing, figures

                drawing.offer(helpers, figures.names_for(bool(self.job.source.space.freqs)))
            folder.write(*group_file(RESULT, root | placed.states.find()))
            location = recording and Location.of(recording)
            remember(folder, [location] if location else [])
            if self._report:
                with run.doing("report"), collecting_seldom():
                    from gpukit.methods.statemap.page.sections import write_report

                    write_report(folder, helpers=helpers)
        folder.write(*group_file(RESULT, attributes(folder, RESULT) | {"finished": True}))
        consolidate(folder, RESULT)
        run.journal.update(status="finished", stage=None)


def earlier_runs(reuse: object) -> list[Folder]:
    """The folders that the option `reuse` names."""
    several = isinstance(reuse, Iterable) and not isinstance(reuse, str)
    given = list(reuse) if several else [] if reuse is None else [reuse]  # type: ignore[call-overload]
    folders = [Folder(str(folder_of(one)).removesuffix(f"/{MAP}")) for one in given]
    for folder in folders:
        if not folder.exists(RUN):
            raise InputError(f"--reuse takes the folder of an earlier run, and {folder} is none.")
    return folders


def _differences(theirs: Record, ours: Record) -> str:
    found = []
    if theirs["inputs"] != ours["inputs"]:
        found.append("the inputs differ, in their samples, channels or times")
    if theirs["map"] != ours["map"]:
        made = "it fitted its own map" if theirs["map"] is None else "it was given another --map"
        found.append(f"the map differs ({made})")
    there, here = theirs["settings"], ours["settings"]
    # Defaults follow the inputs and the map, so a change in those explains a change in these.
    names = [] if found else [n for n in here | there if there.get(n) != here.get(n)]
    if changes := [
        f"{flag(name)} is {spelled(there.get(name))} there and {spelled(here.get(name))} here"
        for name in names
    ]:
        found.append(f"the settings differ ({'; '.join(changes)})")
    return ", and ".join(found)


def _context(source: Source) -> str:
    """A digest of what the summary shows of a recording, besides its frames."""
    shown = ("events", "electrodes", "start_time", "sources")
    return digest([repr(getattr(source.recording, name, None)) for name in shown])


@dataclass(frozen=True)
class _Placed:
    """The chunks' `records` under `key`, and the attributes of result.zarr so far.

    `fitted` has a new map's key and the records of its training set and layout, until it is cut.
    """

    key: str
    records: list[Record]
    root: Record
    states: StatesOfRun
    fitted: tuple[str, Record, Record] | None


@contextmanager
def _compiling_ahead(run: Stages[MapJob], request: Request) -> Iterator[None]:
    """Compiling keeps only one core busy. Frames that are projected need no wide search."""
    wide = request.source.width == request.source.space.n_features
    with ExitStack() as stack:
        if wide and helpers_for(request, run.threads) and (maker := rehearsal_of(run.job.backend)):
            stack.enter_context(closing(Helpers(maker, None))).start(1)
        yield


def _map_and_place(run: Stages[MapJob], request: Request) -> _Placed:
    job, ledger, given = run.job, run.ledger, request.map
    inputs = job.source.digest()
    if root := attributes(job.folder, RESULT):
        job.folder.write(*group_file(RESULT, root | {"finished": False}))

    marks = [] if given else Marks.of(job.source, job.settings).key
    map_key = given.attrs["digest"] if given else run.job.key(inputs, *marks)
    have_map = ledger.find("map", map_key) is not None
    if given and not have_map:
        ledger.commit("map", map_key, given.files(f"{MAP}/"))
    states, place = StatesOfRun.of(run, given), cast(Task, tasks.place)
    fitted = None
    if not (given or have_map):
        job.folder.remove(f"{MAP}/zarr.json")
        with _compiling_ahead(run, request):
            training = fitting.train(run, states.todo)
        place = partial(replay.place, made=replay.key_of(job, training["key"]))
        with run.forgetting("draw", "survey"):
            layout = fitting.lay_out(run, training)
        laid, fitted = fitting.layout_digest(training, layout), (map_key, training, layout)
    else:
        laid = StoredMap.open(job.folder).attrs["layout"]

    place_key = run.job.key(inputs, laid, without=OF_THE_CUT)
    root = _open_result(run, place_key)
    n = len(job.chunks)
    placed = run.run_tasks("place", place, [place_key] * n, job.chunks.lengths, [states.todo] * n)
    job.forget()
    return _Placed(place_key, placed, root, states, fitted)


def _label_and_summarise(run: Stages[MapJob], placed: _Placed, given: StoredMap | None) -> Record:
    """The stages from the regions to the summary. Returns the attributes of result.zarr."""
    job, root = run.job, dict(placed.root)
    if placed.fitted:
        fitting.seal(run, *placed.fitted, fitting.cut_regions(run, placed.key))

    stored = StoredMap.open(job.folder)
    stored_places = job.chunks.variable("embedding")
    places = [record["files"][stored_places.name(i)] for i, record in enumerate(placed.records)]
    # A chunk's first speed depends on the chunk before it.
    keys = [
        digest(stored.attrs["digest"], placed.key, places[max(i - 1, 0) : i + 1])
        for i in range(len(places))
    ]
    run.run_tasks("label", tasks.label, keys, job.chunks.lengths)

    root["n_regions"] = stored.attrs["used"]["regions"]
    root["novelty_threshold"] = stored.attrs["novelty_threshold"]
    job.folder.write(*group_file(RESULT, root))
    run.journal.update(**_findings(run, stored, placed.records, given))
    _summarise(run, digest(keys, _context(job.source)))
    return root


def _open_result(run: Stages[MapJob], key: str) -> Record:
    """Write the result's metadata, after clearing any frames that lie on another map."""
    job, source = run.job, run.job.source
    earlier = (run.ledger.read("store") or attributes(job.folder, RESULT)).get("key", key)
    if earlier != key:
        job.folder.remove(RESULT)
    root = {
        "format": results.FORMAT,
        "format_version": results.FORMAT_VERSION,
        "finished": False,
        "sources": source.describe()["sources"],
        "frame_rate": source.frame_rate,
        "timed": source.timed,
        "channels": source.space.channels,
        "freqs": source.space.freqs,
        "chunk_frames": job.chunks.frames,
        "n_chunks": len(job.chunks),
        "identity": run.journal.facts["identity"],
        "key": key,
    }
    run.ledger.commit("store", key, job.chunks.metadata())
    job.folder.write(*group_file(RESULT, root))
    return root


def _findings(
    run: Stages[MapJob], stored: StoredMap, placed: list[Record], given: StoredMap | None
) -> Record:
    job, facts, used = run.job, run.journal.facts, stored.attrs["used"]
    masked = sum((Counter(record["masked"]) for record in placed), Counter[str]())
    valid = sum(record["valid"] for record in placed)
    warnings = []
    if not valid:
        warnings.append("No frame is valid, so none has a place or a region.")
    asked = job.settings.regions
    if not given and asked and abs(used["regions"] - asked) > max(2, asked / 10):
        warnings.append(f"The map has {used['regions']} regions: no sigma gave nearer to {asked}.")
    for warning in warnings:
        warn(warning)
    settings = {**job.settings.given(), **used} | {"regions": asked}
    hidden = is_anonymized(facts["inputs"]["sources"])
    return {
        "settings": settings | {"reference": job.source.space.reference},
        "map": {
            "fitted": not given,
            "from": given and ("a saved map" if hidden else given.store.outside(MAP).name),
            "digest": stored.attrs["digest"],
            "n_regions": used["regions"],
        },
        "frames": {"total": job.chunks.n_frames, "valid": valid},
        "novel": novelty.find_novel(job, stored.attrs["novelty_threshold"], run.threads),
        "masked_s": {cause: n / job.source.frame_rate for cause, n in masked.items()},
        "audit": sum((Audit(**record["audit"]) for record in placed), Audit()).summary(),
        "backend": facts["backend"] | {"chunks": Counter(record["backend"] for record in placed)},
        "warnings": facts["warnings"] + warnings,
    }


def _summarise(run: Stages[MapJob], key: str) -> None:
    from gpukit.methods.statemap.summary import summarise

    job = run.job
    if Ledger(job.folder).find("summary", key):
        return
    with run.doing("summary", job.chunks.n_frames) as advance:
        job.folder.remove(REPORT)

        def keep() -> None:
            if isinstance(job.source, RecordingSource):
                keep_signal(job.folder, job.source, run.journal.facts["frames"]["valid"])

        with meanwhile(keep, run.threads) as kept:
            recording, seed = job.source.recording, job.settings.seed
            summarise(job.folder, recording, seed=seed, threads=run.threads, progress=advance)
            kept()
        names = job.folder.files(f"{RESULT}/summary") + job.folder.files(KEPT)
        stored = {name: checksum(job.folder.read(name)) for name in names}
        run.ledger.commit("summary", key, stored=stored, context=_context(job.source))
