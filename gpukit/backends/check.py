"""A small problem that a device must get right before it is trusted with a real one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.bank import Bank
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import Backend, Metric
from gpukit.backends.reference import Reference, distances
from gpukit.errors import InputError

_BANK = Bank(200.0, (4.0, 8.0, 15.0, 30.0, 60.0, 100.0), highpass=True, line_freq=50.0)
_SAMPLES, _CHANNELS, _FRAMES, _K = 1201, 11, 41, 200


class Mismatch(InputError):
    """A device whose answers differ from the CPU's."""


@dataclass(frozen=True)
class Finding:
    """One operation's error against float64 on the CPU, and the most that rounding explains."""

    operation: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit

    def __str__(self) -> str:
        return f"{self.operation} {self.error:.1e} (limit {self.limit:.0e})"


def require_agreement(backend: Backend) -> None:
    """Raise `Mismatch` unless `backend` passes `compare`."""
    if failed := [str(finding) for finding in compare(backend) if not finding.passed]:
        raise Mismatch(
            f"The {backend.name} back end gives wrong answers on {backend.describe()}, so nothing "
            f"was run. It differs from the CPU in: {'; '.join(failed)}. Please report this message "
            "with the output of `gpukit doctor`, and use `--backend cpu` meanwhile."
        )


def compare(backend: Backend) -> list[Finding]:
    """Every operation against the reference. Each has true inputs, so a fault shows only once."""
    cpu, rng = Reference(), np.random.default_rng(0)
    put, get = backend.asarray, backend.to_host
    noise = rng.normal(size=(_CHANNELS, _SAMPLES))
    signal, times = (noise.cumsum(axis=1) + 5 * noise).astype(np.float32), np.arange(_SAMPLES)
    amplitudes = cpu.transform(signal, _BANK, 0, _SAMPLES).at(times)
    found = get(backend.transform(signal, _BANK, 0, _SAMPLES).at(times))
    findings = [Finding("wavelets", _gap(found, amplitudes) / float(amplitudes.max()), 2e-4)]

    features = amplitudes.reshape(_SAMPLES, -1).astype(np.float32)
    table = cpu.frames(features).astype(np.float32)
    rows = np.linspace(0, _SAMPLES - 1, _FRAMES).astype(int)
    frames, references = table[rows], np.delete(table, rows, axis=0)
    findings.append(Finding("frames", _gap(get(backend.frames(put(features[rows]))), frames), 1e-6))
    found = get(backend.divergence(put(frames), put(references)))
    findings.append(Finding("divergence", _gap(found, cpu.divergence(frames, references)), 2e-5))

    metrics: tuple[Metric, ...] = "euclidean", "kl"
    for metric in metrics:
        pairs = distances(frames, references, metric)
        neighbors = np.argsort(pairs, axis=1)[:, :_K].astype(np.int32)
        nearest = np.take_along_axis(pairs, neighbors, axis=1)
        chosen, values = map(get, backend.index(put(references), metric).search(put(frames), _K))
        true = np.take_along_axis(pairs, np.clip(chosen, 0, len(references) - 1), axis=1)
        error = _gap(np.stack([values, true]), nearest)
        findings.append(Finding(f"{metric} neighbours", error, 2e-5))

    weights = cpu.affinities(nearest, 32)
    found = get(backend.affinities(put(nearest), 32))
    findings.append(Finding("affinities", _gap(found, weights), 1e-4))

    # Only a search puts indices on a device. One among places on a spiral is sure to be in range.
    turns = np.linspace(1, 12, len(references))
    layout = Layout.of((turns * [np.cos(turns), np.sin(turns)] + rng.normal(size=(2, 1))).T)
    points = put(layout.points)
    near = backend.index(points, "euclidean").search(put(rng.normal(0, 6, (_FRAMES, 2))), _K)[0]
    if all(finding.passed for finding in findings):
        places = get(backend.place(near, put(weights), layout))
        apart = np.hypot(*(places - cpu.place(get(near), weights, layout)).T)
        # Rounding may tip the odd frame into another minimum.
        findings.append(Finding("places", float(np.quantile(apart, 0.9)), 1e-2))

    grid = layout.points, (-10.0, -10.0), 0.7, 31
    findings.append(Finding("density", _gap(backend.histogram(*grid), cpu.histogram(*grid)), 0))
    first, second = rng.integers(0, 8, (2, 1001))
    counts = backend.count_pairs(first, second, 7), cpu.count_pairs(first, second, 7)
    return [*findings, Finding("transitions", _gap(*counts), 0)]


def _gap(found: NDArray[np.number], expected: NDArray[np.number]) -> float:
    """The largest difference. A NaN is kept, and passes no limit."""
    return float(np.abs(found - expected).max())
