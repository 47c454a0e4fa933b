import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpukit
from gpukit.embedding.laying_out import distinct

QUIET = {"report": False, "progress": False}


def rounded_otherwise(table, rng):
    """Each value, or one of its two neighbours in float32."""
    table = table.astype(np.float32)
    return np.nextafter(table, table * rng.integers(3, size=table.shape).astype(np.float32))


@pytest.mark.parametrize("kind", ["dense", "narrow", "one-hot"])
def test_planted_copies_are_found_and_nothing_else(kind):
    rng = np.random.default_rng(0)
    rows = {"dense": rng.normal(size=(60, 40)), "narrow": rng.normal(size=(60, 1))}
    labels = rng.integers(60, size=900)
    frames = rounded_otherwise(rows.get(kind, np.eye(60))[labels], rng)
    firsts, which = distinct(frames)
    assert_array_equal(firsts, np.sort(np.unique(labels, return_index=True)[1]))
    assert_array_equal(labels[firsts][which], labels)


def test_small_steps_do_not_add_up_to_one_frame():
    ramp = np.linspace(1000, 1001, 5000, dtype=np.float32)[:, None]
    rows, which = distinct(ramp)
    assert_allclose(ramp[rows][which], ramp, rtol=1.1e-6)


@pytest.mark.parametrize("metric", ["kl", "euclidean"])
def test_a_signal_that_stands_still_stays_in_one_region(metric):
    rng = np.random.default_rng(0)
    table = rng.gamma(2, 1, (600, 6))
    table[200:350] = table[200]
    table = rounded_otherwise(table, rng)
    result = gpukit.run(features=table, metric=metric, train_size=600, regions=40, **QUIET)
    assert len(np.unique(result["region"])) > 30
    assert len(np.unique(result["region"][200:350])) == 1
    assert len(np.unique(gpukit.stages.embed(table, metric=metric)[200:350], axis=0)) == 1


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7])
def test_a_table_of_a_few_repeated_rows_gives_each_one_region(n):
    rng = np.random.default_rng(0)
    labels = rng.integers(n, size=300)
    result = gpukit.run(features=rng.gamma(2, 1, (n, 6))[labels], train_size=300, **QUIET)
    assert len(set(zip(labels, result["region"], strict=True))) == n
    assert len(np.unique(result["region"])) == n
