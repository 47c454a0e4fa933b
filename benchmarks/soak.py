"""Kill `gpukit run` with SIGKILL at seeded random moments, resume it, and compare.

    python benchmarks/soak.py --kills 50

Each kill falls at a random moment of one stage, and the stages take turns. After each, the same
command must give the uninterrupted result bit for bit, rewrite nothing that had a record, and have
lost no more tasks than there are workers.
"""

import argparse
import json
import multiprocessing
import os
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

WORKERS = 2
STAGES = ("start", "survey", "draw", "training", "layout", "place", "cut", "label", "summary")
SETTINGS = "--freqs 2 40 8 --train-size 700 --perplexity 10 --regions 6 --chunk-seconds 4"
# Each run is a fork of a process that has imported these, which saves seconds a run.
PRELOADED = ["gpukit.api", "gpukit.cli", "gpukit.pipeline.summary", "gpukit.report", "openTSNE"]


def command(arguments: list[str], messages: Path) -> None:
    from gpukit.cli import main

    with messages.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    main(arguments)


class Soak:
    def __init__(self, work: Path, settings: str, report: bool) -> None:
        self.work, self.recording = work, work / "input.zarr"
        self.flags = [*settings.split(), "--workers", str(WORKERS), *["--no-report"] * (not report)]
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(PRELOADED)
        shape = ["--hours", "0.02", "--channels", "8", "--sfreq", "100"]
        self.finish(self.start(["simulate", str(self.recording), *shape]))
        self.finish(self.run(work / "whole"))
        self.seconds = {"start": 0.02} | facts(work / "whole")["timings"]

    def start(self, arguments: list[str]):
        process = self.processes.Process(target=command, args=(arguments, self.work / "messages"))
        process.start()
        return process

    def run(self, out: Path):
        return self.start(["run", str(self.recording), "--out", str(out), *self.flags])

    def finish(self, process) -> str:
        process.join()
        messages = (self.work / "messages").read_text()
        assert process.exitcode == 0, messages
        return messages

    def kill_in(self, stage: str, share: float, out: Path) -> str | None:
        """Returns the stage that was hit, or None if the run was over by then."""
        shutil.rmtree(out, ignore_errors=True)
        process, order = self.run(out), [*STAGES, "report", None]
        while process.is_alive() and not (
            (out / "run.json").exists() and order.index(facts(out)["stage"]) >= order.index(stage)
        ):
            time.sleep(0.002)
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

        messages = self.finish(self.run(out))
        for path, stamp in recorded.items():
            assert stamp_of(path) == stamp, f"{path} was written again"
        # These two stages' records are deleted once the training set is pooled.
        for name, title in (("survey", "Finding valid frames"), ("draw", "Drawing the training")):
            if opening := re.search(f"^{title}.*", messages, re.MULTILINE):
                assert not pooled and ("done earlier" in opening[0]) == bool(done[name]), messages
        assert_same(out, self.work / "whole")
        return hit


def facts(folder: Path) -> dict:
    return json.loads((folder / "run.json").read_text())


def stamp_of(path: Path) -> tuple[int, int]:
    return path.stat().st_ino, path.stat().st_mtime_ns


def survivors(out: Path) -> tuple[dict[Path, tuple[int, int]], int]:
    """The stamps of all the recorded data, and the number of tasks with files and no record."""
    recorded = {}
    for record in out.glob("records/**/*.json"):
        if record.parent.name not in ("survey", "draw") and record.stem != "store":
            for path in (record, *(out / name for name in json.loads(record.read_text())["files"])):
                recorded[path] = stamp_of(path)
    chunks = (path for path in out.glob("result.zarr/*/c/**/[0-9]*") if path.is_file())
    lost = {re.search(r"/c/(\d+)", str(path))[1] for path in chunks if path not in recorded}
    return recorded, len(lost)


def assert_same(a: Path, b: Path) -> None:
    import xarray as xr

    for store, group in (("result.zarr", None), ("result.zarr", "sample"), ("map.zarr", None)):
        xr.testing.assert_identical(*(xr.open_zarr(run / store, group=group) for run in (a, b)))
    assert facts(a)["status"] == "finished" and facts(a)["audit"] == facts(b)["audit"]
    assert (a / "report.html").exists() == (b / "report.html").exists()
    assert not list(a.rglob("*.partial")) and not (a / "lock").exists()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stages", nargs="+", default=[*STAGES, "report"])
    parser.add_argument("--settings", default=SETTINGS, help="flags of `gpukit run`")
    args = parser.parse_args()
    rng, hits = random.Random(args.seed), Counter()
    with tempfile.TemporaryDirectory() as work:
        soak = Soak(Path(work), args.settings, report="report" in args.stages)
        for kill in range(args.kills):
            hit = soak.trial(args.stages[kill % len(args.stages)], rng)
            hits[hit] += 1
            print(f"Kill {kill + 1} in {hit}: resumed to the same result", file=sys.stderr)
    print(f"{hits.total()} of {args.kills} resumed runs equal the whole one. Hit: {dict(hits)}")


if __name__ == "__main__":
    main()
