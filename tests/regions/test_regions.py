import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gpukit.errors import InputError
from gpukit.regions import Grid, cut, dominant_channels, histogram, mean_amplitudes

UNIT = Grid((0, 0), 1, 96)


def blobs(centres, each=400, spread=1.0):
    noise = np.random.default_rng(0).normal(0, spread, (len(centres), each, 2))
    return (np.asarray(centres, float)[:, None] + noise).reshape(-1, 2)


def test_histogram_matches_numpy_and_adds_over_chunks():
    points = blobs([(0, 0), (30, 5)])
    grid = Grid.around(points, 64)
    left, right, bottom, top = grid.extent
    expected = np.histogram2d(*points.T, bins=64, range=[(left, right), (bottom, top)])[0]
    holed = np.insert(points, [3, 500], [[np.nan, np.nan], [1, np.nan]], axis=0)
    parts = sum(histogram(part, grid) for part in np.array_split(holed, 7))
    np.testing.assert_array_equal(parts, expected)
    assert parts.sum() == len(points)


def test_points_outside_take_the_nearest_pixel():
    assert UNIT.pixels([[-5, 1e30], [3.99, 4]]).tolist() == [[0, 95], [3, 4]]


def test_density_is_the_sum_of_gaussians():
    grid = Grid((-20, -20), 0.5, 80)
    points = grid.centres([[30, 40], [45, 38], [45, 38]])
    everywhere = grid.centres(np.argwhere(np.ones((80, 80))))
    expected = np.mean([multivariate_normal(p, 4).pdf(everywhere) for p in points], axis=0)
    density = cut(histogram(points, grid), grid, sigma=2).density
    np.testing.assert_allclose(density.ravel(), expected, rtol=1e-5, atol=1e-14)


def test_planted_clusters_are_numbered_from_left_to_right():
    centres = [(-30, 20), (-10, -25), (5, 10), (28, -3)]
    points = blobs(centres)
    grid = Grid.around(points, 128)
    shed = cut(histogram(points, grid), grid, sigma=2)
    np.testing.assert_array_equal(shed.region_of(points), np.repeat([1, 2, 3, 4], 400))
    np.testing.assert_allclose(shed.peaks, centres, atol=grid.step)
    assert shed.labels.min() == 1
    assert shed.region_of([[np.nan, np.nan]]).tolist() == [0]


@pytest.mark.parametrize("axis", [0, 1])
def test_the_look_up_changes_region_exactly_midway(axis):
    """A look-up that is off by even one pixel fails on one side."""
    order = slice(None, None, 1 - 2 * axis)
    points = np.array([[30.5, 20.5], [41.5, 20.5]])[:, order]
    shed = cut(histogram(points, UNIT), UNIT, sigma=3)
    probes = np.array([[35.99, 20.5], [36.01, 20.5]])[:, order]
    assert shed.region_of(probes).tolist() == [1, 2]
    np.testing.assert_array_equal(shed.peaks, points)


@pytest.mark.parametrize("regions", [1, 7, 20, 60])
def test_sigma_is_chosen_for_the_count_and_reproduces_it(regions):
    points = np.random.default_rng(1).uniform(-50, 50, (3000, 2))
    grid = Grid.around(points, 128)
    shed = cut(histogram(points, grid), grid, regions=regions)
    assert abs(shed.n_regions - regions) <= regions // 30
    again = cut(histogram(points, grid), grid, sigma=shed.sigma)
    np.testing.assert_array_equal(again.labels, shed.labels)


@pytest.mark.parametrize("n_points", [1, 2, 3])
def test_too_few_points_give_one_region_each(n_points):
    points = np.array([[0, 0], [5, 1], [9, -4]])[:n_points]
    grid = Grid.around(points, 64)
    shed = cut(histogram(points, grid), grid)
    assert shed.region_of(points).tolist() == [1, 2, 3][:n_points]
    assert shed.n_regions == n_points


@pytest.mark.parametrize("sigma", [0, 1, 3, 1e9])
@pytest.mark.parametrize("edge", [0, 10])
def test_a_plateau_is_one_region(sigma, edge):
    counts = np.pad(np.full((96 - 2 * edge,) * 2, 7), edge)
    assert cut(counts, UNIT, sigma=sigma).n_regions == 1


def test_ripples_below_rounding_are_one_region():
    counts = np.zeros((96, 96))
    counts[::3, ::3] = 11
    assert cut(counts, UNIT, sigma=4).n_regions == 1


@pytest.mark.parametrize("distance", range(16, 50, 3))
def test_the_end_of_a_heavy_kernel_makes_no_region(distance):
    counts = np.zeros((96, 96))
    counts[20, 40], counts[20 + distance, 43] = 40_000_000, 1
    shed = cut(counts, UNIT, sigma=2)
    assert shed.n_regions == 2
    assert set(np.unique(shed.labels)) == {1, 2}


@pytest.mark.parametrize("slope", [0.2, 0.37, 0.6])
def test_a_slanting_ridge_with_one_top_is_one_region(slope):
    x, y = np.meshgrid(np.arange(256) - 128.0, np.arange(256) - 128.0, indexing="ij")
    along, across = x + slope * y, y - slope * x
    ridge = 1e3 * np.exp(-(across**2) / 2) * np.exp(-((along / 200) ** 2)) * (np.abs(along) < 100)
    assert cut(ridge, Grid((0, 0), 1, 256), sigma=6).n_regions == 1


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="no valid frame"):
        cut(np.zeros((96, 96)), UNIT)
    with pytest.raises(InputError, match="sigma"):
        cut(np.ones((96, 96)), UNIT, sigma=np.nan)
    with pytest.raises(InputError, match="no place"):
        Grid.around([[np.nan, 1]])
    with pytest.raises(InputError, match="shape"):
        histogram(np.zeros((4, 3)), UNIT)


def test_profiles_skip_missing_channels_and_empty_regions():
    amplitudes = np.random.default_rng(2).uniform(1, 2, (40, 3, 5))
    regions = np.tile(np.array([0, 1, 3, 3], np.uint8), 10)
    amplitudes[regions == 3, 2] += 5
    amplitudes[2, 2] = amplitudes[regions == 1, 0] = np.nan
    amplitudes[regions == 1, 1] += 5
    chunks = zip(np.array_split(regions, 3), np.array_split(amplitudes, 3), strict=True)
    profiles = mean_amplitudes(chunks, (3, 3, 5))
    np.testing.assert_allclose(profiles[2], np.nanmean(amplitudes[regions == 3], axis=0), 1e-6)
    assert np.isnan(profiles[1]).all()
    assert np.isnan(profiles[0, 0]).all()
    assert dominant_channels(profiles).tolist() == [1, -1, 2]
