"""How long reading takes, and its share of a run, on planted data at the thesis shape.

    python benchmarks/reading.py [--map DIR] [--minutes 11]

Without --map, it first fits a map of 36,000 frames on another seed, which takes minutes.
Times are CPU seconds, with the files in the page cache.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import edfio
import mne
import numpy as np

import gpukit
from gpukit.methods.convert import Signal, write_signal
from gpukit.simulate import Planted

CHANNELS, SFREQ = 104, 500
WINDOW = 80 * SFREQ


def write_inputs(folder: Path, minutes: float) -> None:
    """The same int16 samples, a microvolt a step, as EDF+, NumPy and zarr."""
    signal = Planted(60 * minutes, CHANNELS, SFREQ, seed=1).whole()[0]
    digital = np.rint(signal * (3000 / np.abs(signal).max())).astype(np.int16)
    names = [f"ch{i + 1}" for i in range(CHANNELS)]
    ranges = {"physical_range": (-32768, 32767), "physical_dimension": "uV"}
    signals = [
        edfio.EdfSignal(row.astype(float), SFREQ, label=name, **ranges)
        for name, row in zip(names, digital, strict=True)
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1, None, "start")]).write(folder / "a.edf")
    np.save(folder / "a.npy", digital)
    np.save(folder / "turned.npy", np.ascontiguousarray(digital.T))
    stored = Signal(
        names, SFREQ, digital.shape[1], lambda a, b: [(digital[:, a:b], None)], str, step=1.0
    )
    write_signal(stored, folder / "a.zarr")


def cost(work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def per_sample(read, n_samples: int) -> float:
    """Microseconds for a sample of all channels, in windows of 80 s: the best of three passes."""

    def one_pass():
        for start in range(0, n_samples, WINDOW):
            read(start, min(start + WINDOW, n_samples))

    return 1e6 * min(cost(one_pass) for _ in range(3)) / n_samples


def compare_formats(folder: Path) -> None:
    raw = mne.io.read_raw_edf(folder / "a.edf", verbose="error")
    peer = per_sample(lambda a, b: raw.get_data(start=a, stop=b), raw.n_times)
    expected = 1e6 * raw.get_data(stop=WINDOW)
    print(f"{'input':<12}{'µs a sample':>12}{'digest':>8}{'× MNE on EDF':>14}{'error, steps':>14}")
    for name in ("a.edf", "a.npy", "turned.npy", "a.zarr"):
        recording = gpukit.read(folder / name, SFREQ)
        ours = per_sample(recording.read, recording.n_samples)
        digest = 1e6 * cost(recording.digest) / recording.n_samples
        error = np.abs(recording.read(0, WINDOW) - expected).max()
        print(f"{name:<12}{ours:>12.3f}{digest:>8.3f}{peer / ours:>14.1f}{error:>14.0e}")


def share_of_run(folder: Path, state_map) -> None:
    """Opening, the digest and every read that the run makes, over the whole run without report."""
    start = time.process_time()
    recording = gpukit.read(folder / "a.edf")
    recording.digest()
    spent, untimed = [time.process_time() - start], gpukit.Recording.read

    def timed(*arguments):
        begin = time.thread_time()
        block = untimed(*arguments)
        spent.append(time.thread_time() - begin)
        return block

    with patch.object(gpukit.Recording, "read", timed):
        state_map.apply(recording, folder / "run", report=False, progress=False)
    total = time.process_time() - start
    print(
        f"Reading EDF: {sum(spent):.2f} s in {len(spent) - 1} reads, of a run of {total:.1f} s on "
        f"a map of {len(state_map.points):,} frames: {100 * sum(spent) / total:.2f} %"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--map", type=Path, help="a run on planted data at the thesis shape")
    parser.add_argument("--minutes", type=float, default=11)
    arguments = parser.parse_args()
    if arguments.map:
        state_map = gpukit.StateMap(arguments.map)
    else:
        other = Planted(660, CHANNELS, SFREQ, seed=0).whole()[0]
        state_map = gpukit.fit(gpukit.read(other, SFREQ), train_size=36_000)
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder), arguments.minutes)
        compare_formats(Path(folder))
        share_of_run(Path(folder), state_map)


if __name__ == "__main__":
    main()
