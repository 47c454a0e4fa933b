"""Time `gpukit validate` on a day at the thesis shape, under the preset `published`.

    python -m benchmarks.validate_day DIR [--hours 24] [--workers 2]

The run in DIR is made up, unless it is there already: `report_day`'s frames, 36,000 training frames
and five minutes of signal from a planted recording, coarse amplitudes of a Markov chain in cells of
1 s, five stages and four seizures. The command then runs on it in a process of its own.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpukit
from benchmarks import report_day
from benchmarks.claims.levels import chain
from benchmarks.report_day import CHANNELS, SFREQ
from gpukit.backends import get_backend
from gpukit.methods.statemap import kept_signal, maps
from gpukit.methods.statemap.results import FORMAT_VERSION, RESULT
from gpukit.methods.statemap.states import cells, finding
from gpukit.methods.statemap.summary import summarise
from gpukit.signal import Features
from gpukit.signal.kept import MOST_VALUES, KeptSignal
from gpukit.signal.smoothing import Smoothed
from gpukit.simulate import Planted
from gpukit.store.arrays import array_files, attributes, group_file
from gpukit.store.folder import Folder
from gpukit.store.records import Ledger, checksum

TRAINING, STATES, VISIT_S = 36_000, 8, 60


def write_map(folder, freqs):
    """The kept signal, and training frames from it."""
    made = gpukit.read(Planted(MOST_VALUES // CHANNELS // SFREQ).whole()[0], SFREQ)
    edges = np.linspace(0, made.n_samples, 5).astype(int).tolist()
    kept_signal.save(folder, KeptSignal(made.read(0, made.n_samples), SFREQ, edges))
    backend, samples = get_backend("cpu"), np.arange(TRAINING) * 4
    smoothed = Smoothed(made, made.segments[0], 0, made.n_samples, Features(tuple(freqs)))
    points = np.random.default_rng(0).normal(0, 30, (TRAINING, 2)).astype(np.float32)
    arrays = {
        "training": (("row", "feature"), smoothed.stretch.frames(samples, backend)),
        "points": (("row", "axis"), points),
        "frame": (("row",), samples),
    }
    attrs = attributes(folder, maps.MAP) | {"settings": {"preset": "published"}}
    for file in [*array_files(maps.MAP, **arrays), group_file(maps.MAP, attrs)]:
        folder.write(*file)


def write_states(folder, s, seconds):
    rng, shape = np.random.default_rng(0), (CHANNELS, len(s.freqs) + 1)
    truth, means = chain(rng, STATES, VISIT_S, seconds), rng.normal(3, 0.1, (STATES, *shape))
    means[..., -1] = 0
    pieces = (
        (means[part] + 0.2 * rng.standard_normal((len(part), *shape), "f4")).astype("f2")
        for part in np.array_split(truth, 100)
    )
    for file in cells.coarse_files(
        pieces, np.arange(seconds) + 0.5, 1.0, (CHANNELS, len(s.freqs)), None
    ):
        folder.write(*file)
    stages = [(at, 30, truth[at] % 5) for at in range(0, seconds, 30)]
    events = np.array([*stages, *((seconds * n / 5, 60, 5) for n in range(1, 5))], float)
    s = replace(s, events=events, event_labels=["W", "N1", "N2", "N3", "REM", "seizure"])
    s.save(folder)
    run = folder.read_json("run.json") | {"novel": {"stretches": [], "frames": 0}}
    run["inputs"]["digest"] = ""
    coarse = cells.open_coarse(folder)
    contacts = finding.contacts_of(coarse, s, None)
    kept = finding.fit(folder, coarse, contacts, s, {}, run)
    return run | finding.with_states(run, finding.assign(folder, coarse, contacts, s, kept, run))


def write(path, seconds):
    folder, n_frames = Folder(path), seconds * SFREQ
    report_day.write(path, n_frames)
    s = summarise(folder, report_day.recording_of(n_frames))
    write_map(folder, s.freqs)
    run = write_states(folder, s, seconds)
    folder.write(*group_file(RESULT, attributes(folder, RESULT) | {"finished": 1, "n_chunks": 0}))
    # So that `validate` has as much to check as in a real run.
    files = (file for file in path.glob("*.zarr/**/*") if file.is_file())
    sums = {str(file.relative_to(path)): checksum(file.read_bytes()) for file in files}
    for name, stored in (("store", sums), ("map", {}), ("summary", {})):
        Ledger(folder).commit(name, "", stored=stored)
    done = {"command": "run", "status": "finished", "format_version": FORMAT_VERSION}
    folder.write_json("run.json", run | done)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--workers", default="2")
    options = parser.parse_args()
    if not options.folder.exists():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write, (options.folder, round(3600 * options.hours)))
    asked = ["validate", options.folder, "--before", "seizure", "--workers", options.workers]
    start, child = time.perf_counter(), subprocess.Popen([sys.executable, "-m", "gpukit", *asked])
    _, status, used = os.wait4(child.pid, 0)
    print(
        f"validate: status {status}, {time.perf_counter() - start:.0f} s, "
        f"{used.ru_utime + used.ru_stime:.0f} CPU-seconds, {used.ru_maxrss / 1000:.0f} MB"
    )


if __name__ == "__main__":
    main()
