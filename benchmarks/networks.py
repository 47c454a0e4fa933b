"""The directed network against its peers, the command's speed and memory, and the online forms.

python benchmarks/networks.py peers
python benchmarks/networks.py command FOLDER [MINUTES...]
python benchmarks/networks.py online MAP
python benchmarks/networks.py drivers [SEEDS]

MAP is the folder of a run on `gpukit simulate --channels 104 --sfreq 500 --seed 1`.
"""

import os
import sys
import time
from pathlib import Path

from commands import best_seconds, gpukit, simulate

CHANNELS = 76


def one_core() -> None:
    """Before NumPy is imported."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def peers() -> None:
    one_core()
    import networkx as nx
    import numpy as np
    from sklearn.linear_model import Ridge

    from gpukit import networks

    signal = np.random.default_rng(0).standard_normal((CHANNELS, 10_000))
    x = networks.zscore(networks.band_power(signal, 1000))

    def loop() -> np.ndarray:
        found = []
        for t in range(1, len(x)):
            s = np.arange(max(t - 16, 1), min(t + 17, len(x)))
            weights = np.exp(-((s - t) ** 2) / 32)
            model = Ridge(alpha=0.1, fit_intercept=False)
            found.append(model.fit(x[s - 1], x[s], sample_weight=weights / weights.sum()).coef_)
        return np.array(found)

    weights = networks.graph_of(networks.time_varying_network(x))[:100]
    # Building networkx's graphs is left out of its time.
    graphs = [nx.from_numpy_array(graph.T, create_using=nx.DiGraph) for graph in weights]

    def one_by_one() -> np.ndarray:
        return np.array([[*nx.pagerank(g, tol=1e-13, max_iter=1000).values()] for g in graphs])

    for name, ours, theirs in (
        ("network against Ridge", lambda: networks.time_varying_network(x), loop),
        ("PageRank against networkx", lambda: networks.pagerank(weights), one_by_one),
    ):
        found = ours()
        error = np.abs(found - theirs()).max()
        fast, slow = (best_seconds(work, 3) / len(found) * 1e6 for work in (ours, theirs))
        print(
            f"{name}: {fast:.1f} and {slow:.0f} µs a step, {slow / fast:.1f} times as fast; "
            f"largest difference {error:.1e}"
        )


def command(folder: str, *minutes: str) -> None:
    for length in map(float, minutes or (10, 60)):
        signal = simulate(Path(folder) / f"{length:g}.zarr", length, CHANNELS, 1000)
        run = gpukit("network", signal, "--out", Path(folder) / f"{length:g}-{time.time():.0f}")
        print(
            f"{length:g} min at 1,000 Hz: {run.seconds:.1f} s ({run.cpu_seconds:.1f} s of CPU) "
            f"with the report, {60 * length / run.seconds:.0f} times real time; "
            f"peak {run.peak_bytes / 1e6:.0f} MB",
            flush=True,
        )


def online(folder: str) -> None:
    one_core()
    import numpy as np

    from gpukit import StateMap
    from gpukit.networks import OnlineNetwork
    from gpukit.simulate import Planted

    seconds, sfreq = 30, 500
    signal = Planted(seconds, 104, sfreq, seed=2).whole()[0]
    for size in (1, 8, 500):
        network = OnlineNetwork(signal[:, :2000], sfreq, intercept=True, average=True)
        network.push(signal[:, :500])
        began = time.process_time()
        for first in range(500, 500 + 4 * sfreq, size):
            network.push(signal[:, first : first + size])
        print(f"network, blocks of {size}: {4 / (time.process_time() - began):.1f} times real time")

    state_map = StateMap(folder)
    offline = state_map.apply(signal, sfreq=sfreq, report=False, progress=False)
    print(f"a map of {state_map.settings['train_size']:,} frames and {state_map.n_regions} regions")
    for delay in (None, 3, 1):
        live = state_map.follow(sfreq, delay=delay)
        began = time.process_time()
        parts = [live.push(signal[:, first : first + 8]) for first in range(0, seconds * sfreq, 8)]
        region = np.concatenate([part.region for part in [*parts, live.finish()]])
        print(
            f"map, delay {live.delay:.2f} s: {seconds / (time.process_time() - began):.1f} times "
            f"real time; {100 * np.mean(region == offline.region):.2f} % in the offline region",
            flush=True,
        )
        del live


def drivers(seeds: str = "5") -> None:
    """16 channels and 40 trials: ch1 feeds three others, and ch8 grows louder on its own."""
    import tempfile

    import numpy as np

    from gpukit import network

    sfreq, period, trials = 250, 5, 40
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "events.csv"
        events.write_text(
            "onset,label\n" + "".join(f"{3 + period * n},go\n" for n in range(trials))
        )
        for gain, intercept in ((1.5, True), (8, True), (1.5, False), (8, False)):
            called = []
            for seed in range(int(seeds)):
                x = np.random.default_rng(seed).normal(0, 20, (16, sfreq * (period * trials + 1)))
                on = (np.arange(x.shape[1]) / sfreq - 3) % period < 2
                x[1:4, on] = 0.7 * (x[1:4] + np.roll(x[0], 4))[:, on]
                x[7, on] *= gain
                options = {"intercept": intercept, "report": False, "progress": False}
                cued = network(x, sfreq=sfreq, events=events, event="go", permutations=1, **options)
                called.append([cued["driver"][0], network(x, sfreq=sfreq, **options)["hub"]])
            for name, counts in zip(("with", "without"), np.sum(called, axis=0), strict=True):
                others = counts.sum() - counts[[0, 7]].sum()
                print(
                    f"gain {gain}, intercept {intercept}, {name} events: ch1 called in {counts[0]} "
                    f"of {seeds}, ch8 in {counts[7]}, the others {others}",
                    flush=True,
                )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, command, online, drivers)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
