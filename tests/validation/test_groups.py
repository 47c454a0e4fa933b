import numpy as np
import pytest
from scipy import stats

from gpukit.dynamics.switching import Tally
from gpukit.validation.groups import Endpoint, between_groups, within_patients

SHARE = Endpoint("share", 0.1)


def verdicts(findings):
    return [one["verdict"] for one in findings]


@pytest.mark.parametrize("paired", [False, True])
def test_one_measure_has_scipys_exact_p_and_interval(paired):
    a, b = np.random.default_rng(0).normal([[0], [0.8]], [[1], [2]], (2, 7))
    b = b if paired else b[:5]
    test = (
        stats.ttest_rel
        if paired
        else lambda *sides, **how: stats.ttest_ind(*sides, equal_var=False, **how)
    )
    exact = stats.permutation_test(
        (b, a),
        lambda x, y, axis: np.abs(test(x, y, axis=axis).statistic),
        permutation_type="samples" if paired else "independent",
        alternative="greater",
    )
    (found,) = (within_patients if paired else between_groups)(a[:, None], b[:, None], [SHARE])
    assert found["p"] == pytest.approx(exact.pvalue)
    assert (found["low"], found["high"]) == pytest.approx(tuple(test(b, a).confidence_interval()))


@pytest.mark.parametrize("test", [between_groups, within_patients])
def test_many_measures_with_holes_keep_the_level(test):
    rng, false = np.random.default_rng(1), 0
    for _ in range(200):
        values = np.where(rng.random((2, 6, 12)) < 0.1, np.nan, rng.lognormal(size=(2, 6, 12)))
        false += "found" in verdicts(test(*values, [SHARE] * 12))
    assert false <= 18


def test_the_three_verdicts():
    rng = np.random.default_rng(2)
    first, second = rng.normal(1, [0.02, 0.02, 0.3, 0.02], (2, 10, 4))
    second[:, 0] *= 2
    first[1:, 3] = np.nan
    found = between_groups(first, second, [Endpoint("bout", 1.5, ratio=True), *[SHARE] * 3])
    assert verdicts(found) == ["found", "not found", "cannot tell", "cannot tell"]
    assert found[0]["effect"] == pytest.approx(2, rel=0.03)
    (few,) = between_groups(first[:3, :1], second[:3, :1], [SHARE])
    assert (few["verdict"], few["p"]) == ("cannot tell", pytest.approx(0.1))
    assert "so few patients" in few["reason"]


def test_a_gap_is_no_switch_and_a_cycle_has_its_known_time_scale():
    tally = Tally.of(np.array([1, 2, 1]), np.array([0.0, 10, 30]), np.full(3, 10.0), 3)
    assert tally.switches.sum() == tally.switches[0, 1] == 1
    assert np.isnan(tally.mean_bout_s[2])
    # A ring of three at rate r has eigenvalues r (exp(2πik/3) − 1).
    ring = Tally.of(np.arange(3000) % 3 + 1, 10.0 * np.arange(3000), np.full(3000, 10.0), 3)
    assert ring.slowest_s == pytest.approx(10 / 1.5, rel=1e-3)


def test_a_state_that_is_never_left_does_not_set_the_slowest_time_scale():
    """Oracle: two states that are each left every 10 s relax in 5 s."""
    state = np.append(np.arange(1001) % 2 + 1, 3)
    tally = Tally.of(state, 10.0 * np.arange(1002), np.full(1002, 10.0), 3)
    assert tally.slowest_s == pytest.approx(5, rel=2e-3)
    assert np.isnan(Tally.of(np.arange(3) + 1, np.arange(3.0), np.ones(3), 3).slowest_s)
