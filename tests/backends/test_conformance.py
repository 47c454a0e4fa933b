"""Every back end against the float64 reference.

Tolerances are those of float32: about 1e-7 of the largest term in a sum, times a few dozen for
the length of the sum. A logarithm of a frame's feature is up to 40, so distances get 1e-5 bits.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpukit.backends import Bank, Layout
from gpukit.backends.check import examine
from gpukit.backends.protocol import FLOOR
from gpukit.backends.reference import distances
from gpukit.backends.sizes import AWKWARD
from tests.backends import problems
from tests.backends.problems import REFERENCE, assert_exact_search, assert_nearest

BANK = Bank(100.0, (4.0, 9.0, 20.0, 35.0, 50.0))
FILTERED = Bank(250.0, (6.0, 50.0, 110.0), highpass=True, line_freq=50.0)


def assert_amplitudes(found, expected):
    """Within 2e-4 of each band's peak, which leaves room for working at a band's own rate."""
    assert (found.shape, found.dtype) == (expected.shape, np.float32)
    peak = np.nanmax(expected, axis=(0, 1)) + 1e-3
    # An empty band holds only what leaks from the others.
    peak = np.maximum(peak, 0.1 * peak.max())
    assert_allclose(found / peak, expected / peak, rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    ("bank", "n_channels", "n_samples", "start", "stop"),
    [
        (BANK, 1, 1, 0, 1),
        (BANK, 1, 3, 0, 3),
        (BANK, 2, 101, 0, 101),
        (BANK, 7, 1801, 600, 633),
        (FILTERED, 2, 1500, 1243, 1500),
        (Bank(100.0, (10.0,)), 3, 257, 0, 257),
        (Bank(8000.0, (40.0, 250.0), highpass=True), 2, 9001, 4000, 4301),
    ],
)
def test_amplitudes(backend, bank, n_channels, n_samples, start, stop):
    samples = problems.signal(n_channels, n_samples)
    positions = np.arange(start, stop)
    found = backend.transform(samples, bank, start, stop).at(positions)
    expected = REFERENCE.transform(samples, bank, start, stop).at(positions)
    assert_amplitudes(backend.to_host(found), expected)


def test_amplitudes_at_scattered_positions_with_missing_channels(backend):
    samples, positions = problems.signal(3, 700), np.array([50, 51, 52, 97, 300, 301, 649])
    missing = np.random.default_rng(1).random((3, len(positions))).T < 0.3
    transform = backend.transform(backend.asarray(samples), BANK, 50, 650)
    whole = backend.empty((9, 3, 5))
    transform.at(positions, missing, out=whole[2:])
    transform.at(positions[:2], out=whole[:2])
    expected = REFERENCE.transform(samples, BANK, 50, 650)
    assert_amplitudes(
        backend.to_host(whole),
        np.concatenate([expected.at(positions[:2]), expected.at(positions, missing)]),
    )
    assert tuple(transform.at(positions[:0]).shape) == (0, 3, 5)


@pytest.mark.parametrize("view", [np.s_[::2], np.s_[:, ::2], np.s_[::-1, ::-1], np.s_[:, 5:-5]])
def test_amplitudes_of_strided_read_only_samples(backend, view):
    samples, positions = np.asfortranarray(problems.signal(3, 200))[view], np.arange(0, 90, 7)
    samples.flags.writeable = False
    assert_amplitudes(
        backend.to_host(backend.transform(samples, BANK, 0, 90).at(positions)),
        REFERENCE.transform(samples, BANK, 0, 90).at(positions),
    )


def test_amplitudes_past_two_to_the_31_samples(backend, tmp_path):
    """The file is sparse: only its last pages exist."""
    n, tail = 2**31 + 5000, problems.signal(1, 2000)
    samples = np.memmap(tmp_path / "long", np.float32, "w+", shape=(1, n))
    samples[:, -2000:] = tail
    positions = np.arange(1900, 2000)
    found = backend.transform(samples, BANK, n - 100, n).at(positions + n - 2000)
    assert_amplitudes(
        backend.to_host(found), REFERENCE.transform(tail, BANK, 1900, 2000).at(positions)
    )


@pytest.mark.parametrize("n_features", [1, 2, 31, 257, 2600])
@pytest.mark.parametrize("filled", [False, True])
def test_frames(backend, n_features, filled):
    rng = np.random.default_rng(2)
    features = rng.lognormal(0, 3, (7, n_features)).astype(np.float32)
    features[1] = 0
    features[2, ::2] = 0
    features[3, ::3] = np.nan
    features[4] = np.nan
    features[5] = np.where(np.arange(n_features) % 2, np.nan, 0)
    fill = problems.frames(1, n_features)[0] if filled else None
    given = backend.asarray(features.copy())
    found = backend.to_host(backend.frames(given, fill))
    assert found.dtype == np.float32
    assert_allclose(found, REFERENCE.frames(features, fill), rtol=1e-5)
    assert np.nanmin(found) >= np.float32(FLOOR)
    assert_array_equal(backend.to_host(given), features)


@pytest.mark.parametrize("size", [1e-30, 1e37])
def test_frames_of_extreme_size(backend, size):
    features = (size * np.random.default_rng(3).uniform(1, 2, (2, 101))).astype(np.float32)
    found = backend.to_host(backend.frames(backend.asarray(features)))
    assert_allclose(found, REFERENCE.frames(features), rtol=1e-5)


@pytest.mark.parametrize(
    ("n", "n_references", "n_features"), [(1, 1, 1), (1, 3, 2), (13, 37, 33), (3, 5, 2600)]
)
def test_divergence(backend, n, n_references, n_features):
    references = problems.frames(n_references, n_features, 1)
    references[0, 1::2] = FLOOR
    references = REFERENCE.frames(references).astype(np.float32)
    queries = np.concatenate([problems.frames(n, n_features), references[:2]])
    found = backend.to_host(backend.divergence(*map(backend.asarray, (queries, references))))
    assert found.dtype == np.float32
    assert found.min() >= 0
    assert_allclose(found, REFERENCE.divergence(queries, references), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
@pytest.mark.parametrize(
    ("n", "n_references", "n_features", "k"),
    [
        (1, 1, 1, 1),
        (2, 2, 2, 2),
        (5, 37, 7, 1),
        (3, 37, 129, 37),
        (3, 257, 33, 200),
        (3, 1025, 13, 200),
        (2, 2311, 8, 31),
        (1, 1031, 5, 512),
        (2, 521, 9, 513),
        (1, 1031, 5, 1031),
        (2, 41, 2600, 7),
    ],
)
def test_search(backend, metric, n, n_references, n_features, k):
    references = problems.frames(n_references, n_features, 1)
    assert_exact_search(backend, problems.frames(n, n_features), references, k, metric)


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_search_finds_a_reference_at_no_distance_from_itself(backend, metric):
    references = problems.frames(67, 50)
    indices, values = problems.search(backend, references[[0, 31, 66]], references, 3, metric)
    assert indices[:, 0].tolist() == [0, 31, 66]
    assert_allclose(values[:, 0], 0, atol=5e-6)


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
@pytest.mark.parametrize("distinct", [1, 3])
def test_search_among_ties(backend, metric, distinct):
    references = np.tile(problems.frames(distinct, 6), (1400 // distinct, 1))
    queries = np.concatenate([references[:1], problems.frames(1, 6, 1)])
    assert_exact_search(backend, queries, references, 20, metric)


def test_search_separates_neighbours_that_half_precision_cannot(backend):
    """Hundreds of references lie within the rounding of a 16-bit product of each other."""
    references = problems.frames(1500, 24, 1, noise=0.01)
    assert_exact_search(backend, problems.frames(3, 24, noise=0.01), references, 20, atol=4e-6)


def test_search_among_references_that_come_ever_nearer(backend):
    query, references = problems.frames(1, 10), problems.frames(2500, 10, 1)
    order = np.argsort(-distances(query, references, "kl")[0])
    assert_exact_search(backend, query, references[order], 50)


def test_search_among_frames_full_of_zeros(backend):
    counts = np.random.default_rng(4).poisson(0.3, (304, 40))
    frames = REFERENCE.frames(counts).astype(np.float32)
    assert_exact_search(backend, frames[:4], frames[4:], 30, atol=2e-5)


@pytest.mark.parametrize(("offset", "spread"), [(1e4, 1.0), (0.0, 1e7), (0.0, 1e-7)])
def test_euclidean_search_at_any_scale(backend, offset, spread):
    table = (offset + spread * np.random.default_rng(5).normal(size=(303, 11))).astype(np.float32)
    assert_exact_search(backend, table[:3], table[3:], 10, "euclidean", atol=1e-5 * spread)


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
@pytest.mark.parametrize(("n", "k"), [(2, 1), (17, 16), (23, 3)])
def test_graph_leaves_each_frame_out_even_among_its_copies(backend, metric, n, k):
    frames = problems.frames(n, 9)
    frames[n // 2 :] = frames[-1]
    pairs = distances(frames, frames, metric)
    np.fill_diagonal(pairs, np.inf)
    assert_nearest(backend.graph(frames, k, metric), pairs, k)


def test_euclidean_graph_keeps_the_digits_of_near_frames(backend):
    rng = np.random.default_rng(6)
    frames = (rng.normal(0, 1e-3, (3, 8, 9)) + rng.normal(0, 10, (3, 1, 9))).astype(np.float32)
    frames = frames.reshape(24, 9)
    pairs = distances(frames, frames, "euclidean")
    np.fill_diagonal(pairs, np.inf)
    assert_nearest(backend.graph(frames, 7, "euclidean"), pairs, 7)


@pytest.mark.parametrize(
    ("n", "k", "perplexity"), [(1, 1, 0.3), (3, 2, 1.5), (5, 33, 10), (9, 200, 32), (2, 601, 100)]
)
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_affinities(backend, n, k, perplexity, size):
    values = (size * np.random.default_rng(6).uniform(0.2, 0.5, (n, k))).astype(np.float32)
    found = backend.to_host(backend.affinities(backend.asarray(values), perplexity))
    assert found.dtype == np.float32
    assert_allclose(found, REFERENCE.affinities(values, perplexity), rtol=2e-3, atol=2e-5)
    assert_allclose(found.sum(axis=1), 1, atol=1e-5)


def test_affinities_of_tied_distances(backend):
    values = np.zeros((4, 50), np.float32)
    values[1] = 0.7
    values[2, 20:] = 0.3
    values[3] = np.repeat([0.1, 0.2, 0.3, 0.4, 0.5], 10) * (np.arange(50) > 1)
    found = backend.to_host(backend.affinities(backend.asarray(values), 8))
    assert_allclose(found, REFERENCE.affinities(values, 8), rtol=2e-3, atol=2e-5)


def places_both_ways(backend, n, n_points, k):
    points = problems.islands(n_points)
    rng = np.random.default_rng(7)
    # A third dimension, unseen on the map, gives some frames neighbours in two clumps.
    table = np.column_stack([points, rng.normal(0, 6, n_points)]).astype(np.float32)
    queries = table[rng.integers(n_points, size=n)] + rng.normal(0, 3, (n, 3))
    index = backend.index(backend.asarray(table), "euclidean")
    neighbors, values = index.search(backend.asarray(queries), k)
    weights, layout = backend.affinities(values, max(k / 6, 1)), Layout.of(points)
    found = backend.to_host(backend.place(neighbors, weights, layout))
    assert (found.shape, found.dtype) == ((n, 2), np.float32)
    assert np.isfinite(found).all()
    host = backend.to_host(neighbors), backend.to_host(weights).astype(np.float64)
    return found, REFERENCE.place(*host, layout)


@pytest.mark.parametrize(
    ("n", "n_points", "k"), [(1, 1, 1), (3, 2, 2), (5, 50, 33), (3, 400, 200), (2, 400, 301)]
)
def test_places(backend, n, n_points, k):
    assert_allclose(*places_both_ways(backend, n, n_points, k), atol=5e-3)


def test_nearly_all_places_are_the_same_minimum(backend):
    """Rounding may tip a descent into another basin, so this is a share of the frames."""
    found, expected = places_both_ways(backend, 211, 300, 40)
    assert (np.hypot(*(found - expected).T) < 5e-3).mean() >= 0.99


def test_no_frames_give_no_results(backend):
    none, references = backend.empty((0, 6)), backend.asarray(problems.frames(9, 6))
    assert tuple(backend.frames(none).shape) == (0, 6)
    assert tuple(backend.divergence(none, references).shape) == (0, 9)
    neighbors, values = backend.index(references, "kl").search(none, 4)
    assert tuple(neighbors.shape) == tuple(values.shape) == (0, 4)
    places = backend.place(neighbors, backend.affinities(values, 2), Layout.of(problems.islands(9)))
    assert backend.to_host(places).shape == (0, 2)


@pytest.mark.parametrize(("operation", "size"), AWKWARD, ids=str)
def test_the_doctors_awkward_sizes(backend, operation, size):
    finding = examine(backend, operation, size)
    assert finding is None or finding.passed, finding


@pytest.mark.parametrize("mirror", [False, True])
def test_equal_curves_are_at_no_distance_and_no_lag(backend, mirror):
    curves = np.ones((2, 5, 3)) * [1, 1, -1]
    out = np.empty((2, 3)), np.empty((2, 3), np.int32), np.empty((2, 3), np.int8)
    backend.least_squares([(curves, curves), (curves, curves.copy())], mirror, out)
    assert_array_equal(out[0], [[0, 0, 0] if mirror else [0, 20, 20]] * 2)
    assert_array_equal(out[1], 0)
    assert_array_equal(out[2], [[1, -1, -1] if mirror else [1, 1, 1]] * 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize(("batch", "m", "k"), [(1, 1, 1), (3, 7, 33)])
def test_products(backend, batch, m, k, dtype, tolerance):
    values = np.random.default_rng(10).normal(size=(m + 2, batch, 2 * k)).astype(dtype)
    first, other = values.transpose(1, 0, 2)[:, :m, :k], values.transpose(1, 0, 2)[:, :, k:]
    for second in (first, other):
        found = backend.products(first, second)
        assert found.dtype == dtype
        expected = np.einsum("bik,bjk->bij", first, second, dtype=np.float64)
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


def test_threads_share_one_back_end_and_one_index(backend):
    index = backend.index(backend.asarray(problems.frames(61, 10)), "kl")

    def nearest(seed):
        amplitudes = backend.transform(problems.signal(2, 90, seed), BANK, 0, 90).at(np.arange(3))
        return backend.to_host(index.search(backend.frames(amplitudes.reshape(3, 10)), 5)[1])

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(nearest, range(4)))
    assert_array_equal(together, [nearest(seed) for seed in range(4)])
