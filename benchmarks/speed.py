"""The speed table of docs/benchmarks.md, at the thesis shape, with its accuracy.

    python benchmarks/speed.py                 about 20 minutes on two cores
    python benchmarks/speed.py --day           and a full day: 50 minutes more, and 11 GB of disk
    python benchmarks/speed.py --data DATA     and the accuracy on real recordings

Run it on an idle machine. The peers are in the extra `benchmarks`.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

from commands import best_seconds, gpukit, simulate, timings

CHANNELS, SFREQ, K = 104, 500, 200
DAY_FRAMES = 86_400 * SFREQ
QUERIES = 4096


def run_rate(work: Path, fitted: Path, name: str, repeats: int, *flags: str) -> float:
    """The extra frames over the extra time, between recordings of 1 and of 11 minutes."""
    best = {}
    for minutes in (1, 11):
        recording = simulate(work / f"{minutes}.zarr", minutes, CHANNELS, SFREQ, seed=10 + minutes)
        best[minutes] = min(
            gpukit("run", recording, "--map", fitted, "--out", out, *flags).seconds
            for out in (work / f"{name}-{minutes}-{repeat}" for repeat in range(repeats))
        )
    return 600 * SFREQ / (best[11] - best[1])


def searches(fitted: Path, recording: Path) -> dict[str, float]:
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
    flat = faiss.IndexFlatIP(logs.shape[1])
    flat.add(logs)

    ours = library.kl_neighbors(frames[:256], training, K)[0]
    truth = np.argsort(-(frames[:256].astype(float) @ np.log2(training.astype(float)).T))[:, :K]
    theirs = flat.search(frames[:256], K)[1]
    return {
        "bare": QUERIES / best_seconds(lambda: np.matmul(frames, logs.T, out=out), 3),
        "faiss": QUERIES / best_seconds(lambda: flat.search(frames, K), 2),
        "ours": QUERIES / best_seconds(lambda: library.kl_neighbors(frames, training, K), 3),
        "ours found": float(np.mean([np.isin(a, b) for a, b in zip(truth, ours, strict=True)])),
        "faiss found": float(np.mean([np.isin(a, b) for a, b in zip(truth, theirs, strict=True)])),
    }


def table(work: Path, day: bool, data: Path | None) -> None:
    # The commands come first, while this process is still small.
    name, minutes = ("day", 1440) if day else ("fit", 12)
    fitted = work / name
    whole = gpukit(
        "run", simulate(work / f"{name}.zarr", minutes, CHANNELS, SFREQ, 1), "--out", fitted
    )
    stages = timings(fitted)
    print(f"{minutes} min: {whole.seconds:.0f} s, peak {whole.peak_bytes / 1e9:.2f} GB; {stages}")
    print("Audit:", json.loads((fitted / "run.json").read_text())["audit"], flush=True)
    default = run_rate(work, fitted, "default", 2)
    exact = run_rate(work, fitted, "exact", 1, "--exact")

    import accuracy
    import wavelets
    import xarray

    import gpukit as library

    rates, amplitudes = searches(fitted, work / "11.zarr"), wavelets.measure()
    ours, bare = amplitudes.pop("gpukit"), rates["bare"]
    peer = max(amplitudes, key=lambda name: amplitudes[name]["rate"])
    rows = [
        ("`run --map`", default, "the bare product", bare),
        ("`run --map --exact`", exact, "the bare product", bare),
        ("`kl_neighbors`", rates["ours"], "faiss", rates["faiss"]),
        ("`morlet_amplitudes`", ours["rate"], peer, amplitudes[peer]["rate"]),
    ]
    if day:
        rest = whole.seconds - stages["place"]
        rows.append(("a day, but for placing", DAY_FRAMES / rest, "the bare product", bare))
        rows.append(("a day, all included", DAY_FRAMES / whole.seconds, "the bare product", bare))
    print("\n| what | frames a second | against | frames a second | ratio |\n" + "| --- " * 5 + "|")
    for what, rate, against, theirs in rows:
        print(f"| {what} | {rate:,.0f} | {against} | {theirs:,.0f} | {rate / theirs:.1f} |")

    print("\nWavelets:", {"gpukit": ours, **amplitudes})
    print(f"Of the float64 neighbours: ours {rates['ours found']}, faiss {rates['faiss found']}")
    a, b = (xarray.open_zarr(work / f"{n}-11-0/result.zarr").region for n in ("default", "exact"))
    print(f"Regions equal to --exact: {float((a == b).mean()):.4f}", flush=True)
    placed, recording = work / "default-11-0", library.read(work / "11.zarr")
    shares = {
        "planted": accuracy.measure(placed, recording),
        "planted, at changes of state": accuracy.measure(placed, recording, changes=True),
    }
    for name, found in (shares | (accuracy.real(data, work) if data else {})).items():
        print(f"{name}: affinity {found['affinity']:.4f}, regions {found['regions']:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--day", action="store_true", help="fit the map on 24 hours")
    parser.add_argument("--data", type=Path, help="the folder of ecog-seizures and eeg-motor")
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    args = parser.parse_args()
    # These would hold BLAS, and so the yardstick, below the processor's speed.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as scratch:
        work = args.keep or Path(scratch)
        if any(work.glob("*/run.json")):
            parser.error(f"{work} holds runs, which would be found finished and take no time")
        table(work, args.day, args.data)


if __name__ == "__main__":
    main()
