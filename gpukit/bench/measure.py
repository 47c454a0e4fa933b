"""Timing the workload: each stage alone in one thread, and then the whole in all of them."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from gpukit.backends import Backend, choice, get_backend
from gpukit.backends.accelerator import Accelerator, Unavailable
from gpukit.backends.threads import cores, in_parallel, one_blas_thread, slices
from gpukit.backends.yardsticks import yardsticks
from gpukit.bench.host import describe_host, watching
from gpukit.bench.job import require_hours, whole_job
from gpukit.bench.records import FORMAT, FORMAT_VERSION, WHOLE, Record
from gpukit.bench.workload import (
    CHECKED_FRAMES,
    STRETCH_FRAMES,
    Float64Answers,
    PreparedWorkload,
    Workload,
)
from gpukit.embedding import Placer
from gpukit.errors import InputError
from gpukit.progress import stage, warn
from gpukit.store.journal import versions

# The whole takes as many frames as fit in about this long, so slow back ends finish too.
_WHOLE_S = 4.0
# About as many frames as one tile of a GPU's search has.
_YARDSTICK_FRAMES = 4096


def benchmark(
    workload: Workload,
    backend: str | None = None,
    device: int | None = None,
    *,
    repeats: int = 3,
    exact: bool = False,
    hours: float | None = None,
) -> Record:
    """The record of `workload` on every back end and device present, or on those named.

    With `hours` it is for one back end, and adds the yardsticks and a whole job of that length.
    """
    if hours is not None:
        require_hours(hours)
        backend = backend or "auto"
    if repeats < 1:
        raise InputError(f"--repeats must be 1 or more; got {repeats}.")
    backends, host = _chosen(backend, device), describe_host()
    with tempfile.TemporaryDirectory(prefix="gpukit-bench-") as folder:
        prepared = PreparedWorkload(workload, Path(folder))
        with stage("Computing the float64 answers"):
            answers = Float64Answers.of(prepared)
        results = []
        for one in backends:
            with stage(f"Timing {one.name}"):
                results.append(_measure(one, prepared, answers, repeats, exact, hours is not None))
        del prepared, answers
    job = {"job": whole_job(workload, hours, backend, device, exact)} if hours and backend else {}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "workload": asdict(workload),
        "repeats": repeats,
        "host": host,
        "versions": versions(),
        "results": results,
        **job,
    }


def _chosen(name: str | None, device: int | None) -> list[Backend]:
    if name is not None:
        return [get_backend(name, device)]
    if device is not None:
        get_backend("auto", device)
    found = []
    for each in choice.NAMES:
        with _passing_over():
            for place in choice.devices(each):
                if device is None or place.endswith(f":{device}"):
                    with _passing_over():
                        found.append(choice.on_device(each, place))
    return found


@contextmanager
def _passing_over() -> Iterator[None]:
    try:
        yield
    except Unavailable as problem:
        if not problem.absent:
            warn(str(problem))


def _measure(
    backend: Backend,
    prepared: PreparedWorkload,
    answers: Float64Answers,
    repeats: int,
    exact: bool,
    with_yardsticks: bool,
) -> dict[str, object]:
    device = backend if isinstance(backend, Accelerator) else None
    threads = min(cores(), device.gate.most if device else cores())

    def timed(frames: int, work: Callable[[], object]) -> dict[str, float]:
        """Microseconds a frame. The first call warms up, and is not counted."""
        seconds = []
        for _ in range(1 + repeats):
            began = time.perf_counter()
            work()
            if device:
                device.synchronize()
            seconds.append(time.perf_counter() - began)
        low, median, high = np.quantile(seconds[1:], [0, 0.5, 1]) * 1e6 / frames
        return {"frames": frames, "median_us": median, "min_us": low, "max_us": high}

    process = psutil.Process()
    with one_blas_thread(), watching(lambda: process.memory_info().rss, 0.02) as resident:
        stages, accuracy, shortlist = _stages(backend, prepared, answers, timed)
        shortlist = shortlist and not exact
        placer = Placer(
            prepared.training, prepared.points, prepared.perplexity, backend, "kl", prepared.n_bands
        )

        def regions_of(piece: slice) -> NDArray[np.integer]:
            stretch, samples = prepared.stretch(piece), np.arange(piece.start, piece.stop)
            stretch.masked(samples)
            placed = placer.place(
                lambda rows: stretch.frames(samples[rows], backend),
                len(samples),
                np.random.default_rng(piece.start),
                exact=exact,
            )
            return prepared.watershed.region_of(placed.places)

        unused = "exact search" if shortlist else "shortlist"
        each_s = sum(s["median_us"] for name, s in stages.items() if name != unused) / 1e6
        # The threads of a GPU share it, where those of the CPU each have a core.
        frames = int(_WHOLE_S / each_s) * (1 if device else threads)
        length = min(max(frames // threads, CHECKED_FRAMES), STRETCH_FRAMES, prepared.n_frames)
        stretches = slices(prepared.n_frames // length * length, length)
        rounds = min(max(frames // (threads * length), 1), 4)
        pieces = [stretches[i % len(stretches)] for i in range(rounds * threads)]
        found: list[list[NDArray[np.integer]]] = []
        stages[WHOLE] = timed(
            len(pieces) * length, lambda: found.append(in_parallel(regions_of, pieces, threads))
        )
    if with_yardsticks:
        n = min(int(stages["exact search"]["frames"]), _YARDSTICK_FRAMES, len(prepared.training))
        peers = yardsticks(backend, prepared.training[:n], prepared.training, prepared.k)
        with one_blas_thread():
            stages |= {name: timed(n, work) for name, work in peers.items()}
    accuracy["same_region"] = float((found[-1][0][answers.rows] == answers.regions).mean())
    hardware, _, precision = backend.describe().rpartition(": ")
    return {
        "backend": backend.name,
        "hardware": hardware,
        "precision": precision,
        "search": "shortlist" if shortlist else "exact",
        "threads": threads,
        "stages": stages,
        "peak_host_bytes": max(resident),
        "peak_device_bytes": device.held_bytes() if device else None,
        "accuracy": accuracy,
    }


def _stages(
    backend: Backend,
    prepared: PreparedWorkload,
    answers: Float64Answers,
    timed: Callable[..., dict[str, float]],
) -> tuple[dict[str, dict[str, float]], dict[str, float], bool]:
    """Each stage's timing, the exact search's accuracy, and whether there is a quicker search."""
    piece = slice(0, min(STRETCH_FRAMES, prepared.n_frames))
    samples = np.arange(piece.stop)
    stretch, bank = prepared.stretch(piece), prepared.features.bank(prepared.recording.sfreq)

    def wavelets() -> None:
        transform = backend.transform(stretch.bridged(), bank, 0, piece.stop)
        for batch in slices(piece.stop, backend.batch_frames):
            transform.at(samples[batch])

    stages = {
        "read": timed(piece.stop, lambda: prepared.stretch(piece).masked(samples)),
        "wavelets": timed(piece.stop, wavelets),
    }
    on_gpu = isinstance(backend, Accelerator) and backend.held_bytes() is not None
    n = min(backend.batch_frames if on_gpu else 1024, piece.stop)
    amplitudes = stretch.amplitudes(samples[:n], backend).reshape(n, -1)
    frames = backend.frames(amplitudes)
    index = backend.index(backend.asarray(prepared.training), "kl", prepared.n_bands)
    neighbors, distances = index.search(frames, prepared.k)
    affinities = backend.affinities(distances, prepared.perplexity)
    places = backend.to_host(backend.place(neighbors, affinities, prepared.layout))
    work: dict[str, Callable[[], object]] = {
        "frames": lambda: backend.frames(amplitudes),
        "exact search": lambda: index.search(frames, prepared.k),
        **({"shortlist": lambda: index.search(frames, prepared.k, 0)} if index.efforts else {}),
        "affinities": lambda: backend.affinities(distances, prepared.perplexity),
        "placement": lambda: backend.to_host(backend.place(neighbors, affinities, prepared.layout)),
        "regions": lambda: prepared.watershed.region_of(places),
    }
    stages |= {name: timed(n, step) for name, step in work.items()}

    found, values = map(
        backend.to_host, index.search(stretch.frames(answers.rows, backend), prepared.k)
    )
    kept = (answers.neighbors[:, :, None] == found[:, None, :]).any(axis=2)
    accuracy = {
        "distance_error_bits": np.abs(
            values - np.take_along_axis(answers.distances, found, 1)
        ).max(),
        "affinity_kept": (answers.affinities * kept).sum(axis=1).mean(),
    }
    return stages, {name: float(value) for name, value in accuracy.items()}, index.efforts > 0
