"""One run from start to report. The same call resumes it, mends it, or finds it finished."""

import errno
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from gpukit.embedding import Audit
from gpukit.engine.budget import REPORT_BYTES, Needs, require_room, threads_within
from gpukit.engine.stages import Stages
from gpukit.engine.workers import start_workers
from gpukit.errors import InputError
from gpukit.methods.statemap import fitting, novelty, results, robust, tasks
from gpukit.methods.statemap.kept_signal import SPECIMEN, keep_signal
from gpukit.methods.statemap.maps import MAP, StoredMap, require_version
from gpukit.methods.statemap.marks import Marks
from gpukit.methods.statemap.request import Request, spelled
from gpukit.methods.statemap.results import RESULT, RUN
from gpukit.methods.statemap.settings import flag
from gpukit.methods.statemap.sources import RecordingSource
from gpukit.progress import duration, log, say, size, stage, warn
from gpukit.store.arrays import attributes, consolidate, group_file
from gpukit.store.folder import Folder
from gpukit.store.journal import LOG, Journal, logging_to
from gpukit.store.lock import Lock
from gpukit.store.records import RECORDS, Ledger, Record, checksum, digest

REPORT = "report.html"
_OURS = (RUN, RESULT, MAP, REPORT, RECORDS, "figures")
GO_ON = "The finished work is kept: run the same command again to go on."


def needs_of(request: Request) -> Needs:
    source, chunks = request.source, request.chunks
    if request.map:
        return Needs.of(source, chunks, request.map.attrs["used"]["train_size"], fitted=False)
    expected = fitting.expected_size(source, chunks.n_frames, request.settings.train_size)
    return Needs.of(source, chunks, expected, fitted=True)


def execute(
    request: Request,
    folder: Folder,
    earlier_runs: Sequence[Folder] = (),
    report: Any = None,
    only: Callable[[Stages], object] | None = None,
) -> None:
    """Bring `folder` to the finished run of `request`.

    Stages that one of `earlier_runs` has done with the same inputs and settings are copied.
    ``report(folder)`` writes the report, if it is given. `only` is one stage to do in place of all.
    """
    needs = needs_of(request)
    if not folder.exists(RUN):
        require_ours(folder, None)
        require_room(folder, needs.peak_disk)
    with stage("Reading the input", only_if_slow=True):
        identity = {
            "inputs": request.source.digest(),
            "settings": request.settings.given(),
            "map": request.map and request.map.attrs["digest"],
        }
    resumed = require_ours(folder, identity)
    if resumed and _is_finished(request, folder, report is not None):
        say(f"The run in {folder} is finished already.")
        return
    threads = threads_within(request.resources, needs.shared, needs.each)
    if report and (request.resources.memory or REPORT_BYTES) < REPORT_BYTES:
        warn(f"The report takes about {size(REPORT_BYTES)}, over --memory. See --no-report.")
    if resumed:
        require_room(folder, needs.peak_disk - folder.used_bytes())
    if request.map:
        request.map.verify()

    if isinstance(request.source, robust.RobustSource):
        request.source.store = folder / MAP
    resources = request.resources
    job = tasks.Job(
        request.source,
        request.settings,
        request.chunks,
        folder,
        resources.backend,
        resources.device,
    )
    with ExitStack() as stack:
        workers = stack.enter_context(start_workers(job, threads, resources.scheduler))
        try:
            lock = stack.enter_context(Lock(folder))
        except OSError as error:
            raise InputError(f"{folder} cannot be written: {error.strerror or error}.") from error
        # Another run may have come and gone since the first look.
        resumed = require_ours(folder, identity)
        try:
            with logging_to(folder):
                folder.sweep()
                journal = Journal(folder, identity=identity, **_opening(request, job, threads))
                _announce(job, journal.facts, resumed)
                run = Stages(
                    job, Ledger(folder, tuple(earlier_runs)), workers, threads, journal, lock
                )
                if only:
                    only(run)
                else:
                    _go(run, request.map, report)
        except fitting.NothingToMap:
            for name in (RECORDS, LOG, RUN):
                folder.remove(name)
            raise
        except OSError as error:
            raise InputError(f"{_explained(error, folder)} {GO_ON}") from error
        except (InputError, KeyboardInterrupt, MemoryError) as error:
            error.add_note(GO_ON)
            raise
        finally:
            job.forget()


def _explained(error: OSError, folder: Folder) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"The disk of {folder} is full ({error.strerror}). Make room on it."
    return f"{error.filename or folder} cannot be used: {error.strerror or error}."


def require_ours(folder: Folder, identity: dict[str, Any] | None) -> bool:
    """Whether `folder` holds this run. Raises InputError if it holds other results."""
    if folder.local and folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file, and a run needs a folder. Choose another --out.")
    run = folder.find_json(RUN) or {}
    theirs = run.get("identity") or attributes(folder, RESULT).get("identity")
    if theirs is None or run.get("command", "run") != "run":
        if clashes := [name for name in _OURS if folder.exists(name)]:
            raise InputError(
                f"{folder} holds other results ({', '.join(clashes)}), which are never "
                "overwritten. Choose another --out, or remove them."
            )
        return False
    if run:
        require_version(folder, run, results.FORMAT_VERSION)
    if identity is not None and theirs != identity:
        raise InputError(
            f"{folder} holds another run: {_differences(theirs, identity)}. Nothing was changed. "
            "Repeat that run's command to go on with it, or choose another --out. With --reuse, "
            "a new run copies what it can from this one: other regions need no new placing."
        )
    return True


def _differences(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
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


def _context(source: Any) -> str:
    """A digest of what the summary shows of a recording, besides its frames."""
    shown = ("events", "electrodes", "start_time", "sources")
    return digest([repr(getattr(source.recording, name, None)) for name in shown])


def _is_finished(request: Request, folder: Folder, with_report: bool) -> bool:
    ledger = Ledger(folder)
    return (
        (folder.find_json(RUN) or {}).get("status") == "finished"
        and (ledger.read("summary") or {}).get("context") == _context(request.source)
        and (folder.exists(REPORT) or not with_report)
        and not ledger.damage("summary")
        and not results.find_damage(folder)
    )


def _opening(request: Request, job: tasks.Job, threads: int) -> dict[str, Any]:
    inputs = request.source.describe() | {"digest": request.source.digest()}
    clustered = request.resources.scheduler is not None
    return {
        "warnings": inputs.pop("warnings"),
        "inputs": inputs,
        "settings": request.settings.given(),
        "backend": {"name": job.backend.name, "description": job.backend.describe()},
        "resources": {"workers": threads, "memory": request.resources.memory, "cluster": clustered},
    }


def _announce(job: tasks.Job, facts: dict[str, Any], resumed: bool) -> None:
    source = job.source
    length = f" ({duration(job.chunks.n_frames / source.frame_rate)})" if source.timed else ""
    say(
        f"{'Going on with' if resumed else 'Mapping'} {job.chunks.n_frames:,} frames{length} "
        f"of {source.space.n_features:,} features."
    )
    workers = facts["resources"]["workers"]
    where = "a dask cluster" if facts["resources"]["cluster"] else f"{workers} worker thread(s)"
    say(f"Back end {job.backend.name} ({job.backend.describe()}), on {where}.")
    log.info(f"Settings: {facts['settings']}")
    for warning in facts["warnings"]:
        warn(warning)


def _go(run: Stages, given: StoredMap | None, report: Any) -> None:
    job, ledger = run.job, run.ledger
    inputs = job.source.digest()
    if root := attributes(job.folder, RESULT):
        job.folder.write(*group_file(RESULT, root | {"finished": False}))

    marks = [] if given else Marks.of(job.source, job.settings).key
    map_key = given.attrs["digest"] if given else run.key(inputs, *marks)
    have_map = ledger.find("map", map_key) is not None
    if given and not have_map:
        ledger.commit("map", map_key, given.files(f"{MAP}/"))
    if fit := not (given or have_map):
        job.folder.remove(f"{MAP}/zarr.json")
        training = fitting.train(run)
        layout = fitting.lay_out(run, training)
        laid = fitting.layout_digest(training, layout)
    else:
        laid = StoredMap.open(job.folder).attrs["layout"]

    place_key = run.key(inputs, laid, without=fitting.OF_THE_CUT)
    root = _open_result(run, place_key)
    placed = run.run_tasks("place", tasks.place, [place_key] * len(job.chunks))
    job.forget()
    if fit:
        fitting.seal(run, map_key, training, layout, fitting.cut_regions(run, place_key))

    stored = StoredMap.open(job.folder)
    stored_places = job.chunks.variable("embedding")
    places = [record["files"][stored_places.name(i)] for i, record in enumerate(placed)]
    # A chunk's first speed depends on the chunk before it.
    keys = [
        digest(stored.attrs["digest"], place_key, places[max(i - 1, 0) : i + 1])
        for i in range(len(places))
    ]
    run.run_tasks("label", tasks.label, keys)

    root["n_regions"] = stored.attrs["used"]["regions"]
    root["novelty_threshold"] = stored.attrs["novelty_threshold"]
    job.folder.write(*group_file(RESULT, root))
    run.journal.update(**_findings(run, stored, placed, given))
    _summarise(run, digest(keys, _context(job.source)))
    if report is not None:
        with run.doing("report"):
            report(job.folder)
    job.folder.write(*group_file(RESULT, attributes(job.folder, RESULT) | {"finished": True}))
    consolidate(job.folder, RESULT)
    run.journal.update(status="finished", stage=None)
    log.info("Finished.")


def _open_result(run: Stages, key: str) -> dict[str, Any]:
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
    run: Stages, stored: StoredMap, placed: list[Record], given: StoredMap | None
) -> dict[str, Any]:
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
    settings = job.settings.given() | used | {"regions": asked}
    return {
        "settings": settings | {"reference": job.source.space.reference},
        "map": {
            "fitted": not given,
            "from": given and str(given.store).removesuffix(f"/{MAP}").rpartition("/")[2],
            "digest": stored.attrs["digest"],
            "n_regions": used["regions"],
        },
        "frames": {"total": job.chunks.n_frames, "valid": valid},
        "novel": novelty.find_novel(job, stored.attrs["novelty_threshold"]),
        "masked_s": {cause: n / job.source.frame_rate for cause, n in masked.items()},
        "audit": sum((Audit(**record["audit"]) for record in placed), Audit()).summary(),
        "backend": facts["backend"] | {"chunks": Counter(record["backend"] for record in placed)},
        "warnings": facts["warnings"] + warnings,
    }


def _summarise(run: Stages, key: str) -> None:
    from gpukit.methods.statemap.summary import summarise

    job = run.job
    if Ledger(job.folder).find("summary", key):
        return
    with run.doing("summary", job.chunks.n_frames) as advance:
        job.folder.remove(REPORT)
        summarise(job.folder, job.source.recording, seed=job.settings.seed or 0, progress=advance)
        if isinstance(job.source, RecordingSource):
            keep_signal(job.folder, job.source)
        names = job.folder.files(f"{RESULT}/summary") + job.folder.files(SPECIMEN)
        stored = {name: checksum(job.folder.read(name)) for name in names}
        run.ledger.commit("summary", key, stored=stored, context=_context(job.source))
