"""The table of docs/benchmarks.md: this checkout beside the first release, with the accuracy.

    python benchmarks/speed.py                  about 30 minutes on two cores
    python benchmarks/speed.py --rows wavelets  only some of it
    python benchmarks/speed.py --data DATA      and the accuracy on real recordings

Run it in a clone, on an idle machine. The peers and what the release needs are in the extra
`benchmarks`. benchmarks/days.py runs a whole day and a whole week.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from commands import Measured, best_seconds, gpukit, simulate, timings

CHANNELS, SFREQ, K = 104, 500, 200
QUERIES = 4096
# For each side. On a shared machine, the best of three still scatters by a tenth.
TRIES = 10
RELEASE = "0cdcf78"
CHECKOUT = Path(__file__).resolve().parents[1]
VERSIONS = "release", "ours"


def row(what: str, ours: float, against: str, theirs: float, unit: str = "s") -> None:
    ratio = theirs / ours if unit == "s" else ours / theirs
    print(f"| {what} | {ours:,.1f} {unit} | {against} | {theirs:,.1f} | {ratio:.2f} |", flush=True)


def apart(function, *arguments):
    """In a process of its own, so that this one stays small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@dataclass
class Table:
    work: Path
    data: Path | None

    def recording(self, minutes: int, seed: int, channels: int = CHANNELS) -> Path:
        return simulate(self.work / f"{minutes}-{seed}.zarr", minutes, channels, SFREQ, seed)

    def run(self, version: str, name: str, *arguments: object, **environment: str) -> Measured:
        source = CHECKOUT if version == "ours" else self.work / "release"
        if not source.exists():
            archive = self.work / "release.tar"
            subprocess.run(["git", "-C", CHECKOUT, "archive", "-o", archive, RELEASE], check=True)
            shutil.unpack_archive(archive, source)
        shutil.rmtree(out := self.out(version, name), ignore_errors=True)
        return gpukit("run", *arguments, "--out", out, PYTHONPATH=str(source), **environment)

    def out(self, version: str, name: str) -> Path:
        return self.work / f"{version}-{name}"

    def fit(self, name: str, what: str, minutes: int, *flags: str) -> None:
        """A new map by each version, once its kernels are compiled."""
        fitted, other, seconds = self.recording(minutes, 1), self.recording(11, 21), {}
        for version in VERSIONS:
            self.run(version, "warm", self.recording(1, 11), "--train-size", 2000, *flags)
            whole, folder = self.run(version, name, fitted, *flags), self.out(version, name)
            seconds[version] = whole.seconds
            self.run(version, f"{name}-applied", other, "--map", folder, "--no-report")
            pairs = (folder, fitted), (self.out(version, f"{name}-applied"), other)
            print(version, apart(quality, *pairs), f"{whole.peak_bytes / 1e9:.2f} GB")
            print(version, timings(folder))
        row(what, seconds["ours"], "the release", seconds["release"])

    def published(self) -> None:
        self.fit("published", "a new map on 12 minutes", 12)

    def robust(self) -> None:
        self.fit("robust", "`robust`, a new map on 4 hours", 240, "--preset", "robust")

    def placing(self) -> None:
        """The extra frames over the extra time, between recordings of 1 and of 11 minutes."""
        best = {}
        for versions in (VERSIONS, VERSIONS[::-1]):
            for version in versions:
                for minutes in (1, 11):
                    given = self.recording(minutes, 10 + minutes), "--map", self.map(version)
                    seconds = self.run(version, f"placed-{minutes}", *given).seconds
                    best[version, minutes] = min(seconds, best.get((version, minutes), seconds))
        rates = {v: 600 * SFREQ / (best[v, 11] - best[v, 1]) for v in VERSIONS}
        bare = apart(searches, self.map("ours"), self.recording(11, 21), False)["bare"]
        row("`run --map`", rates["ours"], "the release", rates["release"], "frames/s")
        row("`run --map`", rates["ours"], "the bare product", bare, "frames/s")
        row("`run --map`, all of 11 minutes", best["ours", 11], "the release", best["release", 11])

    def map(self, version: str) -> Path:
        if not self.out(version, "published").exists():
            self.published()
        return self.out(version, "published")

    def accuracy(self) -> None:
        short, long = self.recording(1, 11), self.recording(11, 21)
        for version, name, *given in [
            ("ours", "default", short, "--map", self.map("ours")),
            ("ours", "exact", short, "--map", self.map("ours"), "--exact"),
            ("ours", "kept", short, "--map", self.map("release")),
            ("release", "kept", short, "--map", self.map("release")),
        ]:
            self.run(version, name, *given, "--no-report")
        placed = self.out("ours", "published-applied")
        print("Audit:", json.loads((placed / "run.json").read_text())["audit"])
        print("Regions equal to --exact:", self.equal("ours-default", "ours-exact"))
        print("On the release's map, to its own:", self.equal("ours-kept", "release-kept"))
        for name, found in apart(shares, placed, long, self.data, self.work).items():
            print(f"{name}: affinity {found['affinity']:.4f}, regions {found['regions']:.4f}")

    def equal(self, *names: str) -> float:
        return apart(equal_regions, *(self.work / name for name in names))

    def first(self) -> None:
        recording, seconds = self.recording(6, 1, channels=18), {}
        for version in VERSIONS:
            with tempfile.TemporaryDirectory() as caches:
                empty = {"NUMBA_CACHE_DIR": caches, "MPLCONFIGDIR": caches}
                seconds[version] = self.run(version, "first", recording, **empty).seconds
        row("the first run, with compiling", seconds["ours"], "the release", seconds["release"])

    def search(self) -> None:
        found = apart(searches, self.map("ours"), self.recording(11, 21), True)
        row("`kl_neighbors`", found["ours"], "the bare product", found["bare"], "frames/s")
        row("`kl_neighbors`", found["ours"], "faiss", found["faiss"], "frames/s")
        print(f"Of the float64 neighbours: ours {found['ours found']}, faiss {found['its found']}")

    def wavelets(self) -> None:
        import wavelets

        tools = wavelets.measure()
        ours = tools.pop("gpukit")
        for peer, theirs in tools.items():
            row("`morlet_amplitudes`", ours["rate"], peer, theirs["rate"], "frames/s")
            print(f"Largest error: ours {ours['error']:.1e}, {peer} {theirs['error']:.1e}")


ROWS = "published", "placing", "robust", "first", "search", "accuracy", "wavelets"


def quality(fitted: tuple[Path, Path], placed: tuple[Path, Path]) -> dict[str, float]:
    import fits

    return fits.layout(fitted[0]) | {"held out": fits.held_out(fitted, placed)}


def equal_regions(first: Path, second: Path) -> float:
    import fits

    return float((fits.regions(first) == fits.regions(second)).mean())


def shares(placed: Path, source: Path, data: Path | None, work: Path) -> dict[str, dict]:
    import accuracy

    import gpukit as library

    recording = library.read(source)
    return {
        "planted": accuracy.measure(placed, recording),
        "planted, at changes of state": accuracy.measure(placed, recording, changes=True),
    } | (accuracy.real(data, work) if data else {})


def searches(fitted: Path, recording: Path, all_three: bool) -> dict[str, float]:
    """Frames a second of the bare product, of faiss and of `kl_neighbors`, and their overlap."""
    import faiss
    import numpy as np

    import gpukit as library
    from gpukit.methods.statemap.maps import StoredMap

    stored = StoredMap.open(fitted)
    training = stored.array("training")
    signal = library.read(recording).read(0, 8 * QUERIES)
    frames = library.morlet_amplitudes(signal, SFREQ, stored.space.freqs)[::8].reshape(QUERIES, -1)
    # In random order, so that no search gains from the likeness of consecutive frames.
    frames = np.random.default_rng(0).permutation(frames / frames.sum(axis=1, keepdims=True))
    logs, out = np.log2(training), np.zeros((QUERIES, len(training)), np.float32)
    bare = {"bare": QUERIES / best_seconds(lambda: np.matmul(frames, logs.T, out=out), TRIES)}
    if not all_three:
        return bare
    flat = faiss.IndexFlatIP(logs.shape[1])
    flat.add(logs)

    ours = library.kl_neighbors(frames[:256], training, K)[0]
    truth = np.argsort(-(frames[:256].astype(float) @ np.log2(training.astype(float)).T))[:, :K]
    theirs = flat.search(frames[:256], K)[1]
    return bare | {
        "ours": QUERIES / best_seconds(lambda: library.kl_neighbors(frames, training, K), TRIES),
        "faiss": QUERIES / best_seconds(lambda: flat.search(frames, K), 2),
        "ours found": float(np.mean([np.isin(a, b) for a, b in zip(truth, ours, strict=True)])),
        "its found": float(np.mean([np.isin(a, b) for a, b in zip(truth, theirs, strict=True)])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--data", type=Path, help="the folder of ecog-seizures and eeg-motor")
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    args = parser.parse_args()
    # These would hold BLAS, and so the yardstick, below the processor's speed.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as scratch:
        table = Table((args.keep or Path(scratch)).resolve(), args.data)
        table.work.mkdir(parents=True, exist_ok=True)
        for name in args.rows:
            getattr(table, name)()


if __name__ == "__main__":
    main()
