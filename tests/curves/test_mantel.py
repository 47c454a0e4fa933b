from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import adjusted_rand_score

import gpukit
from gpukit.methods.curves.findings import timing_finding

FIRST, SECOND = np.c_[[0, 1, 3, 7.0]], np.c_[[0, 2, 3, 4.0]]


def test_mantel_s_test_against_every_relabelling():
    found = gpukit.mantel(pdist(FIRST), squareform(pdist(SECOND)), permutations=3000)
    every = [np.corrcoef(pdist(FIRST), pdist(SECOND[[*at]]))[0, 1] for at in permutations(range(4))]
    assert found.r == pytest.approx(0.529253, abs=1e-6)
    assert found.p == pytest.approx(np.mean(np.array(every) >= found.r - 1e-9), abs=0.03)
    ranked = gpukit.mantel(pdist(FIRST), pdist(SECOND), spearman=True, permutations=0)
    assert (ranked.r, ranked.p) == pytest.approx((0.441367, 1), abs=1e-6)


@pytest.mark.parametrize("second", [np.ones(6), np.arange(5), [np.nan] * 6, np.eye(3), 1])
def test_distances_that_have_no_r_are_refused(second):
    with pytest.raises(gpukit.InputError, match="Mantel's test needs"):
        gpukit.mantel(pdist(FIRST), second)


def test_what_the_control_loses_is_scikit_learn_s_rand_index():
    first, other = np.random.default_rng(0).integers(1, 4, (2, 60))
    second = np.where(np.arange(60) % 3, first, other)
    said = timing_finding(first, second, np.zeros(1), True)
    assert said["effect"] == pytest.approx(1 - adjusted_rand_score(first, second))
