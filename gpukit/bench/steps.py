"""The time of each step from samples to places, and of each kernel within a step."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from gpukit.backends import Array, Backend, Bank, Layout, Transform
from gpukit.backends.accelerator import Accelerator
from gpukit.backends.threads import Outcome, one_blas_thread
from gpukit.bench.workload import SFREQ
from gpukit.signal import default_freqs
from gpukit.simulate import Planted

_K, _PERPLEXITY, _REPEATS = 200, 32, 3


def time_steps(
    backend: Backend, frames: int, channels: int, seconds: int, points: int
) -> dict[str, object]:
    """A trial: the least microseconds a frame, for `frames` frames on a map of `points`.

    The map's frames come from another recording than those that are placed on it.
    """
    known, new = (Planted(seconds, channels, seed=seed).whole()[0] for seed in (0, 1))
    bank, n = Bank(SFREQ, tuple(default_freqs(SFREQ)), True, 60.0), new.shape[1]
    rng, rows = np.random.default_rng(0), np.arange(min(frames, backend.batch_frames))
    chosen, transform = np.sort(rng.integers(n, size=points)), backend.transform(known, bank, 0, n)
    training = backend.to_host(backend.wavelet_frames(transform, chosen))
    index = backend.index(backend.asarray(training), "kl", len(bank.freqs))
    offsets = np.log(training) @ rng.standard_normal((training.shape[1], 2), np.float32)
    layout = Layout.of(25 * (offsets - offsets.mean(axis=0)) / offsets.std(axis=0))
    times: dict[str, dict[str, float]] = {}

    def keep(kind: str, name: str, each: float) -> None:
        own = times.setdefault(kind, {})
        own[name] = min(own.get(name, np.inf), 1e6 * each)

    def step(name: str, count: int, work: Callable[[], Outcome]) -> Outcome:
        clock: AbstractContextManager[dict[str, float]] = nullcontext({})
        if isinstance(backend, Accelerator):
            clock = backend.kernel_seconds()
        began = time.perf_counter()
        with one_blas_thread(), clock as kernels:
            outcome = work()
        keep("steps", name, (time.perf_counter() - began) / count)
        for kernel, taken in kernels.items():
            keep("kernels", f"{name}: {kernel}", taken / count)
        return outcome

    def transformed() -> Transform:
        made = backend.transform(new, bank, 0, n)
        made.at(rows[:1])
        return made

    def search(made: Transform, effort: int | None) -> tuple[Array, Array]:
        return index.search(backend.wavelet_frames(made, rows), _K, effort)

    for _ in range(_REPEATS):
        made = step("wavelets", n, transformed)
        near, apart = step("exact search", len(rows), partial(search, made, None))
        if index.efforts:
            step("default search", len(rows), partial(search, made, 0))
        weights = step("affinities", len(rows), partial(backend.affinities, apart, _PERPLEXITY))
        places = step("places", len(rows), partial(backend.place, near, weights, layout))
    finite = bool(np.isfinite(backend.to_host(places)).all())
    return {"passed": finite, "microseconds_a_frame": times}
