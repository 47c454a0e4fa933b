"""A seeded fuzz of gpukit's own parsers, under caps on memory and time.

    python -m tests.recording.fuzz --cases 10000

Each case damages one small valid file. It passes if the file is read, or refused with an
`InputError` of one paragraph. Anything else, a Python warning included, is printed with its seed.
"""

import argparse
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from gpukit import InputError, read
from gpukit.recording.describe import as_dict, as_text
from tests.recording import vendors, writers
from tests.recording.writers import NOON, after, new_segment, noise

MEMORY_BYTES = 2**30
CPU_SECONDS = 5
TOKENS = [
    *["", "0", "-1", "1", "99999999", "-9999999", "1e308", "1e-308", "1e99", "1e-9", "nan", "inf"],
    *["0.000001", "9" * 40, "1,5", "1.2.3", "²", "٣", "é", '"', "\0", "\n", ";", ",", "\t", "#"],
    *["n/a", "time", "12:00:00", "9999-12-31 23:59:59", "0001-01-01T00:00+14:00", "[x]", "../a"],
]


def targets(folder):
    """For each parser: the files to damage, and the arguments of `read`."""
    x = noise(3, 200)
    for name in ["edf", "bdf", "vhdr", "nsx", "csv", "events", "electrodes", "bids", "makers"]:
        (folder / name).mkdir()
    notes = [(0.5, 1, "BAD_x"), (0.7, 0, "Jo wakes")]
    edfs = [
        writers.edf(folder / "edf/a.edf", x, record=0.5, onsets=[0, 0.5, 3, 3.5], notes=notes),
        writers.edf(folder / "edf/b.edf", x[:, 100:], start=after(3), patient="7 F 02-MAY-1951 Jo"),
    ]
    bdf = writers.edf(
        folder / "bdf/a.bdf", [*x[:2], np.arange(200) // 50], ["A1", "A2", "Status"], bdf=True
    )
    marks = [
        new_segment(0, NOON),
        new_segment(80, after(9)),
        "Bad Interval,,9,5,2",
        "Comment,a,3,1,0",
    ]
    vhdr = writers.brainvision(folder / "vhdr/a.vhdr", x, markers=marks)
    nsx = [
        writers.blackrock(folder / "nsx/a.ns2", [(0, x[:, :9]), (9000, x[:, 9:30])]),
        writers.blackrock(
            folder / "nsx/b.ns2", [(i * 10**6, x[:, i : i + 1]) for i in range(20)], precise=True
        ),
        folder / "nsx/c.ns2",
    ]
    nsx[2].write_bytes(b"NEURALSG" + bytes(16) + np.r_[30, 2, 1, 2, 5:40].astype("<u4").tobytes())
    rows = [
        ["Rate", "fs: 100"],
        ["time", "A1 (mV)", "A2", "A3"],
        *np.c_[np.arange(30) / 100, x.T[:30]],
    ]
    dated = [["time", "A1"], *([after(i / 50).isoformat(), v] for i, v in enumerate(x[0, :20]))]
    csvs = [
        writers.table(folder / "csv/a.csv", rows),
        writers.table(folder / "csv/b.csv", dated, ";", "utf-16"),
        writers.table(folder / "csv/c.csv", [[f"A{i}", *row[:30]] for i, row in enumerate(x)]),
    ]
    events = [
        writers.table(
            folder / "events/a.tsv",
            [["onset", "duration", "label"], [0.5, 1, "BAD"], [1, 0, "b"]],
            "\t",
        ),
        writers.table(folder / "events/b.csv", [["start", "end"], ["12:00:01", "12:00:02"]]),
        writers.table(folder / "events/c.csv", [["date", "time"], ["09/03/2024", "12:00:01"]], ";"),
        writers.table(folder / "events/d.txt", [["W"], ["1"], ["R"]]),
        writers.table(
            folder / "events/e.csv",
            [
                ["Date", "Time", "Duration", "Type"],
                ["9 March 2024", "12.00.01", "1 min 2 s", '"a\nb"'],
                ["", "12.00", "0:01", "Sz"],
            ],
        ),
        writers.table(folder / "events/f.csv", [["1 s epochs"], ["Epoch,Stage"], [1, "W"], [2, 4]]),
        writers.table(folder / "events/g.txt", [[0, "W"], [0.5, "N1"], [1.5, "N2"]], " "),
    ]
    places = [["name", *"xyz", "anatomy"], ["A1", 1, 2, 3, "pons"], ["A2", 1.5, 2, 3, "n/a"]]
    electrodes = writers.table(folder / "electrodes/a.csv", places)
    bids = writers.edf(folder / "bids/sub-1_ieeg.edf", x, date="")
    sidecars = [
        writers.table(
            folder / "bids/sub-1_channels.tsv",
            [["name", "type", "units", "status"], ["A1", "SEEG", "V", "bad"]],
            "\t",
        ),
        writers.table(
            folder / "bids/sub-1_scans.tsv", [["filename", "acq_time"], [bids.name, NOON]], "\t"
        ),
        writers.table(folder / "bids/sub-1_events.tsv", [["onset", "duration"], [1, 0.5]], "\t"),
        writers.table(folder / "bids/sub-1_ieeg.json", [['{"SamplingFrequency": 100}']]),
    ]
    np.save(folder / "a.npy", x.astype("i2")[:, :40])
    makers, names = folder / "makers", ["A1", "A2", "A3"]
    nihon = vendors.nihon(
        makers / "n.EEG",
        [(0, x[:, :100]), (9, x[:, 100:])],
        [0, 1, 2],
        names=names,
        notes=[(1, b"a")],
    )
    pause = "[SampleTimes]\n0=43200\n100=43300\n[Comments]\n1.5,0.2,0,1,awake\n"
    lay = vendors.persyst(makers / "a.lay", x, vendors.LAYOUT + pause)
    nicolet = vendors.nicolet(makers / "c.data", x)
    trc = vendors.micromed(makers / "m.trc", x, parts=[(0, 0), (900, 100)], notes=[(5, b"a")])
    ncs = vendors.ncs(makers / "x.ncs", "A1", [(0, x[0]), (9, x[1])])
    vendors.nev(makers / "x.nev", [(1, b"a")])
    return {
        "Nihon Kohden": [(nihon.with_suffix(s), nihon, {}) for s in (".EEG", ".21E", ".LOG")],
        "Persyst": [(lay, lay, {})],
        "Nicolet": [(nicolet.with_suffix(".head"), nicolet, {})],
        "Micromed": [(trc, trc, {})],
        "Neuralynx": [(ncs.with_suffix(s), ncs, {}) for s in (".ncs", ".ncs", ".nev")],
        "EDF": [(path, folder / "edf", {}) for path in edfs],
        "BDF": [(bdf, bdf, {"reference": "bipolar"})],
        "BrainVision": [
            (vhdr.with_suffix(s), vhdr, {}) for s in (".vhdr", ".vhdr", ".vmrk", ".eeg")
        ],
        "Blackrock": [(path, path, {}) for path in nsx],
        "NumPy": [(folder / "a.npy", folder / "a.npy", {"sfreq": 100})],
        "signal table": [(path, path, {"sfreq": 100}) for path in csvs],
        "events": [(path, bdf, {"events": path}) for path in events],
        "electrodes": [(electrodes, bdf, {"electrodes": electrodes, "reference": "bipolar"})],
        "BIDS": [(path, bids, {"anonymize": True}) for path in sidecars],
    }


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        at = rng.randrange(min(len(data), rng.choice([1400, 10**6])) or 1)
        token, way = rng.choice(TOKENS).encode(), rng.randrange(10)
        fields = [match.span() for match in re.finditer(rb"[-+]?[0-9][0-9.:]*", data[:4000])]
        if way < 4 and fields:  # A number becomes another, in its fixed-width field or not.
            start, stop = rng.choice(fields)
            if way < 2:
                stop, token = start + 8, token[:8].ljust(8)
            data[start:stop] = token
        elif way < 6:
            data[at : at + 1] = rng.randbytes(1)
        elif way == 6:
            data[at : at + 4] = rng.choice([b"\0\0\0\0", b"\xff\xff\xff\x7f", b"\xff" * 4])
        elif way == 7:
            data[at:at] = token
        elif way == 8:
            data[at : at + rng.randrange(40)] = data[: rng.choice([0, 60])]
        else:
            del data[at:]
    return bytes(data)


def attempt(inputs, options):
    try:
        recording = read(inputs, **options)
        for start in (0, max(recording.n_samples - 500, 0)):
            stop = min(start + 500, recording.n_samples)
            assert recording.read(start, stop).shape == (len(recording.channels), stop - start)
        times = [t for s in recording.segments for t in (s.start, s.start + s.duration)]
        assert (np.diff(times) > -1 / recording.sfreq).all()
        assert as_dict(recording) and as_text(recording) and recording.parts
    except InputError as error:
        assert "\n" not in str(error)
        return "refused"
    return "read"


def impose_caps():
    def expire(number, frame):
        raise SystemError(f"over {CPU_SECONDS} s")

    signal.signal(signal.SIGPROF, expire)
    import scipy.signal  # noqa: F401 (its libraries are mapped before the cap is set)

    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY_BYTES, mapped + MEMORY_BYTES))
    warnings.simplefilter("error")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=10_000, help="for each parser")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    arguments = parser.parse_args()
    impose_caps()
    failed = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, choices in targets(Path(folder)).items():
            assert all(attempt(inputs, options) == "read" for _, inputs, options in choices)
            outcomes = Counter()
            for seed in range(arguments.seed, arguments.seed + arguments.cases):
                rng = random.Random(f"{name} {seed}")
                path, inputs, options = rng.choice(choices)
                original = path.read_bytes()
                path.write_bytes(damaged(original, rng))
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
                try:
                    outcomes[attempt(inputs, options)] += 1
                except Exception:  # noqa: BLE001 (finding these is the purpose)
                    outcomes["failed"] += 1
                    print(f"{name}, seed {seed}:", traceback.format_exc(-2), file=sys.stderr)
                signal.setitimer(signal.ITIMER_PROF, 0)
                path.write_bytes(original)
            failed += outcomes["failed"]
            print(f"{name:<13}", *(f"{outcomes[k]:>6} {k}" for k in ("read", "refused", "failed")))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
