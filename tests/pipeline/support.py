"""A run small enough to repeat in many tests, and ways to look at its folder."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import gpukit
from gpukit.simulate import Planted

SFREQ = 64.0
SMALL = {"freqs": (2, 24, 6), "train_size": 120, "perplexity": 10, "sigma": 2, "chunk_seconds": 5}
SMALL_FLAGS = [
    *("--sfreq", "64", "--freqs", "2", "24", "6", "--train-size", "120"),
    *("--perplexity", "10", "--sigma", "2", "--chunk-seconds", "5"),
]
QUIET = {"report": False, "progress": False}


def planted(seconds=30, seed=0, channels=8):
    return Planted(seconds, channels, SFREQ, seed=seed, gain=10).whole()[0]


def run(inputs, out, **options):
    return gpukit.run(inputs, out, **{"sfreq": SFREQ} | SMALL | QUIET | options)


def stored(folder, group=None):
    return xr.open_zarr(Path(folder) / "result.zarr", group=group).load()


def assert_same_result(a, b):
    xr.testing.assert_equal(stored(a), stored(b))
    for group in ("sample", "coarse", "states"):
        xr.testing.assert_equal(stored(a, group), stored(b, group))


def stamps(folder, pattern="**/*"):
    """What tells whether each file was written again."""
    paths = (path for path in Path(folder).glob(pattern) if path.is_file())
    return {
        path.relative_to(folder).as_posix(): (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in paths
    }


def redone(folder, before, stage):
    """The chunks of `stage` whose records are newer than the `stamps` given."""
    now = stamps(folder, f"records/{stage}/*")
    return sorted(int(re.findall(r"\d+", name)[0]) for name in now if now[name] != before.get(name))


def facts(folder):
    return json.loads((Path(folder) / "run.json").read_text())


def majority_accuracy(fitted, fitted_labels, scored, scored_labels):
    """The share of `scored` frames that have their region's commonest label among the `fitted`."""
    votes = np.zeros((max(fitted.max(), scored.max()) + 1, fitted_labels.max() + 1))
    np.add.at(votes, (fitted, fitted_labels), 1)
    return np.mean((votes.argmax(axis=1)[scored] == scored_labels) & (scored > 0))


def start(*arguments, **options):
    command = [sys.executable, "-m", "gpukit", *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, **options)


def wait_for(condition, process=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        assert process is None or process.poll() is None, process.communicate()
        time.sleep(0.005)
