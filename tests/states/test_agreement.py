import numpy as np
import pytest

from gpukit.methods.statemap.states.days import Days
from gpukit.plots.clock import TimeAxis, column_means
from gpukit.states import BOUT
from gpukit.states.agreement import agreeing_labels, covered

VISITS = np.array([(1, 0, 500), (2, 500, 20), (3, 520, 480), (1, 1000, 1000)], BOUT)


def test_covered_time_equals_a_count_of_ticks():
    starts = np.random.default_rng(0).integers(0, 200, 30)
    limits = np.column_stack([starts, starts + np.random.default_rng(1).integers(0, 15, 30)])
    ticks = np.arange(220)[:, None]
    inside = ((ticks >= limits[:, 0]) & (ticks < limits[:, 1])).any(axis=1)
    np.testing.assert_allclose(covered(limits, ticks[:, 0] + 1), inside.cumsum())


@pytest.mark.parametrize(
    ("events", "names"),
    [
        ([(490, 30, "seizure")], {2: "seizure"}),
        ([(0, 500, "W"), (500, 500, "N2"), (500, 18, "seizure")], {1: "W", 2: "seizure", 3: "N2"}),
        ([(0, 750, "W"), (750, 1250, "N2")], {1: "N2", 2: "W"}),
        ([(100, 5, "note")], {}),
    ],
)
def test_a_state_takes_only_a_label_that_covers_it(events, names):
    assert agreeing_labels(VISITS, events) == names


def test_a_bout_is_cut_where_a_day_ends():
    days = Days(np.zeros(1), np.array([80_000.0]), 43_200.0)
    row, day, limits = days.cut(np.array([0.0, 6000]), np.array([6000, 90_000.0]))
    assert (row.tolist(), day.tolist()) == ([0, 1, 1, 1], [1, 1, 2, 3])
    assert limits.tolist() == [[80_000, 86_000], [86_000, 86_400], [0, 86_400], [0, 3200]]
    assert days.time_of_day([6400, 49_601]) == ["12:00:00", "00:00:01"]


def test_long_gaps_take_little_of_an_axis_and_short_ones_stay():
    axis = TimeAxis.over(np.array([[0, 100], [105, 200], [90_000, 90_200.0]]))
    assert axis.pieces.tolist() == [[0, 200], [90_000, 90_200]]
    np.testing.assert_allclose(axis([0, 200, 90_000, 90_200]), [0, 0.49, 0.51, 1], atol=0.001)
    means = column_means(
        np.array([[0, 1], [1, 4.0]]), np.array([[2], [6.0]]), np.array([0, 2, 5, 9])
    )
    np.testing.assert_array_equal(means[:, 0], [4, 6, np.nan])
