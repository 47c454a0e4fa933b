"""How the time to open a folder grows with its files, each with BIDS sidecars, and their events.

    python benchmarks/opening.py [--files 500 2000]

Times are CPU seconds, with the files in the page cache.
"""

import argparse
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np

import gpukit


def write_files(folder: Path, count: int) -> None:
    """Two seconds of three channels, every ten minutes."""
    rng = np.random.default_rng(0)
    for number in range(count):
        start = datetime(2024, 3, 1) + timedelta(minutes=10 * number)
        signals = [edfio.EdfSignal(rng.normal(0, 30, 200), 100, label=f"A{i}") for i in range(3)]
        dated = edfio.Recording(startdate=start.date())
        stem = f"sub-1_run-{number}"
        edfio.Edf(signals, recording=dated, starttime=start.time()).write(
            folder / f"{stem}_ieeg.edf"
        )
        (folder / f"{stem}_ieeg.json").write_text('{"SamplingFrequency": 100}')
        (folder / f"{stem}_events.tsv").write_text("onset\tduration\n1\t0.5\n")


def write_diary(path: Path, count: int) -> Path:
    """Five events in each of `count` files, with the day before the month."""
    steps = (timedelta(minutes=10 * (n // 5), seconds=n % 5 / 5) for n in range(5 * count))
    rows = (f"{datetime(2024, 3, 1) + step:%d/%m/%Y %H:%M:%S.%f},spike\n" for step in steps)
    path.write_text("onset,label\n" + "".join(rows))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, nargs="+", default=[500, 2000])
    read = gpukit.read
    for count in parser.parse_args().files:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), count)
            start = time.process_time()
            read(folder)
            seconds = time.process_time() - start
            diary = write_diary(Path(folder, ".diary.csv"), count)
            start = time.process_time()
            read(folder, events=diary)
            dated = time.process_time() - start
        print(f"{count:>6} files {seconds:>7.2f} s {1e3 * seconds / count:>6.2f} ms a file")
        print(f"{5 * count:>6} events {dated - seconds:>+6.2f} s")


if __name__ == "__main__":
    main()
