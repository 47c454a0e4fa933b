"""Phase locking and curve distances take their products on every back end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpukit
from gpukit.backends.reference import Reference
from gpukit.connectivity.phases import locking
from gpukit.curves import splines
from gpukit.curves.distances import Measure

TRIALS = np.random.default_rng(0).normal(size=(6, 3, 120))


def test_phase_locking_and_curve_distances(backend):
    arguments = TRIALS, 250, (30, 33), "morlet", [np.arange(6), np.arange(3)], np.arange(120)
    assert_allclose(locking(*arguments, backend), locking(*arguments, Reference()), atol=1e-12)
    measure = Measure(sfreq=250, max_lag=2, mirror=True)
    arguments = splines.fit(TRIALS[0]), [0, 30, 50], 40
    assert_allclose(measure.between(*arguments, backend), measure.between(*arguments, Reference()))


@pytest.mark.parametrize("name", ["auto", "cpu"])
def test_a_tensor_gives_a_tensor(torch, name):
    tensor = torch.tensor(TRIALS, requires_grad=True)
    found = gpukit.phase_locking(tensor, 250, (30, 45), backend=name)
    assert found.dtype == torch.float64
    assert_allclose(found.numpy(), gpukit.phase_locking(TRIALS, 250, (30, 45), backend="torch"))
