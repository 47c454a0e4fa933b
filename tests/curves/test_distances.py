import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_smoothing_spline
from scipy.spatial.distance import pdist, squareform

from gpukit.backends import get_backend
from gpukit.curves import splines
from gpukit.curves.distances import Measure
from gpukit.curves.mantel import patterns, window_distances

CPU = get_backend("cpu")
T = np.arange(1001) / 1000
WAVES = np.stack([np.sin(10 * np.pi * T), np.cos(10 * np.pi * T), np.sin(10 * np.pi * T) + 3])


def whole(signal, **options):
    found = Measure(sfreq=1000, **options).between(splines.fit(signal), [0], len(signal.T), CPU)
    return [array[0] for array in found]


def test_the_gain_at_a_quarter_of_the_rate_and_straight_lines():
    steps = np.arange(200)
    tone, line = splines.spline(splines.fit([np.cos(np.pi * steps / 2), 3 - 2 * steps]))(steps).T
    assert_allclose(tone[40:160:4], 0.943396226, atol=1e-9)
    assert_allclose(line, 3 - 2 * steps, atol=1e-11)


@pytest.mark.parametrize(("n", "smoothing"), [(5, 0.01), (70, 0), (70, 30)])
def test_splines_are_scipys(n, smoothing):
    signal, times = np.random.default_rng(0).normal(size=(2, n)), np.linspace(0, n - 1, 333)
    expected = [make_smoothing_spline(np.arange(n), y, lam=smoothing)(times) for y in signal]
    assert_allclose(splines.spline(splines.fit(signal, smoothing))(times).T, expected, atol=1e-10)


@pytest.mark.parametrize("smoothing", [0, 0.01, 1e4])
def test_a_piece_with_margins_has_the_curve_of_the_whole(smoothing):
    margin = splines.settling(smoothing)
    signal = np.random.default_rng(0).normal(size=(2, 2 * margin + 300))
    piece = splines.fit(signal[:, 100:-100], smoothing)[margin:-margin]
    assert_allclose(piece, splines.fit(signal, smoothing)[100 + margin : -100 - margin], atol=1e-11)


def test_l2_of_a_sine_and_a_cosine_and_of_an_offset():
    assert_allclose(whole(WAVES)[0][:2], [1, 3], atol=1e-6)


def test_derivative_distance_of_the_same():
    distance = whole(WAVES, derivative=True)[0]
    assert distance[0] == pytest.approx(10 * np.pi, rel=1e-5)
    assert distance[1] < 1e-9


def test_a_delayed_mirror_image_is_at_no_distance_and_the_triangle_inequality_fails():
    times = T[:286] - np.array([[0], [0.01], [0.02]])
    curves = (np.sin(14 * np.pi * times) + 0.5 * np.sin(38 * np.pi * times)) * [[1], [-1], [1]]
    distance, lag, sign = whole(curves, max_lag=15, mirror=True)
    assert distance[[0, 2]].max() < 1e-9
    assert (lag[0], sign[0]) == (10, -1)
    assert distance[1] == pytest.approx(0.127, abs=5e-4)


def test_a_tie_goes_to_the_smaller_lag():
    tones = np.sin(np.pi / 4 * (np.arange(200) - np.array([[0], [6]])))
    found = Measure(sfreq=1000, max_lag=12).between(splines.fit(tones), [60], 64, CPU)
    assert found.lag.item() == -2


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize(
    ("zscore", "max_lag", "mirror"),
    [(False, 0, False), (True, 0, True), (False, 3, False), (True, 4, True)],
)
def test_every_option_against_quadrature(derivative, zscore, max_lag, mirror):
    signal = np.random.default_rng(1).normal(size=(5, 60)).cumsum(axis=1)
    coefficients, starts, (nodes, weights) = splines.fit(signal), [0, 17, 40], leggauss(4)
    options = {"derivative": derivative, "zscore": zscore, "max_lag": max_lag, "mirror": mirror}
    found = Measure(sfreq=250, **options).between(coefficients, starts, 20, CPU)
    ways = [(lag, sign) for lag in range(-max_lag, max_lag + 1) for sign in (1, -1)[: 1 + mirror]]
    for n, start in enumerate(starts):
        edges = np.arange(max(start, max_lag), min(start + 19, 59 - max_lag), 0.5)
        times, dt = (edges[:, None] + (nodes + 1) / 4).ravel(), np.tile(weights / 1000, len(edges))

        def curves(at, dt=dt):
            x = splines.spline(coefficients)(at, int(derivative)) * 250**derivative
            if zscore:
                x -= np.average(x, 0, dt)
                x /= np.sqrt(np.average(x**2, 0, dt))
            return x

        first, second = np.triu_indices(5, 1)
        squares = [
            dt
            @ (curves(times - lag / 2)[:, first] - sign * curves(times + lag / 2)[:, second]) ** 2
            for lag, sign in ways
        ]
        assert_allclose(found.distance[n], np.sqrt(np.min(squares, axis=0)), rtol=1e-9)
        assert_array_equal(
            np.c_[found.lag[n], found.sign[n]], np.array(ways)[np.argmin(squares, 0)]
        )


def test_mantel_and_the_distance_between_windows():
    triangles = [pdist(np.c_[points]) for points in ([0, 1, 3, 7], [0, 2, 3, 4])]
    assert np.dot(*patterns(triangles)) == pytest.approx(0.529253, abs=1e-6)
    assert np.dot(*patterns(triangles, ranks=True)) == pytest.approx(0.441367, abs=1e-6)
    assert window_distances(patterns(triangles), CPU).item() == pytest.approx(0.970306, abs=1e-6)


@pytest.mark.parametrize("method", ["pearson", "spearman"])
def test_mantel_is_scikit_bios(method):
    from skbio.stats.distance import mantel

    triangles = [
        pdist(points).round(1) for points in np.random.default_rng(2).normal(size=(2, 9, 3))
    ]
    expected = mantel(*map(squareform, triangles), method, permutations=0)[0]
    assert np.dot(*patterns(triangles, method == "spearman")) == pytest.approx(expected, abs=1e-12)


def test_a_constant_triangle_has_no_pattern_and_a_missing_pair_takes_the_mean():
    found = patterns([[0.1] * 3, [0, 0, 0], [np.nan] * 3, [1, np.nan, 3]])
    assert np.isnan(found[:3]).all()
    assert_allclose(found[3], [-(0.5**0.5), 0, 0.5**0.5])
