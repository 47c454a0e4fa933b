"""Running gpukit's commands as a user would, and measuring them from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    stdout: str


def gpukit(*arguments: object, **environment: str) -> Measured:
    """Run one command to its end. The caller must be small: a child starts at its peak memory.

    `environment` is added to this process's. A PYTHONPATH there chooses another copy of gpukit.
    """
    command = [sys.executable, "-P", "-m", "gpukit", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        began = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=stdout, stderr=stderr, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        stdout.seek(0)
        stderr.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{stderr.read()}")
        unit = 1 if sys.platform == "darwin" else 1024
        return Measured(
            seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit, stdout.read()
        )


def simulate(path: Path, minutes: float, channels: int, sfreq: float, seed: int = 0) -> Path:
    if not path.exists():
        shape = "--channels", channels, "--sfreq", sfreq
        gpukit("simulate", path, "--hours", minutes / 60, *shape, "--seed", seed)
    return path


def timings(folder: Path) -> dict[str, float]:
    return json.loads((folder / "run.json").read_text())["timings"]


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
