"""Samples at which a channel rests on its extreme, against a loop over every sample."""

import numpy as np
import pytest

from gpukit.signal import faults


@pytest.mark.parametrize("length", [1, 2, 3, 300])
def test_rails_are_those_of_brute_force(length, monkeypatch):
    monkeypatch.setattr(faults, "_TILE_SAMPLES", 2 * length)
    x = np.random.default_rng(length).integers(4, size=(5, length)).astype(np.float32)
    x[1], x[2, ::7], x[4] = 2, np.nan, np.nan
    expected = np.zeros(length, bool)
    for row in x:
        levels = sorted(set(row[~np.isnan(row)]))
        for at in range(length - 2):
            if len(levels) > 1 and set(row[at : at + 3]) in ({levels[0]}, {levels[-1]}):
                expected[at : at + 3] = True
    assert expected.any() == (length > 3) and not expected.all()
    np.testing.assert_array_equal(faults.at_rails(x), expected)
