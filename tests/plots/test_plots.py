import numpy as np
import pytest

from gpukit import plots
from gpukit.dynamics import SpeedHistogram, likeliest_path, memory
from gpukit.plots.style import encode, literal, power
from gpukit.regions import Grid, cut, histogram
from gpukit.wording import duration, number

FREQS = np.geomspace(1, 40, 4)


@pytest.fixture(scope="module")
def shed():
    points = np.random.default_rng(1).uniform(-50, 50, (3000, 2))
    grid = Grid.around(points, 96)
    return cut(histogram(points, grid), grid, regions=40)


def texts(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_touching_regions_differ_in_colour(shed):
    colours = np.array(["", *plots.region_colours(shed)])[shed.labels]
    for axis in (0, 1):
        labels, image = shed.labels.swapaxes(0, axis), colours.swapaxes(0, axis)
        np.testing.assert_array_equal(labels[1:] != labels[:-1], image[1:] != image[:-1])


def test_the_image_lies_under_its_peaks():
    """An image that is transposed or flipped is dense somewhere else."""
    grid = Grid((0, 0), 1, 32)
    shed = cut(histogram([[5.5, 20.5]], grid), grid, sigma=1)
    for figure, strongest in ((plots.density(shed), np.argmax), (plots.regions(shed), np.argmin)):
        image = figure.axes[0].images[0]
        assert (image.origin, tuple(image.get_extent())) == ("lower", (0, 32, 0, 32))
        values = np.atleast_3d(image.get_array()).sum(axis=2)
        assert np.unravel_index(strongest(values), values.shape) == (20, 5)


def test_each_number_stands_on_its_region(shed):
    marks = {text.get_text(): text.get_position() for text in plots.regions(shed).axes[0].texts}
    assert len(marks) == shed.n_regions
    assert shed.region_of(list(marks.values())).tolist() == list(map(int, marks))


def test_arcs_bow_to_the_right_and_are_as_wide_as_their_probability():
    grid = Grid((0, 0), 1, 32)
    shed = cut(histogram([[5.5, 9.5], [25.5, 9.5]], grid), grid, sigma=1)
    arcs = plots.arcs(shed, np.array([[0, 0.8], [0.2, 0]])).axes[0].collections[0]
    westward, eastward = arcs.get_segments()
    assert eastward[0, 0] < eastward[-1, 0]
    assert eastward[8, 1] < 9.5 < westward[8, 1]
    assert arcs.get_linewidths()[1] == pytest.approx(4 * arcs.get_linewidths()[0])


def test_a_lag_without_pairs_is_named_and_lags_are_given_in_seconds():
    found = memory([1, 1, 2] * 50)
    figure = plots.transitions(found, 500)
    assert texts(figure).count("No pairs at this lag.") == 2
    assert figure.axes[1].get_title() == "τ = 100 frames (200 ms)"
    np.testing.assert_array_equal(figure.axes[1].images[0].get_array(), found.matrix(100))


def test_the_markov_panel_is_the_power_of_one_step():
    states = np.random.default_rng(0).integers(1, 4, 500)
    frames, collapsed = memory(states), memory(states, self_transitions=False)
    model = plots.markov(frames, collapsed, 10, lags=(2, 3)).axes[3].images[0].get_array()
    step = collapsed.matrix(1)
    np.testing.assert_allclose(model, step @ step @ step)


def test_the_speed_histogram_is_a_density():
    speeds = 10 ** np.random.default_rng(0).normal(1, 0.7, 5000)
    heights, edges, _ = plots.speed(SpeedHistogram().add(speeds)).axes[0].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=2e-3)


def test_names_are_drawn_as_text():
    names = ["$\\broken{$", "_under", "脑电", "x" * 300]
    figure = plots.wavelets(np.ones((4, 4)), FREQS, names, baseline=np.ones((4, 4)))
    assert encode(figure, "png", dpi=30).startswith(b"\x89PNG")
    assert len(literal(names[-1])) < 30


def test_the_likeliest_path_prefers_probable_steps():
    matrix = np.array([[0, 0.99, 0.01, 0], [0, 0, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0]])
    assert likeliest_path(matrix, 1, 9) == [1, 2, 3]
    assert likeliest_path(matrix, 4, 3) == [4, 1, 2]
    assert likeliest_path(np.zeros((2, 2)), 2, 9) == [2]


def test_numbers_are_spelled_for_readers():
    assert [number(v) for v in (0.012345, 2.0, 99.96, 43_200_000)] == [
        "0.0123", "2", "100", "43,200,000",
    ]  # fmt: skip
    assert [duration(v) for v in (0, 0.002, 90, 600, 86400)] == [
        "0 s", "2 ms", "90 s", "10 min", "24 h",
    ]  # fmt: skip
    assert [power(v) for v in (0.01, 1e5, 2e-4)] == ["0.01", "10⁵", "2×10⁻⁴"]
