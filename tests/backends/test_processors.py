"""The cpu back end's other code paths, each compiled for a lesser processor in its own process."""

import os
import subprocess
import sys

import pytest

from gpukit.backends.cpu import simd

START = """
import numpy as np
from gpukit.backends import Bank, get_backend
from gpukit.backends.reference import Reference

cpu, reference = get_backend("cpu"), Reference()
print(cpu.describe())
signal = np.random.default_rng(0).standard_normal((35, 5000))
bank, positions = Bank(200.0, tuple(np.geomspace(2, 100, 17))), np.arange(5000)
truth = reference.transform(signal, bank, 0, 5000).at(positions)
frames = reference.frames(truth.reshape(5000, -1)).astype("f4")
queries, training = frames[:131], frames[500::2].copy()
neighbors, distances = reference.index(training, "kl").search(queries, 50)
index = cpu.index(training, "kl", 17)
"""
WAVELETS = """
assert abs(cpu.transform(signal, bank, 0, 5000).at(positions) - truth).max() < 2e-4 * truth.max()
"""
EXACT = """
assert abs(index.search(queries, 50)[1] - distances).max() < 2e-6
"""
SHORTLISTS = """
listed = index.search(queries, 50, 0)[0]
assert np.mean([np.isin(a, b) for a, b in zip(neighbors, listed)]) > 0.98
"""
EVERYTHING = WAVELETS + EXACT + SHORTLISTS
HASWELL = "+avx,+avx2,+fma,+bmi2"
SKYLAKE = HASWELL + ",+avx512f,+avx512bw,+avx512dq,+avx512vl"


@pytest.mark.parametrize(
    ("name", "features", "lesser", "described", "checks"),
    [
        # What Arm gets: no instruction of any one maker.
        ("generic", "", True, "portable vectors: shortlists in float32", EVERYTHING),
        ("haswell", HASWELL, simd.AVX512, "AVX2: shortlists in int16", EVERYTHING),
        # It differs from newer ones only in the instruction that multiplies.
        ("skylake-avx512", SKYLAKE, simd.AVX512, "AVX-512: shortlists in int16", EXACT),
    ],
)
@pytest.mark.slow
def test_lesser_processors_give_the_reference_answers(name, features, lesser, described, checks):
    if not lesser:
        pytest.skip(f"this processor is no better than {name}; the other tests run its own code")
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", START + checks]
    done = subprocess.run(command, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert described in done.stdout.decode()
