"""Whole days at the thesis shape, from file to report, with the cores and the GIL watched.

    python -m benchmarks.days FOLDER published         a day; 11 GB of disk
    python -m benchmarks.days FOLDER robust --days 7   a week; 65 GB

Each day is simulated into FOLDER, unless it is there. Run it on an idle machine.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

from benchmarks import serial
from benchmarks.commands import simulate

CHANNELS, SFREQ = 104, 500


def feeding(day: Path, fitted: Path) -> serial.Stage:
    """The host's part of placing `day` on the map in `fitted`."""
    with tempfile.TemporaryDirectory(dir=fitted.parent) as out:
        flags = "--map", fitted, "--out", out, "--backend", "cpu", "--no-report"
        found = serial.measure("run", day, *flags, stand_in=True).stages["place"]
    print("Placing, with a stand-in for the card:", found)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("preset", choices=["published", "robust"])
    parser.add_argument("--days", type=int, default=1)
    args = parser.parse_args()
    days = [
        simulate(args.folder / f"day{n}.zarr", 1440, CHANNELS, SFREQ, seed=n)
        for n in range(1, args.days + 1)
    ]
    shutil.rmtree(out := args.folder / f"{args.preset}-{args.days}", ignore_errors=True)
    found = serial.measure("run", *days, "--preset", args.preset, "--out", out)
    serial.show(found)
    print("Audit:", json.loads((out / "run.json").read_text())["audit"])
    if args.days == 1:
        stages = serial.estimate(
            found, feeding(days[0], out) if args.preset == "published" else None
        )
        print(f"Estimate for 16 cores beside an H100: {sum(stages.values()):.0f} s.")
        print({name: round(seconds, 1) for name, seconds in stages.items()})


if __name__ == "__main__":
    main()
