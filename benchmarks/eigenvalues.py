"""The eigenvalue curves of a day's labels, beside deeptime's counts alone.

python benchmarks/eigenvalues.py [--labels 43200000]
"""

import argparse
import time

import numpy as np
from deeptime.markov import TransitionCountEstimator

from gpukit import dynamics

STATES, MEAN_VISIT = 60, 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labels", type=int, default=43_200_000)
    n, rng = parser.parse_args().labels, np.random.default_rng(0)
    lengths = rng.geometric(1 / MEAN_VISIT, 2 * n // MEAN_VISIT)
    labels = np.repeat(rng.integers(STATES, size=len(lengths), dtype=np.int32), lengths)[:n].copy()
    lags = np.r_[1, np.geomspace(2, n // 50, 29).round().astype(int)]

    began = time.process_time()
    curves = dynamics.memory(labels + 1, lags)
    ours, began = time.process_time() - began, time.process_time()
    counts = [TransitionCountEstimator.count("sliding", [labels], int(lag)) for lag in lags]
    theirs = time.process_time() - began
    error = np.abs(dynamics.normalise(np.array(counts)) - curves.matrices).max()
    print(f"{n:,} labels, {len(curves.lags)} lags, in seconds of CPU time")
    print(f"gpukit, with the simulated chain and the eigenvalues: {ours:.1f}")
    print(f"deeptime, counts alone: {theirs:.1f}; ratio {theirs / ours:.1f}; error {error:.1g}")


if __name__ == "__main__":
    main()
