"""`gpukit doctor --thorough`: all the trials of one device, whatever becomes of each."""

import json
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

import psutil

from gpukit.backends import choice
from gpukit.backends.cuda import driver_version
from gpukit.backends.cuda.setup import one_line
from gpukit.backends.threads import Outcome
from gpukit.bench import trials
from gpukit.bench.host import describe_host
from gpukit.bench.records import Record
from gpukit.bench.trials import Entry, Trial
from gpukit.errors import InputError
from gpukit.store.journal import versions

FORMAT, FORMAT_VERSION = "gpukit doctor", 1
# A trial that takes longer has hung. The slowest takes under a minute on two cores.
_MOST_SECONDS = 240


class _Process:
    """Runs calls in another process. After an error it takes a new one: CUDA's errors stick."""

    def __init__(self, prepare: Callable[[], None] | None) -> None:
        self._prepare = prepare
        self._pool: ProcessPoolExecutor | None = None
        self._child: psutil.Process | None = None

    def call(self, function: Callable[..., Outcome], *arguments: object) -> Outcome:
        try:
            if self._pool is None:
                spawning = multiprocessing.get_context("spawn")
                self._pool = ProcessPoolExecutor(1, spawning, self._prepare)
                self._child = psutil.Process(self._pool.submit(os.getpid).result())
            return self._pool.submit(function, *arguments).result(_MOST_SECONDS)
        except BaseException as error:
            still_running = isinstance(error, TimeoutError) or not isinstance(error, Exception)
            if self._child and still_running:
                with suppress(psutil.NoSuchProcess):
                    self._child.kill()
            self.close()
            raise

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool = self._child = None


def examine(
    backend: str | None,
    device: int | None,
    out: Path,
    tell: Callable[[str], None],
    chosen: Iterable[Trial] | None = None,
    prepare: Callable[[], None] | None = None,
) -> list[Entry]:
    """The checks that failed. The record in `out` is written again after each, and `tell` is told.

    With no `backend` it is a GPU's, if there seems to be one. `chosen` replaces the usual trials,
    and each new process first calls `prepare`.
    """
    if backend not in (None, "auto", *choice.NAMES):
        raise InputError(f"There is no back end {backend!r}: choose cpu, cuda or torch.")
    driver = driver_version()
    record: Record = {"format": FORMAT, "format_version": FORMAT_VERSION, "finished": False}
    record |= {"host": describe_host(), "versions": versions(), "checks": []}
    record |= {"driver_cuda": "{}.{}".format(*driver)} if driver else {}

    def save() -> None:
        partial = out.with_name(f".{out.name}.partial")
        partial.write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", "utf-8")
        partial.replace(out)

    def add(entry: Entry) -> None:
        record["checks"].append(entry)
        save()
        tell(line(entry))

    out.parent.mkdir(parents=True, exist_ok=True)
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a JSON file.")
    save()
    process, began = _Process(prepare), time.perf_counter()
    try:
        try:
            name, place = process.call(_device, backend, device)
            record |= {"backend": name, "hardware": process.call(trials.describe, name, place)}
        except Exception as error:  # noqa: BLE001 - whatever it was, it is this check's result.
            add({"name": "back end", "passed": False, "detail": _cause(error)})
        else:
            add({"name": "back end", "passed": True, "detail": f"{name}: {record['hardware']}"})
            for trial in trials.trials(place != "cpu") if chosen is None else chosen:
                heading = {"name": trial.name} | ({"size": trial.size} if trial.size else {})
                found = _attempt(process, name, place, trial)
                if isinstance(found, str):
                    record.setdefault("not_tried", []).append(heading | {"reason": found})
                    tell(line(heading | {"detail": found}))
                elif found:
                    if times := found.pop("microseconds_a_frame", None):
                        record["timings"] = {"microseconds_a_frame": times}
                    add(heading | found)
    finally:
        process.close()
    record |= {"finished": True, "seconds": round(time.perf_counter() - began, 1)}
    save()
    for kind, times in record.get("timings", {}).get("microseconds_a_frame", {}).items():
        tell(f"\nMicroseconds a frame at the thesis shape, from one thread: {kind}")
        tell("\n".join(f"{value:10.3f}  {name}" for name, value in times.items()))
    return [entry for entry in record["checks"] if not entry["passed"]]


def line(entry: Entry) -> str:
    """One check for the terminal."""
    verdict = {True: "ok", False: "FAILED", None: "untried"}[entry.get("passed")]
    size = ", ".join(f"{key} {value}" for key, value in entry.get("size", {}).items())
    facts = [f"error {entry['error']:.1e} (limit {entry['limit']:.0e})"] if "error" in entry else []
    if "same_region" in entry:
        facts.append(f"{entry['same_region']:.2%} of regions equal those of cpu --exact")
    facts += [entry["detail"]] if "detail" in entry else []
    return f"{verdict:<8}" + ": ".join([entry["name"] + f" ({size})" * bool(size), *facts])


def _device(backend: str | None, number: int | None) -> tuple[str, str]:
    name = backend or "auto"
    if name == "auto":
        name, gpus = choice.seen_gpus("auto")
        # A driver with no usable back end is what a card's owner needs to hear about.
        name = name if gpus else "cuda" if driver_version() or number is not None else "cpu"
    return name, choice.pick(name, number)


def _attempt(process: _Process, name: str, place: str, trial: Trial) -> Entry | str | None:
    began = time.perf_counter()
    if trial.fresh and place != "cpu":
        process.close()
    try:
        found = process.call(trials.attempt, name, place, trial)
    except Exception as error:  # noqa: BLE001 - whatever it was, the other trials must run.
        found = {"passed": False, "detail": _cause(error)}
    seconds = round(time.perf_counter() - began, 2)
    return found | {"seconds": seconds} if isinstance(found, dict) else found


def _cause(error: Exception) -> str:
    if isinstance(error, BrokenProcessPool):
        return "its process crashed"
    if isinstance(error, TimeoutError):
        return f"it had not ended after {_MOST_SECONDS} s"
    return str(error) if isinstance(error, InputError) else one_line(error)
