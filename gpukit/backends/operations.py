"""Each operation's error against the float64 reference, on seeded inputs of any size.

The reference is slow, so it is asked about a sample of the rows, with the first and the last.
A NaN in a result gives an error of NaN, which passes no limit.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.accelerator import Accelerator
from gpukit.backends.bank import Bank
from gpukit.backends.layout import Layout
from gpukit.backends.protocol import Array, Backend, Metric, Rows
from gpukit.backends.reference import KnownAmplitudes, Reference, distances, force_sums
from gpukit.backends.threads import slices
from gpukit.backends.whitener import Whitener

#: The arguments of an operation's measure, after the back end.
Size = Mapping[str, int | str]

_REFERENCE = Reference()
_SAMPLED_ROWS = 41
_STATES = 5


def clustered_frames(n: int, n_features: int, seed: int = 0) -> Rows:
    """Frames (n, n_features) around a few states that do not depend on `seed`."""
    states = np.random.default_rng(n_features).normal(0, 1, (_STATES, n_features))
    states = (states + np.linspace(2, -2, n_features)).astype(np.float32)
    rng, table = np.random.default_rng(seed), np.empty((n, n_features), np.float32)
    for piece in slices(n, 1024):
        noise = rng.standard_normal(table[piece].shape, np.float32)
        values = np.exp(states[rng.integers(_STATES, size=len(noise))] + noise / 2)
        table[piece] = values / values.sum(axis=1, keepdims=True)
    return table


def _sliding(n: int, width: int) -> Rows:
    """Positive rows (n, width) that all differ, in the memory of one row and one column."""
    values = np.random.default_rng(0).lognormal(0, 1, n + width - 1).astype(np.float32)
    return sliding_window_view(values, width)


def _sample(n: int, most: int = _SAMPLED_ROWS) -> NDArray[np.int64]:
    return np.linspace(0, n - 1, min(n, most)).astype(np.int64)


def _gap(found: ArrayLike, expected: ArrayLike) -> float:
    return float(np.abs(np.subtract(found, expected)).max(initial=0))


def _gap_but_nan(found: NDArray[np.floating], expected: NDArray[np.floating]) -> float:
    """As `_gap`, where both may have a NaN in the same place."""
    compared = ~(np.isnan(found) & np.isnan(expected))
    return _gap(found[compared], expected[compared])


def _windows(n: int, count: int) -> tuple[NDArray[np.int64], Rows]:
    """The `count` rows from each of `n` on, and weights of which a few are zero."""
    weights = np.random.default_rng(0).uniform(-0.1, 1, (n, count)).clip(0).astype(np.float32)
    return (np.arange(n)[:, None] + np.arange(count)) % n, weights


def _signal(channels: int, samples: int, bands: int) -> tuple[Rows, Bank]:
    noise = np.random.default_rng(0).standard_normal((channels, samples), np.float32)
    freqs = tuple(np.geomspace(100, 4 if bands < 25 else 0.4, bands)[::-1].tolist())
    return noise.cumsum(axis=1) + 5 * noise, Bank(200.0, freqs, highpass=True, line_freq=50.0)


def _lacks(backend: Backend, dtype: str) -> bool:
    """Whether the back end leaves products of this type to the host, as Apple's GPUs must."""
    return isinstance(backend, Accelerator) and not backend.peaks[np.dtype(dtype).itemsize]


def copies(backend: Backend, rows: int, columns: int) -> float:
    table, chosen = _sliding(rows, columns), _sample(rows)
    held = backend.asarray(table)
    column, some = backend.to_host(held[:, -1]), backend.to_host(held, chosen)
    return _gap(np.append(column, some), np.append(table[:, -1], table[chosen]))


def wavelets(backend: Backend, channels: int, samples: int, bands: int) -> float:
    """Over the greatest amplitude. Of a long signal, the end is compared."""
    signal, bank = _signal(channels, samples, bands)
    amplitudes = backend.transform(signal, bank, 0, samples).at(np.arange(samples))
    first, some = max(samples - 30_000, 0), _sample(channels, 3)
    times = first + _sample(samples - first, 2000)
    expected = _REFERENCE.transform(signal[some], bank, first, samples).at(times)
    found = backend.to_host(amplitudes, times)[:, some]
    return _gap(found, expected) / max(float(expected.max()), 1e-3)


def wavelet_frames(backend: Backend, channels: int, samples: int, bands: int) -> float:
    """Against the back end's own amplitudes, and a search of them against one of their copy."""
    signal, bank = _signal(channels, samples, bands)
    transform, times = backend.transform(signal, bank, 0, samples), np.arange(samples)
    missing = np.random.default_rng(1).random((samples, channels)) < 0.1
    fill, rows = clustered_frames(1, channels * bands)[0], _sample(samples)
    amplitudes = backend.to_host(transform.at(times[rows], missing[rows]))
    expected = _REFERENCE.frames(amplitudes.reshape(len(rows), -1), fill)
    made = partial(backend.wavelet_frames, transform, times, missing, fill)
    held = backend.asarray(made())
    errors = [_gap(backend.to_host(held, rows) / expected, 1)]
    index = backend.index(backend.asarray(expected), "kl")
    if isinstance(backend, Accelerator) and index.efforts:
        both = (index.search(given, len(rows), 0)[1] for given in (made(), held))
        errors.append(_gap(*(backend.to_host(found, rows) for found in both)))
    return float(np.max(errors))


def frames(backend: Backend, frames: int, features: int) -> float:
    table, rows = _sliding(frames, features), _sample(frames)
    found = backend.to_host(backend.frames(backend.asarray(table)), rows)
    return _gap(found / _REFERENCE.frames(table[rows]), 1)


def means(backend: Backend, rows: int, features: int, count: int) -> float:
    """Over the greatest value. Some values are NaN, and so is all of the first column."""
    table, some = _sliding(rows, features).copy(), _sample(rows)
    table[table < 0.3] = table[:, 0] = np.nan
    chosen, weights = _windows(rows, count)
    found = backend.to_host(backend.means(backend.asarray(table), chosen, weights), some)
    expected = _REFERENCE.means(table, chosen[some], weights[some])
    return _gap_but_nan(found, expected) / float(np.nanmax(table, initial=1))


def levels(backend: Backend, channels: int, cells: int, bands: int) -> float:
    """Against the back end's own amplitudes: whole, and with readings and a channel missing."""
    readings = 2 * np.arange(5 * cells).reshape(cells, 5)
    signal, bank = _signal(channels, 10 * cells, bands)
    transform, some, errors = backend.transform(signal, bank, 0, 10 * cells), _sample(cells), []
    amplitudes = backend.to_host(transform.at(readings.ravel()))
    gaps = np.random.default_rng(1).random((cells, 5, channels)) < 0.2 / channels
    gaps[cells // 3 :, :, -1] = True
    chosen, weights = _windows(cells, 11)
    for missing in (None, gaps):
        found = backend.to_host(backend.levels(transform, readings, missing, chosen, weights), some)
        given = KnownAmplitudes(amplitudes, 0), readings // 2, missing, chosen[some], weights[some]
        errors.append(_gap_but_nan(found, _REFERENCE.levels(*given)))
    return float(np.max(errors))


def whitening(backend: Backend, rows: int, features: int, components: int) -> float:
    """Over the greatest coordinate. The last is squared, since a root magnifies errors near 0."""
    rng, table, some = np.random.default_rng(0), np.log(_sliding(rows, features)), _sample(rows)
    table[1::3, ::4] = np.nan
    axes = np.linalg.qr(rng.normal(size=(features, components)))[0]
    mixing, (centre, noise) = rng.normal(size=(components,) * 2), rng.uniform(0.5, 1, (2, features))
    tables = centre, noise, axes, mixing, np.array([2.5, 0.5]) * features
    whitener = Whitener(*(one.astype(np.float32) for one in tables))
    found = backend.to_host(backend.whiten(backend.asarray(table), whitener), some)
    expected = _REFERENCE.whiten(table[some], whitener)
    found[:, -1], expected[:, -1] = found[:, -1] ** 2, expected[:, -1] ** 2
    return _gap(found, expected) / max(float(np.abs(expected).max()), 1)


def medians(backend: Backend, rows: int, features: int, count: int) -> float:
    """Of values of either sign, with ties."""
    table, chosen = np.log(_sliding(rows, features)).round(1), _windows(rows, count)[0]
    found = backend.to_host(backend.medians(backend.asarray(table), chosen))
    return _gap(found, _REFERENCE.medians(table, chosen))


def divergence(backend: Backend, frames: int, references: int, features: int) -> float:
    queries, table = clustered_frames(frames, features), clustered_frames(references, features, 1)
    matrix, rows = backend.divergence(*map(backend.asarray, (queries, table))), _sample(frames)
    return _gap(backend.to_host(matrix, rows), distances(queries[rows], table, "kl"))


def neighbors(
    backend: Backend,
    frames: int,
    references: int,
    features: int,
    k: int,
    metric: Metric = "kl",
    effort: int | None = None,
) -> float | None:
    """The greater error of the distances given, and of the true ones of the neighbours given."""
    if effort is not None and not isinstance(backend, Accelerator):
        return None  # The CPU's shortlists need frames that follow each other, as in a whole job.
    queries, table = clustered_frames(frames, features), clustered_frames(references, features, 1)
    index, rows = backend.index(backend.asarray(table), metric), _sample(frames)
    if effort is not None and not index.efforts:
        return None
    found = index.search(backend.asarray(queries), k, effort)
    chosen, values = (backend.to_host(array, rows) for array in found)
    pairs = distances(queries[rows], table, metric)
    true = np.take_along_axis(pairs, np.clip(chosen, 0, references - 1), axis=1)
    return _gap([values, true], np.sort(pairs, axis=1)[:, :k])


def own_neighbors(backend: Backend, references: int, features: int) -> float:
    """For more references than the CPU could search: each must be its own nearest, at 0."""
    table, rows = _sliding(references, features), _sample(references)
    index = backend.index(backend.frames(backend.asarray(table)), "kl")
    queries, errors = backend.frames(backend.asarray(table[rows])), []
    for effort in [None, *range(index.efforts)]:
        chosen, values = map(backend.to_host, index.search(queries, 1, effort))
        errors += [_gap(chosen[:, 0], rows), _gap(values, 0)]
    return float(np.max(errors))


def affinities(backend: Backend, frames: int, k: int) -> float:
    values, rows, perplexity = _sliding(frames, k), _sample(frames), max(k / 6.25, 0.5)
    found = backend.to_host(backend.affinities(backend.asarray(values), perplexity), rows)
    return _gap(found, _REFERENCE.affinities(values[rows], perplexity))


def places(backend: Backend, frames: int, points: int, k: int) -> float:
    """The distance that nine frames in ten are within: rounding may tip one into another basin."""
    rng, turns, rows = np.random.default_rng(0), np.linspace(1, 12, points), _sample(frames)
    layout = Layout.of((turns * [np.cos(turns), np.sin(turns)] + rng.normal(size=(2, 1))).T)
    # Only a search puts indices on a device.
    index = backend.index(backend.asarray(layout.points), "euclidean")
    near: Array = index.search(backend.asarray(rng.normal(0, 6, (frames, 2))), k)[0]
    chosen = backend.to_host(near)
    if not ((chosen >= 0) & (chosen < points)).all():
        return np.nan
    weights = rng.dirichlet(np.full(k, 0.2), frames)
    found = backend.to_host(backend.place(near, backend.asarray(weights), layout), rows)
    apart = found - _REFERENCE.place(chosen[rows], weights[rows], layout)
    return float(np.quantile(np.hypot(*apart.T), 0.9))


def forces(backend: Backend, points: int) -> float:
    """Over the greatest of each sum."""
    from scipy.sparse import csr_matrix

    rng, links, rows = np.random.default_rng(0), min(points, 67), _sample(points)
    ends = rng.integers(points, size=points * links, dtype=np.int32)
    joint = csr_matrix((rng.random(len(ends)), ends, np.arange(points + 1) * links), (points,) * 2)
    spots = rng.normal(0, 8, (points, 2)).astype(np.float32)
    # Left to choose, a card would give a small map to the host.
    found = getattr(backend, "device_forces", backend.forces)(joint)(spots)[rows]
    expected = force_sums(spots, joint, rows)
    return _gap((found - expected) / np.abs(expected).max(axis=0).clip(1e-3), 0)


def products(backend: Backend, batch: int, rows: int, length: int, dtype: str) -> float | None:
    """In roundings of `dtype`, at the size of the largest product."""
    if _lacks(backend, dtype):
        return None
    first, second = np.random.default_rng(0).normal(size=(2, batch, rows, length)).astype(dtype)
    some = _sample(rows)
    expected = first[:, some].astype(np.float64) @ second.transpose(0, 2, 1)
    gap = _gap(backend.products(first, second)[:, some], expected)
    return gap / float(np.finfo(dtype).eps * np.abs(expected).max())


def phase_moduli(
    backend: Backend, batch: int, channels: int, trials: int, dtype: str
) -> float | None:
    """In roundings of `dtype`, at the size of a full locking."""
    if _lacks(backend, dtype):
        return None
    phases = np.random.default_rng(0).uniform(-2, 2, (batch, channels, trials))
    phasors = np.concatenate([np.cos(phases), np.sin(phases)], axis=1).astype(dtype)
    shape, rows = (batch, channels * (channels - 1) // 2), _sample(batch)
    found, expected = np.ones(shape, dtype), np.ones((len(rows), shape[1]))
    backend.add_moduli(phasors, found)
    _REFERENCE.add_moduli(phasors[rows], expected)
    return _gap(found[rows], expected) / float(np.finfo(dtype).eps * trials)


def curve_distances(
    backend: Backend, batch: int, channels: int, length: int, lags: int
) -> float | None:
    """Over each distance. The last channel nearly mirrors the first, and a wrong lag counts 1."""
    if _lacks(backend, "float64"):
        return None
    curves = np.random.default_rng(0).normal(size=(batch, length + lags, channels))
    curves[..., -1] = 1e-6 * curves[..., -1] - curves[..., 0]

    def least(backend: Backend, curves: NDArray[np.float64]) -> list[NDArray[np.number]]:
        shape = len(curves), channels * (channels - 1) // 2
        out = np.zeros(shape), np.zeros(shape, np.int32), np.zeros(shape, np.int8)
        moved = [np.ascontiguousarray(curves[:, lag : lag + length]) for lag in range(lags)]
        backend.least_squares(((moved[0], late) for late in moved), True, out)
        return list(out)

    rows = _sample(batch, 3)
    found, expected = least(backend, curves), least(_REFERENCE, curves[rows])
    relative = _gap(found[0][rows] / expected[0], 1)
    return relative + _gap([found[1][rows], found[2][rows]], expected[1:])


#: What measures each operation's error, and the most that rounding explains.
OPERATIONS: dict[str, tuple[Callable[..., float | None], float]] = {
    "copies": (copies, 0),
    "wavelets": (wavelets, 2e-4),
    "wavelet frames": (wavelet_frames, 2e-5),
    "frames": (frames, 1e-5),
    "means": (means, 1e-6),
    "levels": (levels, 1e-5),
    "whitening": (whitening, 2e-5),
    "medians": (medians, 0),
    "divergence": (divergence, 5e-5),
    "euclidean neighbours": (partial(neighbors, metric="euclidean"), 2e-5),
    "kl neighbours": (neighbors, 2e-5),
    "default search": (partial(neighbors, effort=0), 2e-3),
    "own neighbours": (own_neighbors, 2e-5),
    "affinities": (affinities, 1e-4),
    "places": (places, 1e-2),
    "t-SNE forces": (forces, 1e-4),
    "products": (products, 50),
    "phase moduli": (phase_moduli, 50),
    "curve distances": (curve_distances, 1e-8),
}
