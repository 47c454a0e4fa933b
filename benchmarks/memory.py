"""Peak resident memory of whole runs: against the recording's length, and under --memory.

python benchmarks/memory.py length
python benchmarks/memory.py limit
"""

import argparse
import sys
import tempfile
from pathlib import Path

from commands import gpukit, simulate, timings


def length(work: Path, minutes: float, channels: int) -> bool:
    """Fit, place and report at one length and at ten times that, with one training size."""
    settings = "--train-size", 1200, "--freqs", 1, 100, 12
    runs = []
    # The first run only fills the cache of compiled kernels.
    for span in (0.5, minutes, 10 * minutes):
        recording = simulate(work / f"{span:g}.zarr", span, channels, 250)
        runs.append(gpukit("run", recording, "--out", work / f"run-{span:g}", *settings))
        print(
            f"{span:6g} min: {runs[-1].peak_bytes / 1e6:5.0f} MB, {runs[-1].seconds:6.1f} s, "
            f"{runs[-1].cpu_seconds:6.1f} s of CPU",
            flush=True,
        )
    _, short, long = runs
    memory, time = long.peak_bytes / short.peak_bytes, long.seconds / short.seconds
    print(f"Ten times the length: {memory:.3f} times the memory, {time:.1f} times the time")
    return memory <= 1.15 and time <= 11


def limit(work: Path) -> bool:
    """A fit of 36,000 training frames at the thesis shape, with its report, in 2 GB."""
    recording = simulate(work / "thesis.zarr", 10, 104, 500, seed=1)
    run = gpukit("run", recording, "--out", work / "thesis", "--memory", "2GB")
    print(f"--memory 2GB: peak {run.peak_bytes / 1e9:.2f} GB, {run.seconds:.0f} s")
    print("Stages in seconds:", timings(work / "thesis"))
    return run.peak_bytes < 2e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["length", "limit"])
    parser.add_argument("--minutes", type=float, default=12, help="the shorter length")
    parser.add_argument("--channels", type=int, default=16, help="for `length`")
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        met = limit(work) if args.check == "limit" else length(work, args.minutes, args.channels)
    sys.exit(0 if met else "The target was missed.")


if __name__ == "__main__":
    main()
