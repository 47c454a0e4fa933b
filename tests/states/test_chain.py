from itertools import product

import numpy as np
from hmmlearn.hmm import GaussianHMM
from scipy import stats

from gpukit.states.chain import follow, smooth
from gpukit.states.hmm import Hmm, improve


def problem(n, k):
    rng = np.random.default_rng(n)
    return rng.normal(0, 2, (n, k)), rng.dirichlet(np.ones(k)), rng.dirichlet(np.ones(k), k)


def test_the_passes_equal_a_sum_over_every_path():
    log_density, shares, transitions = problem(7, 3)
    fresh = np.arange(7) % 4 == 0
    probabilities, moves, total = np.zeros((7, 3)), np.zeros((3, 3)), 0
    for path in map(np.array, product(range(3), repeat=7)):
        priors = np.where(fresh, shares[path], transitions[np.roll(path, 1), path])
        weight = priors.prod() * np.exp(log_density[np.arange(7), path].sum())
        total += weight
        probabilities[np.arange(7), path] += weight
        np.add.at(moves, (np.roll(path, 1)[~fresh], path[~fresh]), weight)

    found = smooth(log_density, fresh, shares, transitions)
    np.testing.assert_allclose(found.probabilities, probabilities / total, rtol=1e-10)
    np.testing.assert_allclose(found.moves, moves / total, rtol=1e-10)
    np.testing.assert_allclose(found.log_likelihood, np.log(total), rtol=1e-12)


def test_a_long_chain_agrees_with_hmmlearn():
    _, shares, transitions = problem(5000, 4)
    oracle = GaussianHMM(4)
    oracle.startprob_, oracle.transmat_ = shares, transitions
    oracle.means_, oracle.covars_ = np.arange(4.0)[:, None], np.ones((4, 1))
    points, _ = oracle.sample(5000, random_state=0)
    log_density, fresh = stats.norm.logpdf(points, np.arange(4)), np.zeros(5000, bool)

    found = smooth(log_density, fresh, shares, transitions)
    np.testing.assert_allclose(found.probabilities, oracle.predict_proba(points), atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, oracle.score(points), rtol=1e-10)
    filtered = follow(log_density, fresh, shares, transitions)
    np.testing.assert_allclose(filtered[99], oracle.predict_proba(points[:100])[-1], atol=1e-9)


def test_densities_are_students_t_up_to_a_constant():
    rng = np.random.default_rng(0)
    means, roots, points = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 5)), rng.random((9, 3))
    hmm = Hmm(means, roots @ roots.swapaxes(1, 2), np.eye(2), np.ones(2) / 2)
    pairs = zip(means, hmm.scatters, strict=True)
    expected = np.column_stack([stats.multivariate_t(m, s, df=8).logpdf(points) for m, s in pairs])
    assert np.ptp(hmm.distances(points)[1] - expected) < 1e-10


def test_em_recovers_a_chain_despite_outliers():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.random(8000) < 0.05) % 2
    points = rng.normal(size=(8000, 2)) + 3 * truth[:, None]
    points[::200] += 100
    start = np.eye(2)[(points[:, 0] > 0.5).astype(int)]
    hmm = improve(points, np.zeros(8000, bool), start, 30).hmm
    # Four standard errors. A Gaussian's means would be 0.5 off.
    np.testing.assert_allclose(hmm.means, [[0, 0], [3, 3]], atol=0.07)
    np.testing.assert_allclose(np.diag(hmm.transitions), 0.95, atol=0.014)
