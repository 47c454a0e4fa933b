"""Every operation in plain float64 NumPy. It is slow, and the others are checked against it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import layout as descent
from gpukit.backends.bank import END_SAMPLES, Bank
from gpukit.backends.host import HostArrays
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import (
    FLOOR,
    LEAST_AMPLITUDE,
    Array,
    Curves,
    Forces,
    Least,
    Mask,
    Metric,
    OnProgress,
    Positions,
    QuickGraph,
    Rows,
    Transform,
)
from gpukit.backends.whitener import Whitener

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


Floats = NDArray[np.floating]

# Row r holds the coefficients of t**r in the four weights of a cubic B-spline.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@dataclass(frozen=True)
class KnownAmplitudes:
    """A `Transform` that holds the amplitudes of every sample from `start` on."""

    amplitudes: Floats
    start: int

    def at(
        self, positions: Positions, missing: Mask | None = None, out: Floats | None = None
    ) -> NDArray[np.floating]:
        values = self.amplitudes[positions - self.start]
        if missing is not None:
            values[missing] = np.nan
        if out is not None:
            out[...] = values
        return values if out is None else out


class _ReferenceIndex:
    efforts = 0

    def __init__(self, references: Floats, metric: Metric) -> None:
        self._references, self._metric = np.asarray(references, np.float64), metric

    def search(
        self, frames: Floats, k: int, effort: int | None = None
    ) -> tuple[NDArray[np.int32], Floats]:
        return _nearest(distances(frames, self._references, self._metric), k)


class Reference(HostArrays):
    """The `Backend` that defines the answers. Its results are float64."""

    name = "reference"
    batch_frames = 1024

    def describe(self) -> str:
        return "NumPy, float64"

    def transform(self, samples: Floats, bank: Bank, start: int, stop: int) -> KnownAmplitudes:
        window = np.asarray(samples, np.float64)[:, bank.window(samples.shape[1], start, stop)]
        n = window.shape[1]
        ends = window[:, :END_SAMPLES].mean(axis=1), window[:, -END_SAMPLES:].mean(axis=1)
        spectrum = np.fft.rfft(window - np.linspace(*ends, n, axis=1))
        bands = [
            np.abs(np.fft.ifft(spectrum * gain, n)[:, bank.margin :][:, : stop - start]).T
            for gain in bank.gains(np.fft.rfftfreq(n, 1 / bank.sfreq))
        ]
        return KnownAmplitudes(np.stack(bands, axis=2), start)

    def frames(self, features: Floats, fill: Floats | None = None) -> Floats:
        values = np.array(features, np.float64)
        absent = np.isnan(values)
        values[(np.nansum(values, axis=1, keepdims=True) == 0) & ~absent] = 1
        with np.errstate(invalid="ignore"):
            values /= np.nansum(values, axis=1, keepdims=True)
        if fill is not None:
            values = np.where(absent, fill, values * (1 - (absent * fill).sum(1, keepdims=True)))
        return np.maximum(values, FLOOR)

    def means(self, values: Floats, rows: Positions, weights: Rows) -> Floats:
        terms = np.asarray(values, np.float64)[rows] * weights[..., None]
        with np.errstate(invalid="ignore"):
            return np.nansum(terms, axis=1) / (~np.isnan(terms) * weights[..., None]).sum(axis=1)

    def levels(
        self,
        transform: Transform,
        readings: Positions,
        missing: Mask | None,
        cells: Positions,
        weights: Rows,
    ) -> Floats:
        n, each = readings.shape
        absent = None if missing is None else missing.reshape(n * each, -1)
        amplitudes = transform.at(readings.ravel(), absent).reshape(n * each, -1)
        rows = (cells[..., None] * each + np.arange(each)).reshape(len(cells), -1)
        means = self.means(amplitudes, rows, weights.repeat(each, axis=1))
        return np.log(np.maximum(means, LEAST_AMPLITUDE))

    def whiten(self, levels: Floats, whitener: Whitener) -> Floats:
        standard = np.nan_to_num((levels.astype(np.float64) - whitener.centre) / whitener.noise)
        scores, (limit, unit) = standard @ whitener.axes, whitener.outside
        left = ((standard - scores @ whitener.axes.T) ** 2).sum(axis=1)
        return np.column_stack([scores @ whitener.mixing, np.sqrt((left - limit).clip(0) / unit)])

    def medians(self, values: Floats, rows: Positions) -> Floats:
        return np.median(np.asarray(values, np.float64)[rows], axis=1)

    def divergence(self, frames: Floats, references: Floats) -> Floats:
        return distances(frames, references, "kl")

    def index(
        self, references: Floats, metric: Metric, n_bands: int = 1, threads: int = 1
    ) -> _ReferenceIndex:
        return _ReferenceIndex(references, metric)

    def graph(
        self,
        frames: Floats,
        k: int,
        metric: Metric,
        threads: int = 1,
        progress: OnProgress = None,
        quick: QuickGraph | None = None,
    ) -> tuple[NDArray[np.int32], Array]:
        pairs = distances(frames, frames, metric)
        np.fill_diagonal(pairs, np.inf)
        return _nearest(pairs, k)

    def affinities(self, distances: Floats, perplexity: float) -> Floats:
        squares = np.asarray(distances, np.float64) ** 2
        squares -= squares.min(axis=1, keepdims=True)
        squares /= np.maximum(squares.max(axis=1, keepdims=True), 1e-300)
        # Bisection on log β, for a fixed number of steps: tied distances have no solution.
        log_beta = np.full((len(squares), 1), 20.0)
        for halving in range(50):
            energy = np.exp(log_beta) * squares
            weights = np.exp(-energy)
            total = weights.sum(axis=1, keepdims=True)
            entropy = np.log(total) + (weights * energy).sum(axis=1, keepdims=True) / total
            log_beta += np.where(entropy > np.log(perplexity), 20, -20) / 2**halving
        return weights / total

    def forces(self, affinities: "csr_matrix", threads: int = 1, angle: float = 0.0) -> Forces:
        return lambda places: force_sums(places, affinities, np.arange(len(places)))

    def add_moduli(self, phasors: Floats, sums: Floats) -> None:
        real, imaginary = np.split(phasors.astype(np.float64), 2, axis=1)
        z, (i, j) = real + 1j * imaginary, np.triu_indices(real.shape[1], 1)
        sums += np.abs(z @ z.conj().transpose(0, 2, 1))[:, i, j]

    def least_squares(self, lagged: Iterable[Curves], mirror: bool, out: Least) -> None:
        least, lags, signs = out
        least[...] = np.inf
        for lag, (early, late) in enumerate(lagged):
            i, j = np.triu_indices(early.shape[2], 1)
            for a, b, signed_lag in (i, j, lag), (j, i, -lag):
                for sign in (1, -1) if mirror else (1,):
                    squares = ((early[..., a] - sign * late[..., b]) ** 2).sum(axis=1)
                    better = squares < least * (1 - 1e-9)
                    least[better], lags[better], signs[better] = squares[better], signed_lag, sign

    def place(self, neighbors: NDArray[np.integer], affinities: Floats, layout: Layout) -> Floats:
        places = np.empty((len(neighbors), 2))
        for row, (indices, weights) in enumerate(zip(neighbors, affinities, strict=True)):
            near = layout.points[indices].astype(np.float64)
            places[row], lowest = near[0], np.inf
            for start in (weights @ near, near[0]):
                end, cost = descend(start, near, weights, layout)
                if cost < lowest and (near.min(0) <= end).all() and (end <= near.max(0)).all():
                    places[row], lowest = end, cost
        return places


def distances(frames: Floats, references: Floats, metric: Metric) -> Floats:
    """The distance from every frame to every reference."""
    from scipy.spatial.distance import cdist

    p, q = np.asarray(frames, np.float64), np.asarray(references, np.float64)
    if metric == "euclidean":
        return cdist(p, q)
    return np.maximum((p * np.log2(p)).sum(axis=1, keepdims=True) - p @ np.log2(q).T, 0)


def force_sums(places: Floats, affinities: "csr_matrix", rows: NDArray[np.int64]) -> Floats:
    """Those `rows` of the sums that `Backend.forces` describes."""
    offsets = np.asarray(places, np.float64)[rows, None] - places
    closeness = 1 / (1 + (offsets**2).sum(axis=2))
    closeness[np.arange(len(rows)), rows] = 0
    weights = affinities[rows].toarray() * closeness, closeness**2
    pull, push = (np.einsum("ij,ijk->ik", weight, offsets) for weight in weights)
    return np.column_stack([pull, push, closeness.sum(axis=1)])


def descend(start: Floats, near: Floats, weights: Floats, layout: Layout) -> tuple[Floats, float]:
    """A minimum of the cost of re-embedding and its value, by Newton's method in a trust region."""
    place, radius = start, descent.FIRST_RADIUS
    cost, slope, curvature = _cost(place, near, weights, layout)
    for _ in range(descent.DESCENT_STEPS):
        # Shifted so that no eigenvalue is under |slope| / radius, the step stays in the radius.
        least = max(np.hypot(*slope) / radius, descent.LEAST_CURVATURE)
        shift = max(least - np.linalg.eigvalsh(curvature)[0], 0)
        step = -np.linalg.solve(curvature + shift * np.eye(2), slope)
        length = float(np.hypot(*step))
        if length < descent.LAST_STEP:
            return place + step, cost
        trial = _cost(place + step, near, weights, layout)
        if trial[0] < cost or (length < descent.TRUSTED_STEP and trial[0] < np.inf):
            place, (cost, slope, curvature) = place + step, trial
            radius = min(2 * radius, descent.WIDEST_RADIUS)
        else:
            radius = length / 4
    return place, cost


def _cost(
    place: Floats, near: Floats, weights: Floats, layout: Layout
) -> tuple[float, Floats, Floats]:
    """The cost of re-embedding with its gradient and Hessian. Off the table it is infinite."""
    cell, within = np.divmod((place - layout.low) / layout.step, 1)
    if not ((cell >= 1) & (cell < np.array(layout.field.shape) - 2)).all():
        return np.inf, np.zeros(2), np.eye(2)
    i, j = cell.astype(int)
    along_x, along_y = (
        np.array([[1, t, t**2, t**3], [0, 1, 2 * t, 3 * t**2], [0, 0, 2, 6 * t]])
        @ _SPLINE
        / layout.step ** np.arange(3)[:, None]
        for t in within
    )
    # Entry [a, b] is the field's a-th derivative in x and b-th in y.
    field = along_x @ layout.field[i - 1 : i + 3, j - 1 : j + 3] @ along_y.T

    offsets = place - near
    denominator = 1 + (offsets**2).sum(axis=1)
    pull = 2 * weights / denominator
    cost = field[0, 0] + weights @ np.log(denominator)
    slope = np.array([field[1, 0], field[0, 1]]) + pull @ offsets
    curvature = np.array([[field[2, 0], field[1, 1]], [field[1, 1], field[0, 2]]])
    curvature += pull.sum() * np.eye(2) - (2 * pull / denominator * offsets.T) @ offsets
    return float(cost), slope, curvature


def _nearest(pairs: Floats, k: int) -> tuple[NDArray[np.int32], Floats]:
    order = np.argsort(pairs, axis=1, kind="stable")[:, :k]
    return order.astype(np.int32), np.take_along_axis(pairs, order, axis=1)
