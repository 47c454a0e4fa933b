"""Curve clustering and microstates: python benchmarks/groupings.py peers | hour | control

peers    Phase locking against mne-connectivity, and curve distances against plain SciPy.
hour     `gpukit curves` on an hour of 104 channels at 500 Hz: time and peak memory.
control  `gpukit.microstates` with its defaults, on 20 planted recordings and 20 of noise.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import commands


def timed(work, repeats=1):
    """The result, and the least wall and CPU seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter(), time.process_time()
        result = work()
        times.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    return result, *min(times)


def compare(name, ours, peer):
    ours()  # Compiles.
    found, wall, cpu = timed(ours, 2)
    expected, peer_wall, peer_cpu = timed(peer)
    print(
        f"{name}: {wall:.3g} s against {peer_wall:.3g} s, {peer_wall / wall:.1f} times as fast "
        f"({peer_cpu / cpu:.1f} in CPU time); largest difference {abs(found - expected).max():.1e} "
        f"on values up to {expected.max():.2g}",
        flush=True,
    )


def peers(_):
    import numpy as np
    from mne_connectivity import spectral_connectivity_epochs
    from scipy.interpolate import make_smoothing_spline
    from scipy.spatial.distance import pdist

    import gpukit
    from gpukit.backends import get_backend
    from gpukit.backends.threads import one_blas_thread
    from gpukit.curves import splines
    from gpukit.curves.distances import Measure

    rng = np.random.default_rng(0)
    signal, starts = rng.normal(size=(104, 30_000)), np.arange(0, 30_000 - 127, 64)

    def distances():
        measure = Measure(sfreq=500)
        return measure.between(splines.fit(signal), starts, 128, get_backend("cpu")).distance

    def recipe():
        # At its best: one fit for all channels, and each node evaluated once.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        curves = make_smoothing_spline(np.arange(30_000.0), signal.T, lam=0.01)
        values = curves(np.arange(29_999)[:, None] + (nodes + 1) / 2)
        values = (values * np.sqrt(weights / 2 / 500)[:, None]).reshape(-1, 104).T.copy()
        return np.array([pdist(values[:, 4 * start : 4 * (start + 127)]) for start in starts])

    with one_blas_thread():
        compare("Curve distances, a minute of 104 channels at 500 Hz", distances, recipe)

    trials, below = rng.normal(size=(100, 64, 1000)), np.tril_indices(64, -1)

    def locking():
        return gpukit.phase_locking(trials, 1000, (30, 45), mode="morlet", backend="cpu")[:, *below]

    def connectivity():
        found = spectral_connectivity_epochs(
            trials, method="plv", mode="cwt_morlet", sfreq=1000, cwt_freqs=np.arange(30.0, 46),
            fmin=30, fmax=45, faverage=True, verbose="error",
        )  # fmt: skip
        return found.get_data("dense")[*below, 0].T

    compare("Phase locking, 100 trials of 64 channels and 1,000 samples", locking, connectivity)


def hour(arguments):
    with tempfile.TemporaryDirectory() as scratch:
        signal = commands.simulate(arguments.input or Path(scratch, "hour.zarr"), 60, 104, 500)
        took = commands.gpukit("curves", signal, "--stop", 3600, "--out", Path(scratch, "out"))
        print(f"{took.seconds:.0f} s, {took.peak_bytes / 1e9:.2f} GB")
        print(commands.timings(Path(scratch, "out")))


def control(arguments):
    import gpukit

    sys.path.append(str(Path(__file__).parents[1]))
    from tests.connectivity.planted import WINDOW, continuous, turns

    for name, amplitude in (("noise", 0), ("planted", 2)):
        options = {"event": "go", "window": WINDOW, "report": False, "progress": False}
        runs = [
            gpukit.microstates(continuous(turns(seed, amplitude)), **options).info
            for seed in range(arguments.seeds)
        ]
        p_values, ks = ([run[key] for run in runs] for key in ("p_value", "n_states"))
        print(f"{name}: p <= 0.05 in {sum(p <= 0.05 for p in p_values)} of {len(runs)}")
        print(f"  p: {p_values}\n  states: {ks}", flush=True)


if __name__ == "__main__":
    jobs = {"peers": peers, "hour": hour, "control": control}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--input", type=Path, help="for hour: keep the simulated input here")
    parser.add_argument("--seeds", type=int, default=20, help="for control")
    given = parser.parse_args()
    jobs[given.job](given)
