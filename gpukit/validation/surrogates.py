"""Are a map's structure and its slow time scales beyond those of noise with the same spectra?

The signal and each of its surrogates go through the same steps, each to a small map of its own.
Such a map is a stand-in for the user's.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from gpukit import dynamics
from gpukit.backends import Backend, Metric
from gpukit.backends.threads import in_parallel, one_blas_thread, slices
from gpukit.embedding import fit_map
from gpukit.embedding.whitening import STRIDE_S, Whitening
from gpukit.recording import Recording, Segment
from gpukit.regions import Grid, cut, histogram
from gpukit.signal import Features, frame_step
from gpukit.signal.kept import FADE_S, KeptSignal
from gpukit.signal.smoothing import CELL_RATE, Smoothed
from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.records import Surrogates, SurrogateTest
from gpukit.validation.verdicts import Finding, Verdict, verdict_of

Rows = NDArray[np.float32]

STATISTICS = ("structure", "memory")
_MEASURES = ("The share of variance between its regions", "The mean of its slow eigenvalues")
#: The least valid time that the test needs.
SHORTEST_S = 20.0
_MOST_POINTS = 600
_PERPLEXITY = 20
_PIXELS = 64
# A region for so many seconds. With more, sampling noise drowns the eigenvalues.
_SECONDS_A_REGION, _FEWEST_REGIONS, _MOST_REGIONS = 15, 4, 20
# From just beyond the slowest usual wavelet to a twentieth of a piece.
_SHORTEST_LAG_S, _LAGS_A_PIECE, _LAGS = 2.0, 20, 4
_SPAN_S = 120.0


def randomised(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`signal` (channels, samples) with one random phase a frequency added to all its channels.

    Every spectrum and cross-spectrum is kept (Prichard & Theiler 1994).
    """
    n = signal.shape[1]
    turns = np.exp(2j * np.pi * rng.random(n // 2 + 1)).astype(np.complex64)
    turns[[0, -1] if n % 2 == 0 else 0] = 1
    surrogate = np.empty_like(signal)
    for rows in slices(len(signal), 16):
        surrogate[rows] = fft.irfft(fft.rfft(signal[rows]) * turns, n)
    return surrogate


@dataclass(frozen=True, eq=False)
class _Held:
    """As much of a `Recording` as a `Stretch` reads."""

    signal: Rows
    sfreq: float
    bad_spans: tuple[()] = ()

    def read(self, start: int, stop: int) -> Rows:
        return self.signal[:, start:stop]


class _Steps:
    """From a signal of the kept one's shape to the statistics of its maps under `presets`."""

    def __init__(
        self, kept: KeptSignal, features: Features, presets: Sequence[str], backend: Backend
    ) -> None:
        self._features, self._presets, self._backend = features, presets, backend
        self._sfreq, self._hop = kept.sfreq, frame_step(kept.sfreq, CELL_RATE)
        rate, clear = self._sfreq / self._hop, math.ceil(2 * FADE_S * self._sfreq)
        self._pieces = [(first + clear, stop - clear) for first, stop in pairwise(kept.edges)]
        counts = [len(range(first, stop, self._hop)) for first, stop in self._pieces]
        self._cuts = np.cumsum(counts)[:-1]
        self.seconds = sum(counts) / rate
        self.regions = int(
            np.clip(self.seconds / _SECONDS_A_REGION, _FEWEST_REGIONS, _MOST_REGIONS)
        )
        longest = max(max(counts) / rate / _LAGS_A_PIECE, 1.5 * _SHORTEST_LAG_S)
        self._lags = np.ceil(np.geomspace(_SHORTEST_LAG_S, longest, _LAGS) * rate).astype(int)
        self.lags_s = self._lags / rate
        self._stride = max(round(STRIDE_S * rate), 1)

    def _spans(self, signal: Rows) -> Iterator[tuple[NDArray[np.int64], Smoothed]]:
        held = cast(Recording, _Held(signal, self._sfreq))
        for first, stop in self._pieces:
            segment = Segment(0.0, (stop - first) / self._sfreq, first, stop)
            samples = np.arange(first, stop, self._hop)
            for own in np.array_split(samples, math.ceil(segment.duration / _SPAN_S)):
                yield own, Smoothed(held, segment, own[0], own[-1] + 1, self._features)

    def __call__(self, signal: Rows) -> NDArray[np.float64]:
        """The statistics, (n_presets, 2)."""
        backend, spans, published = self._backend, [], []
        for samples, smoothed in self._spans(signal):
            smoothed.levels(samples[:1], backend)
            if "published" in self._presets:
                published.append(backend.to_host(smoothed.stretch.frames(samples, backend)))
            del smoothed.stretch
            spans.append((samples, smoothed))
        sampled = [samples[:: self._stride] for samples, _ in spans]
        levels = [s.levels(own, backend) for own, (_, s) in zip(sampled, spans, strict=True)]
        whitening = Whitening.fit(np.concatenate(levels), np.concatenate(sampled) / self._sfreq)
        robust = [smoothed.frames(samples, backend, whitening) for samples, smoothed in spans]
        # The running median would make noise as slow as states of several seconds.
        brisk = [whitening(smoothed.levels(samples, backend)) for samples, smoothed in spans]
        del spans, levels
        found = [self._measure(published, "kl")] if published else []
        return np.array([*found, self._measure(robust, "euclidean", brisk)])

    def _level(self, frames: Rows, metric: Metric) -> Rows:
        """Give all pieces one mean, in place. What differs between nights would swamp the rest."""
        mean = frames.mean(axis=0)
        for piece in np.split(frames, self._cuts):
            if metric == "kl":
                piece *= mean / piece.mean(axis=0)
                piece /= piece.sum(axis=1, keepdims=True)
            else:
                piece -= piece.mean(axis=0)
        return frames

    def _measure(
        self, parts: list[Rows], metric: Metric, brisk: list[Rows] | None = None
    ) -> tuple[float, float]:
        """Map `parts`. Memory is that of the regions in which `brisk` lie, if they are given."""
        backend, frames = self._backend, np.nan_to_num(np.concatenate(parts), nan=1e-12, copy=False)
        self._level(frames, metric)
        training = frames[:: max(self._stride, -(-len(frames) // _MOST_POINTS))].copy()
        points = fit_map(training, _PERPLEXITY, 0, backend, metric, rough=True)
        grid = Grid.around(points, _PIXELS)
        owners = cut(histogram(points, grid), grid, regions=self.regions).region_of(points)
        index = backend.index(backend.asarray(training), metric)

        def regions_of(rows: Rows) -> NDArray[np.int32]:
            return owners[backend.to_host(index.search(backend.asarray(rows), 1)[0])[:, 0]]

        labels = regions_of(frames)
        sequence = regions_of(self._level(np.concatenate(brisk), metric)) if brisk else labels
        counter = dynamics.LagCounter(int(owners.max()), self._lags)
        counter.add(sequence, np.searchsorted(self._cuts, np.arange(len(labels)), side="right"))
        slow = [dynamics.moduli(matrix)[1:] for matrix in dynamics.normalise(counter.counts)]
        # Between square roots, Euclidean distance is close to KL.
        vectors = np.sqrt(frames, out=frames) if metric == "kl" else frames
        return explained(vectors, labels), float(np.nan_to_num(slow).mean())


def explained(frames: Rows, labels: NDArray[np.integer]) -> float:
    """The share of the frames' variance that lies between the groups of `labels`."""
    centred = frames - frames.mean(axis=0)
    members = (labels == np.unique(labels)[:, None]).astype(np.float32)
    between = (np.square(members @ centred).sum(axis=1) / members.sum(axis=1)).sum()
    return float(between / max(np.square(centred).sum(dtype=np.float64), 1e-300))


def _finding(column: int, values: NDArray[np.float64], p: float, states: Verdict) -> Finding:
    """Of a statistic's `values`, on the signal and then on its surrogates."""
    low, high = values[0] - np.quantile(values[1:], [1 - LEVEL / 2, LEVEL / 2])
    finding = Finding(
        verdict=verdict_of(p <= LEVEL and states == "found", states == "not found" and p > LEVEL),
        measure=f"{_MEASURES[column]} is {values[0]:.2f}, an excess",
        effect=values[0] - values[1:].mean(), low=low, high=high, p=p,
        null="noise with the same spectra and cross-spectra", caveat="artefacts",
    )  # fmt: skip
    if finding["verdict"] == "cannot tell":
        finding["reason"] = (
            "drift or a step in gain does as much, and the states were not shown to be distinct"
            if p <= LEVEL
            else "minutes of signal show little of what lasts for minutes"
        )
    return finding


def beyond_surrogates(
    kept: KeptSignal,
    features: Features,
    preset: str,
    backend: Backend,
    *,
    count: int,
    states: Verdict,
    seed: int = 0,
    threads: int = 1,
    advance: Callable[[int], None] = lambda n: None,
) -> Surrogates | None:
    """The test against `count` surrogates; None if the `kept` signal is too short.

    The published steps can miss states that are there, so the robust ones are tried beside them.
    The p-values hold for all the statistics together. Drift within a piece beats these surrogates,
    so nothing is found unless the `states` were.
    """
    presets = list(dict.fromkeys([preset, "robust"]))
    steps = _Steps(kept, features, presets, backend)
    if steps.seconds < SHORTEST_S:
        return None

    def one(number: int) -> NDArray[np.float64]:
        signal, rng = kept.signal.copy(), np.random.default_rng([seed, number])
        # Each piece keeps its own spectra, so that what differs between nights is in the null.
        for piece in np.split(signal, kept.edges[1:-1], axis=1) if number else ():
            # The samples left over lie in the fade, which holds no frame.
            quick = piece[:, : fft.prev_fast_len(piece.shape[1])]
            quick[:] = randomised(quick, rng)
        found = steps(signal)
        advance(1)
        return found

    with one_blas_thread():
        values = np.array(in_parallel(one, range(count + 1), threads))
    null, p = values[1:], familywise(values)
    effect = (values[0] - null.mean(axis=0)) / null.std(axis=0, ddof=1).clip(1e-9)
    tests: list[SurrogateTest] = [
        {
            "preset": presets[row],
            "statistic": STATISTICS[column],
            "data": values[0, row, column],
            "surrogates": null[:, row, column],
            "effect": effect[row, column],
            "p": float(p[row, column]),
            "found": finding["verdict"] == "found",
            "verdict": finding["verdict"],
            "finding": finding,
        }
        for row, column in np.ndindex(p.shape)
        for finding in [_finding(column, values[:, row, column], float(p[row, column]), states)]
    ]
    return {
        "count": count,
        "seconds": steps.seconds,
        "channels": len(kept.signal),
        "regions": steps.regions,
        "lags_s": steps.lags_s,
        "tests": tests,
    }
