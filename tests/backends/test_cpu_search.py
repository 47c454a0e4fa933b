"""The cpu search's savings: bands at their own rates, and the screen on principal axes."""

import numpy as np
import pytest

import gpukit
from gpukit.backends import get_backend
from gpukit.backends.cpu import screen, search
from gpukit.backends.cpu.blocks import BLOCK, PackedFrames, pack_frames, packing_room
from gpukit.backends.cpu.centring import FEATURES_A_WORD, INTEGERS, rounded
from gpukit.backends.cpu.refining import refine
from gpukit.backends.cpu.tiles import SPARE, all_products
from gpukit.backends.protocol import QuickGraph
from gpukit.backends.reference import distances
from gpukit.signal import default_freqs
from gpukit.simulate import Planted
from tests.backends.problems import assert_nearest

CPU, BANDS, WIDTH = get_backend("cpu"), 25, 256


def polynomials(rng, borders):
    """Frames whose four parts are of degree 3, 7, 15 and 31 in time."""
    rows = np.repeat([4, 8, 16, 32], np.diff([0, *borders, WIDTH]))
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, BLOCK), 31))[0]
    return (basis @ (rng.normal(size=(32, WIDTH)) * (np.arange(32)[:, None] < rows))).astype("f4")


def costs_and_truth(rng, frames, tolerance, n, bound=False):
    weights, biases = rng.normal(size=(200, WIDTH)).astype("f4"), rng.normal(size=200).astype("f4")
    chosen = rng.permutation(200)[:n].astype(np.int32)
    # Rows that the frames follow, and rows along what a low degree leaves out of them.
    weights[chosen[:16]] = np.concatenate([frames[:8], np.diff(frames, 4, axis=0)[:8]])[:n]
    traits = np.zeros((3, WIDTH), np.float32)
    traits[2] = 1
    block, costs = PackedFrames.empty(1, WIDTH), np.empty((1, 32, n + SPARE), "f4")
    pack_frames(frames, traits, float(tolerance), block, packing_room(WIDTH), bound)
    all_products(block, rounded(weights, biases), chosen, costs)
    truth = -frames.astype(float) @ weights[chosen].T - biases[chosen]
    return block, costs[0, : len(frames), :n], truth


@pytest.mark.parametrize("n", [1, 16, 83, 200])
@pytest.mark.parametrize("borders", [(0, 0, 0), (256, 256, 256), (32, 96, 224), (0, 64, 64)])
def test_a_block_finds_its_degrees_and_gives_the_whole_product(borders, n):
    rng = np.random.default_rng(n)
    block, costs, truth = costs_and_truth(rng, polynomials(rng, borders), 1e-5, n)
    assert (block.ends[0] * FEATURES_A_WORD).tolist() == [*borders, WIDTH]
    np.testing.assert_allclose(costs, truth, atol=2e-4 * abs(truth).max())


@pytest.mark.skipif(not INTEGERS, reason="this processor's exact search needs no bound")
@pytest.mark.parametrize("tolerance", [0, 1e-3, 1e9])
def test_a_bound_holds_however_much_is_left_out(tolerance):
    rng = np.random.default_rng(0)
    frames = (polynomials(rng, (64, 128, 192)) + rng.normal(0, 0.01, (32, WIDTH)))[:29].astype("f4")
    _, costs, truth = costs_and_truth(rng, frames, tolerance, 200, bound=True)
    assert (costs <= truth).all()
    assert tolerance or (truth - costs).max() < 1e-3 * abs(truth).max()


@pytest.mark.parametrize("slack", [0, 3, 1e9])
@pytest.mark.parametrize(("n", "width", "k"), [(5, 32, 5), (300, 96, 1), (2000, 1376, 20)])
def test_any_lower_bounds_lead_to_the_nearest(n, width, k, slack):
    rng = np.random.default_rng(n)
    frames, weights = (rng.normal(size=(rows, width)).astype("f4") for rows in (37, n))
    weights[n // 2 :: 3] = weights[0]
    biases, constants = np.zeros(n, "f4"), rng.uniform(200, 300, 37).astype("f4")
    costs = -frames.astype(float) @ weights.T
    bounds = (costs - 1e-4 - slack * rng.random(costs.shape)).astype("f4")
    ids, found = refine(bounds, frames, constants, (weights, biases, True), k)
    assert all(len(set(row)) == k for row in ids.tolist())
    truth = costs + constants[:, None]
    np.testing.assert_allclose(found, np.take_along_axis(truth, ids, 1), rtol=1e-6)
    np.testing.assert_allclose(np.sort(found), np.sort(truth)[:, :k], rtol=1e-6)


def test_an_index_of_features_is_that_of_their_frames():
    rng = np.random.default_rng(0)
    features = (rng.random((3000, 1100)) * rng.lognormal(0, 5, (3000, 1))).astype("f4")
    frames = features / features.sum(axis=1, keepdims=True, dtype=float)
    queries = CPU.frames(features[::300] + features[1::300])
    found = CPU.feature_index(features, 2).search(queries, 30)
    assert_nearest(found, distances(queries, frames, "kl"), 30)


@pytest.fixture(scope="module")
def scene():
    """Training frames; and consecutive frames with a jump, a spike and a frame of one feature."""
    amplitudes = gpukit.morlet_amplitudes(Planted(40, 8).whole()[0], 500, default_freqs(500))
    amplitudes = amplitudes.reshape(len(amplitudes), -1)
    queries = np.concatenate([amplitudes[:333], amplitudes[1000:1300]])
    queries[400, BANDS - 1 :: BANDS] *= 1e4
    queries[500, 1:] = 0
    return CPU.frames(amplitudes[2000::3]), CPU.frames(queries)


@pytest.mark.parametrize("n_bands", [BANDS, 1, 8, 7])
@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_the_exact_search_of_consecutive_frames_is_exact_under_any_hint(scene, metric, n_bands):
    training, queries = scene
    found = CPU.index(training, metric, n_bands).search(queries, 50)
    assert_nearest(found, distances(queries, training, metric), 50)


@pytest.mark.parametrize("axes", [96, screen.AXES])
def test_a_shortlist_gives_nearly_the_exact_distances(scene, axes, monkeypatch):
    monkeypatch.setattr(screen, "AXES", axes)
    monkeypatch.setattr(screen, "FEWEST_REFERENCES", 0)
    training, queries = scene
    pairs = distances(queries, training, "kl")
    index = CPU.index(training, "kl", BANDS)
    found, values = index.search(queries[:320], 50, 0)
    assert np.mean(np.take_along_axis(pairs[:320], found, 1) <= np.sort(pairs)[:320, 49:50]) > 0.98
    errors = values - np.take_along_axis(pairs[:320], found, 1)
    # Had no list formed, the search would be exact, and its errors those of float32.
    assert np.median(abs(errors)) > 1e-6 and errors.std() < 0.02 * values.std(axis=1).mean()


@pytest.mark.parametrize(
    ("n", "width", "k"), [(1, 1, 1), (63, 3, 63), (3001, 25, 200), (900, 64, 7)]
)
def test_few_features_are_searched_exactly(n, width, k):
    rng = np.random.default_rng(n)
    training = (rng.normal(size=(n, width)) + 6 * rng.integers(3, size=(n, 1))).astype("f4")
    training[n // 2 :: 5] = training[0]
    walk = rng.normal(0, 0.3, (50, width)).cumsum(axis=0)
    queries = np.vstack([walk, training[:21], 1e6 * walk[:2]]).astype("f4")
    found = CPU.index(training, "euclidean").search(queries, k)
    assert_nearest(found, distances(queries, training, "euclidean"), k)


def affinity_matrix(graph):
    neighbors, found = graph
    matrix = np.zeros((len(neighbors),) * 2)
    np.put_along_axis(matrix, neighbors, CPU.affinities(found, 10), axis=1)
    return matrix


def test_a_quick_graph_keeps_the_affinities_or_is_searched_again(scene, monkeypatch):
    frames, quick = scene[0][:2000], QuickGraph(10, BANDS)
    exact = affinity_matrix(CPU.graph(frames, 50, "kl"))
    found = affinity_matrix(CPU.graph(frames, 50, "kl", 2, None, quick))
    assert not found.diagonal().any()
    # Had no list formed, the two would differ by rounding alone.
    assert 0.99 < np.minimum(found, exact).sum(axis=1).mean() < 0.9999

    monkeypatch.setattr(search, "EFFORTS", [(1.0, 1e9)])
    found = affinity_matrix(CPU.graph(frames, 50, "kl", 2, None, quick))
    assert np.minimum(found, exact).sum(axis=1).mean() > 0.9999
