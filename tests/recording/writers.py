"""Small files, written from the formats' specifications, faults and all."""

import struct
from datetime import UTC, datetime, timedelta

import numpy as np

from gpukit.methods.convert import Signal, write_signal
from gpukit.store.records import checksum

NOON = datetime(2024, 3, 9, 12)


def noise(channels, samples, seed=0):
    """Whole microvolts, which every format here stores exactly."""
    return np.random.default_rng(seed).integers(-500, 500, (channels, samples)).astype(float)


def after(seconds):
    return NOON + timedelta(seconds=seconds)


def spans(recording):
    return [(round(s.start, 6), round(s.start + s.duration, 6)) for s in recording.segments]


def edf(
    path,
    signals,
    names=None,
    *,
    sfreq=100,
    record=1.0,
    start=NOON,
    units="uV",
    physical=None,
    onsets=None,
    notes=(),
    patient="X X X X",
    bdf=False,
    **overrides,
):
    """Write digital values. It is EDF+ if there are `onsets` of records, `notes` or a fraction.

    `sfreq` is the first signal's. `overrides` replace the header's date, count or kind.
    """
    width, count = 3 if bdf else 2, len(signals)
    n_records = round(len(signals[0]) / sfreq / record)
    top = 2 ** (8 * width - 1)
    names = list(names or [f"A{i + 1}" for i in range(count)])
    units = [units] * count if isinstance(units, str) else list(units)
    physical = list(physical or [(-top, top - 1)] * count)
    parts = [
        np.asarray(signal, "<i4").view("u1").reshape(-1, 4)[:, :width].reshape(n_records, -1)
        for signal in signals
    ]
    kind = ""
    if onsets is not None or notes or start.microsecond:
        kind = ("BDF" if bdf else "EDF") + ("+C" if onsets is None else "+D")
        lead = start.microsecond / 1e6
        times = np.arange(n_records) * record if onsets is None else onsets
        lists = [b"+%.6f\x14\x14\0" % (lead + t) for t in times]
        for onset, duration, text in notes:
            text = text if isinstance(text, bytes) else text.encode()
            lists[0] += b"%+.6f\x15%g\x14%s\x14\0" % (lead + onset, duration, text)
        size = width * max(map(len, lists))
        parts.append(np.array([list(entry.ljust(size, b"\0")) for entry in lists], "u1"))
        names.append(f"{kind[:3]} Annotations")
        units.append("")
        physical.append((-1, 1))

    def field(size, *values):
        texts = [v if isinstance(v, bytes) else str(v).encode("latin-1") for v in values]
        assert all(len(text) <= size for text in texts)
        return b"".join(text.ljust(size) for text in texts)

    blank = [""] * len(names)
    header = [
        field(8, b"\xffBIOSEMI" if bdf else 0),
        field(80, patient, f"Startdate {start.strftime('%d-%b-%Y').upper()} X X X"),
        field(8, overrides.get("date", f"{start:%d.%m.%y}"), f"{start:%H.%M.%S}"),
        field(8, 256 * (len(names) + 1)),
        field(44, overrides.get("kind", kind)),
        field(8, overrides.get("count", n_records), record),
        field(4, len(names)),
        field(16, *names) + field(80, *blank) + field(8, *units),
        field(8, *(low for low, _ in physical), *(high for _, high in physical)),
        field(8, *[-top] * len(names), *[top - 1] * len(names)) + field(80, *blank),
        field(8, *(part.shape[1] // width for part in parts)) + field(32, *blank),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(header) + np.hstack(parts).tobytes())
    return path


def brainvision(
    path, values, *, sfreq=100, kind="INT_16", vectorized=False, channels=None, markers=()
):
    channels = channels or [f"A{i + 1},,1,µV" for i in range(len(values))]
    dtype = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}[kind]
    (values if vectorized else values.T).astype(dtype).tofile(path.with_suffix(".eeg"))
    header = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={path.stem}.eeg",
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        f"DataOrientation={'VECTORIZED' if vectorized else 'MULTIPLEXED'}",
        f"NumberOfChannels={len(values)}",
        f"SamplingInterval={1e6 / sfreq}",
        "[Binary Infos]",
        f"BinaryFormat={kind}",
        "[Channel Infos]",
        *(f"Ch{i}={entry}" for i, entry in enumerate(channels, start=1)),
    ]
    path.write_text("\r\n".join(header), "utf-8")
    entries = [f"Mk{i}={entry}" for i, entry in enumerate(markers, start=1)]
    title = "Brain Vision Data Exchange Marker File, Version 1.0"
    path.with_suffix(".vmrk").write_text("\r\n".join([title, "[Marker Infos]", *entries]), "utf-8")
    return path


def new_segment(sample, when):
    return f"New Segment,,{sample + 1},1,0,{when:%Y%m%d%H%M%S%f}"


def blackrock(path, packets, *, period=30, precise=False):
    """NSx 2.3, or 3.0 with a nanosecond clock, at 0.25 µV a step. A packet is (ticks, values)."""
    count = len(packets[0][1])
    data = (b"BRSMPGRP\3\0" if precise else b"NEURALCD\2\3") + struct.pack("<I", 314 + 66 * count)
    data += bytes(272) + struct.pack("<II", period, 10**9 if precise else 30_000)
    data += struct.pack("<8HI", 2024, 3, 6, 9, 12, 0, 0, 0, count)
    for i in range(count):
        label = f"A{i + 1}".encode()
        data += struct.pack("<2sH16sBB4h", b"CC", i + 1, label, 1, i, -32764, 32764, -8191, 8191)
        data += b"uV".ljust(36, b"\0")
    for ticks, values in packets:
        data += struct.pack("<BQI" if precise else "<BII", 1, ticks, values.shape[1])
        data += values.T.astype("<i2").tobytes()
    path.write_bytes(data)
    return path


def nwb(path, values, **series):
    """Written by pynwb. The series uses the electrode table's rows in reverse."""
    import pynwb
    from pynwb.ecephys import ElectricalSeries

    file = pynwb.NWBFile("test", "id", NOON.replace(tzinfo=UTC))
    file.subject = pynwb.file.Subject(subject_id="MRN4711")
    group = file.create_electrode_group("A", "shaft", "brain", file.create_device("amplifier"))
    file.add_electrode_column("label", "name")
    for i in reversed(range(len(values))):
        place = {"x": float(i), "y": 2.0, "z": 3.0}
        file.add_electrode(group=group, location="insula", label=f"A{i + 1}", **place)
    rows = file.create_electrode_table_region(list(reversed(range(len(values)))), "all")
    data = values.T.astype("i2")
    file.add_acquisition(ElectricalSeries(name="ieeg", data=data, electrodes=rows, **series))
    file.add_invalid_time_interval(start_time=6.0, stop_time=6.5)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def table(path, rows, separator=",", encoding="utf-8"):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding)
    return path


def signal_store(path, x, channels, sfreq, segments=None, states=None, step=None):
    """`x` as a store of `gpukit convert`, in two blocks. `segments` are (start, duration)."""

    def blocks(start, stop):
        for part in (slice(start, start + 1), slice(start + 1, stop)):
            yield x[:, part], None if states is None else states[part]

    spans = [{"start": start, "duration": duration} for start, duration in segments or ()]
    attrs, key = {"segments": spans} if spans else {}, lambda: checksum(x.tobytes())
    signal = Signal(channels, sfreq, x.shape[1], blocks, key, attrs, step, states is not None)
    write_signal(signal, path)
