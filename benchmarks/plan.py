"""`gpukit plan` beside the run that it foretells. Keep the machine otherwise idle.

    python benchmarks/plan.py --minutes 60 --channels 48 --sfreq 400 --train-size 12000

Flags that this script does not know go to both commands.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from commands import gpukit, simulate, timings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--channels", type=int, default=104)
    parser.add_argument("--sfreq", type=float, default=500)
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    args, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        recording = simulate(work / "input.zarr", args.minutes, args.channels, args.sfreq, seed=1)
        planning = gpukit("plan", recording, "--json", *flags)
        plan = json.loads(planning.stdout)
        print(f"Planned in {planning.seconds:.0f} s: {plan['stages']}", flush=True)
        run = gpukit("run", recording, "--out", work / "run", *flags)
        print(f"Ran: {timings(work / 'run')}")
        disk = sum(path.stat().st_size for path in (work / "run").rglob("*") if path.is_file())

    rows = {
        "time (s)": (plan["seconds"], run.seconds),
        "disk (MB)": (plan["disk_bytes"] / 1e6, disk / 1e6),
        "memory (MB)": (plan["memory_bytes"] / 1e6, run.peak_bytes / 1e6),
    }
    print(f"{'':12}{'planned':>9}{'real':>9}{'error':>8}")
    for name, (planned, real) in rows.items():
        print(f"{name:12}{planned:9.0f}{real:9.0f}{planned / real - 1:+8.0%}")
    met = all(abs(planned / real - 1) <= 0.3 for planned, real in list(rows.values())[:2])
    sys.exit(0 if met else "The plan is more than 30 % out.")


if __name__ == "__main__":
    main()
