"""Kill `gpukit run` with SIGKILL at seeded random moments, resume it, and compare.

    python benchmarks/soak.py --kills 50

Each kill falls at a random moment of one stage, and the stages take turns. After each, the same
command must give the uninterrupted result bit for bit, rewrite nothing that had a record, and have
lost no more tasks than there are workers.
"""

import argparse
import json
import multiprocessing
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import xarray as xr

from gpukit import cli

WORKERS = 2
# The report takes longer than all the rest, so only these trials have one.
WITH_REPORT = ("summary", "report")
SETTINGS = "--freqs 2 40 8 --train-size 320 --perplexity 10 --sigma 3 --chunk-seconds 4"


def command(arguments: list[str], messages: Path) -> None:
    with messages.open("w", buffering=1) as file, redirect_stdout(file), redirect_stderr(file):
        try:
            cli.main(arguments)
        except SystemExit as end:
            assert not end.code, messages.read_text()


class Soak:
    def __init__(self, work: Path, report: bool) -> None:
        self.work, self.recording = work, work / "input.zarr"
        self.flags = [*SETTINGS.split(), "--workers", str(WORKERS)]
        self.messages = work / "messages"
        shape = ["--hours", "0.02", "--channels", "8", "--sfreq", "100"]
        command(["simulate", str(self.recording), *shape], self.messages)
        # The first run loads libraries and kernels, so the second gives the stages' true lengths.
        command(self.arguments(work / "first", report), self.messages)
        self.finish(self.run(work / "whole", report))
        self.seconds = {"start": 0.02} | facts(work / "whole")["timings"]

    def arguments(self, out: Path, report: bool) -> list[str]:
        flags = [*self.flags, "--report" if report else "--no-report"]
        return ["run", str(self.recording), "--out", str(out), *flags]

    def run(self, out: Path, report: bool):
        """Start a run in a fork of this process, which saves seconds of loading each time."""
        given = self.arguments(out, report), self.messages
        process = multiprocessing.get_context("fork").Process(target=command, args=given)
        process.start()
        return process

    def reports(self, stage: str) -> bool:
        return stage in WITH_REPORT and "report" in self.seconds

    def finish(self, process) -> str:
        process.join()
        messages = self.messages.read_text()
        assert process.exitcode == 0, messages
        return messages

    def kill_in(self, stage: str, share: float, out: Path) -> str | None:
        """Returns the stage that was hit, or None if the run was over by then."""
        shutil.rmtree(out, ignore_errors=True)
        process, order = self.run(out, self.reports(stage)), [*self.seconds, None]
        while process.is_alive() and not (
            (out / "run.json").exists() and order.index(facts(out)["stage"]) >= order.index(stage)
        ):
            time.sleep(0.005)
        time.sleep(share * self.seconds[stage])
        process.kill()
        process.join()
        return facts(out)["stage"]

    def trial(self, stage: str, rng: random.Random) -> str:
        out, share = self.work / "killed", rng.random()
        while (hit := self.kill_in(stage, share, out)) is None:
            share /= 2
        recorded, lost = survivors(out)
        assert lost <= WORKERS, f"{lost} tasks wrote files and have no record"
        done = Counter(path.parent.name for path in out.glob("records/*/*.json"))
        pooled = (out / "records/training.json").exists()

        messages = self.finish(self.run(out, self.reports(stage)))
        for path, stamp in recorded.items():
            assert stamp_of(path) == stamp, f"{path} was written again"
        # These two stages' records are deleted once the training set is pooled.
        for name, title in (("survey", "Finding valid frames"), ("draw", "Drawing the training")):
            if opening := re.search(f"^{title}.*", messages, re.MULTILINE):
                assert not pooled and ("done earlier" in opening[0]) == bool(done[name]), messages
        assert_same(out, self.work / "whole")
        if self.reports(stage):
            assert (out / "report.html").read_text().rstrip().endswith("</html>")
        return hit


def facts(folder: Path) -> dict:
    return json.loads((folder / "run.json").read_text())


def stamp_of(path: Path) -> tuple[int, int]:
    return path.stat().st_ino, path.stat().st_mtime_ns


def survivors(out: Path) -> tuple[dict[Path, tuple[int, int]], int]:
    """The stamps of all the recorded data, and the number of tasks with files and no record."""
    recorded = {}
    for record in out.glob("records/**/*.json"):
        if record.parent.name not in ("survey", "draw", "cells") and record.stem != "store":
            for path in (record, *(out / name for name in json.loads(record.read_text())["files"])):
                recorded[path] = stamp_of(path)
    chunks = (path for path in out.glob("result.zarr/*/c/**/[0-9]*") if path.is_file())
    # The states of all frames have one record.
    chunks = (path for path in chunks if "/state" not in str(path.relative_to(out)))
    lost = {re.search(r"/c/(\d+)", str(path))[1] for path in chunks if path not in recorded}
    return recorded, len(lost)


def assert_same(a: Path, b: Path) -> None:
    groups = [("result.zarr", name) for name in (None, "sample", "coarse", "states")]
    for store, group in (*groups, ("map.zarr", None)):
        both = (xr.open_zarr(run / store, group=group, chunks=None) for run in (a, b))
        xr.testing.assert_identical(*both)
    assert facts(a)["status"] == "finished" and facts(a)["audit"] == facts(b)["audit"]
    assert not list(a.rglob("*.partial")) and not (a / "lock").exists()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stages", nargs="+", help="by default, all")
    args = parser.parse_args()
    rng, hits = random.Random(args.seed), Counter()
    with tempfile.TemporaryDirectory() as work:
        soak = Soak(Path(work), report="report" in (args.stages or ["report"]))
        stages = args.stages or list(soak.seconds)
        for kill in range(args.kills):
            hit = soak.trial(stages[kill % len(stages)], rng)
            hits[hit] += 1
            print(f"Kill {kill + 1} in {hit}: resumed to the same result", file=sys.stderr)
    print(f"{hits.total()} of {args.kills} resumed runs equal the whole one. Hit: {dict(hits)}")


if __name__ == "__main__":
    main()
