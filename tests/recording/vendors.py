"""Small files in the vendors' formats. Values are digital steps, (channels, samples)."""

import struct
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import scipy.io

from tests.recording.writers import NOON, after

SFREQ = 100


def put(data, at, value):
    data.extend(bytes(max(at + len(value) - len(data), 0)))
    data[at : at + len(value)] = value


def nihon(path, blocks, codes, *, names=None, notes=(), extended=False, case=str.upper):
    """A block is (seconds after noon, values); a note, (seconds of stored samples, bytes)."""
    version = b"EEG-1200A V01.00" if extended else b"EEG-1100C V01.00"
    head = bytearray(0x17FE)
    for at, value in [(0, version), (0x40, b"20240309120000"), (0x81, version)]:
        put(head, at, value)
    put(head, 0x91, struct.pack("<BI", 1, 0x400))

    def frames(values):
        return (np.vstack([values, values[:1] * 0]).T + 0x8000).astype("<u2").tobytes()

    data = bytearray(head)
    data[0x400 + 17] = len(blocks)
    for number, (seconds, values) in enumerate(blocks):
        own, values = ([0], values[:1, :SFREQ]) if extended else (codes, values)
        at = len(data)
        put(data, 0x400 + 18 + 20 * number, struct.pack("<I", at))
        put(data, at, b"\1")
        put(data, at + 0x14, bytes.fromhex(f"{after(seconds):%y%m%d%H%M%S}"))
        put(data, at + 0x1A, struct.pack("<HI", 0xC000 | SFREQ, values.shape[1] * 10 // SFREQ))
        put(data, at + 0x26, bytes([len(own)]) + b"".join(struct.pack("<B9x", c) for c in own))
        data += frames(values)
    if extended:
        at = len(data)
        for place, address in [(0x3EE, at), (at + 18, at + 64), (at + 84, at + 128)]:
            put(data, place, struct.pack("<I", address))
        put(data, at + 128 + 68, struct.pack("<H2x", len(codes)))
        data += b"".join(struct.pack("<H8x", code) for code in codes) + frames(blocks[0][1])
    path.write_bytes(data)
    if names:
        lines = ["[ELECTRODE]", *(f"{c:04}={n}" for c, n in zip(codes, names, strict=True))]
        path.with_suffix(case(".21E")).write_bytes("\r\n".join(lines).encode("cp1252"))
    log, patient = head[:0x400], head[:0x400]
    put(log, 0x401, version + bytes([0, len(notes), 0]))
    for seconds, text in notes:
        log += (text.ljust(20, b"\0") + b"00%02d%02d" % divmod(seconds, 60)).ljust(45, b"\0")
    path.with_suffix(case(".LOG")).write_bytes(log)
    put(patient, 1582, b"Muster Erika\0")
    path.with_suffix(case(".PNT")).write_bytes(patient)
    return path


LAYOUT = (
    "[FileInfo]\nFile=a.dat\nFileType=Interleaved\nSamplingRate=100\nHeaderLength=0\n"
    "Calibration=0.2\nWaveformCount=3\nDataType=0\n[Patient]\nFirst=Erika\nMI=\nLast=Muster\n"
    "Sex=f\nHand=r\nID=4711\nBirthDate=01/02/60\nTestDate=03/09/2024\nTestTime=12:00:00\n"
    "[ChannelMap]\nA1-Ref=1\nA2-Ref=2\nA3-Ref=3\n"
)


def persyst(path, values, layout=LAYOUT, skip=0, dtype="<i2"):
    path.with_name("a.dat").write_bytes(b"\x7f" * skip + values.T.astype(dtype).tobytes())
    path.write_bytes(layout.replace("\n", "\r\n").encode("cp1252"))
    return path


def nicolet(path, values, width=2):
    """Half a microvolt a step."""
    path.with_suffix(".head").write_text(
        f"start_ts=2024-03-09 12:00:00.250\nnum_samples={values.shape[1]}\nsample_freq=100\n"
        "num_channels=3\nconversion_factor=0.5\nelec_names=[A1,A2,A3]\n"
        f"sample_bytes={width}\nward=north\n"
    )
    values.T.astype(f"<i{width}").tofile(path)
    return path


def micromed(path, values, *, parts=(), notes=(), triggers=(), units=(0, 0, 0)):
    """Half a unit a step. A part is (sample of the whole recording, sample in this file)."""
    electrodes = b"".join(
        struct.pack("<2x6s6s5ih8xH", name.encode(), b"G2", 0, 65535, 32768, -16384, 16384, u, 1)
        + bytes(82)
        for name, u in zip(["A3", "A2", "A1"], units[::-1], strict=True)
    )
    zones = {
        "ORDER": struct.pack("<3H", 2, 1, 0),
        "LABCOD": electrodes,
        "NOTE": b"".join(struct.pack("<I40s", *note) for note in notes),
        "FLAGS": b"",
        "TRONCA": b"".join(struct.pack("<II", *part) for part in parts),
        **dict.fromkeys(["IMPED_B", "IMPED_E", "MONTAGE", "COMPRESS", "AVERAGE", "HISTORY"], b""),
        **dict.fromkeys(["DVIDEO", "EVENT A", "EVENT B"], b""),
        "TRIGGER": b"".join(struct.pack("<IH", *trigger) for trigger in triggers),
    }
    data = bytearray(b"* MICROMED  Brain-Quick file *\0\x1a".ljust(640, b"\0"))
    put(data, 64, b"Muster".ljust(22) + b"Erika".ljust(20) + bytes([1, 2, 60]))
    put(data, 128, bytes([9, 3, 124, 12, 0, 0]))
    data[175] = 4
    for number, (name, zone) in enumerate(zones.items()):
        entry = struct.pack("<8sII", name.ljust(8).encode(), len(data), len(zone) + 48)
        put(data, 176 + 16 * number, entry)
        data += zone + bytes(48)
    put(data, 138, struct.pack("<IHHHH", len(data), 3, 6, SFREQ, 2))
    path.write_bytes(data + (values.T + 32768).astype("<u2").tobytes())
    return path


def _neuralynx_header(*lines):
    text = ["######## Neuralynx Data File Header", "-TimeCreated 2024/03/09 11:59:40", *lines]
    return "\r\n".join(text).encode().ljust(2**14, b"\0")


def microseconds(seconds):
    return round((NOON.replace(tzinfo=UTC).timestamp() + seconds) * 1e6)


def ncs(path, name, runs, sfreq=SFREQ):
    """Inverted, at half a microvolt a step. A run is (seconds after noon, one row of values)."""
    data = _neuralynx_header(
        *("-FileType NCS", "-FileVersion 3.4", '-ApplicationName Pegasus "2.1.3 "'),
        *("-TimeClosed 2024/03/09 13:00:00", "-AcquisitionSystem AcqSystem1 ATLAS"),
        *(f"-SamplingFrequency {sfreq}", "-ADBitVolts 0.0000005", f"-AcqEntName {name}"),
        *("-ADChannel 0", "-InputRange 16384", "-InputInverted True"),
    )
    for seconds, values in runs:
        for first in range(0, len(values), 512):
            part = values[first : first + 512].astype("<i2")
            data += struct.pack("<QIII", microseconds(seconds + first / sfreq), 0, sfreq, len(part))
            data += part.tobytes().ljust(1024, b"\x55")
    path.write_bytes(data)
    return path


def nev(path, events):
    records = (struct.pack("<6xQ42x128s", microseconds(t), text) for t, text in events)
    path.write_bytes(_neuralynx_header("-FileType Event") + b"".join(records))


def mef(path, channels, notes=(), password=""):
    """Half a microvolt a step. A channel's runs are (seconds after noon UTC, values)."""
    from pymef.mef_session import MefSession

    session = MefSession(str(path), password, read_metadata=False, new_session=True)
    keys = password, password
    for name, runs in channels.items():
        spans = [(microseconds(t), microseconds(t + len(values) / SFREQ)) for t, values in runs]
        scale = {"units_conversion_factor": 0.5, "units_description": b"uV"}
        session.write_mef_ts_segment_metadata(
            *(name, 0, *keys, *spans[0]),
            {"sampling_frequency": float(SFREQ), "start_sample": 0, **scale},
            {"recording_time_offset": 0, "GMT_offset": 3600, "subject_name_1": b"Erika"},
        )
        session.write_mef_ts_segment_data(name, 0, *keys, SFREQ, runs[0][1].astype("i4"))
        for span, (_, values) in zip(spans[1:], runs[1:], strict=True):
            session.append_mef_ts_segment_data(
                name, 0, *keys, *span, SFREQ, values.astype("i4"), True
            )
    if notes:
        records = [{"type": "Note", "time": microseconds(t), "text": text} for t, text in notes]
        session.write_mef_records(*keys, spans[0][0], spans[-1][1], 0, records)
    return path


def ant(path, values, later=(), triggers=()):
    """Microvolts from noon UTC. `later` segments are (seconds after noon, samples)."""
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for number in range(len(values)):
        pyeep.add_channel(channels, f"A{number + 1}", "Cz", "uV")
    handle = pyeep.write_cnt(str(path), SFREQ, channels, 0)
    pyeep.add_samples(handle, values.T.ravel().tolist(), len(values))
    pyeep.close(handle)

    def day(seconds):
        return (after(int(seconds)) - datetime(1899, 12, 30)).total_seconds() / 86_400

    # The library's binding can write neither a date nor triggers.
    chunk = f"[StartDate]\n{day(0):.20e}\n[StartFraction]\n0.0\n".encode()
    data = bytearray(path.read_bytes())
    data += b"info" + struct.pack("<I", len(chunk)) + chunk + bytes(len(chunk) % 2)
    if triggers:
        data += b"evt " + struct.pack("<I", 12 * len(triggers))
        data += b"".join(struct.pack("<i8s", *trigger) for trigger in triggers)
    put(data, 4, struct.pack("<I", len(data) - 8))
    path.write_bytes(data)
    if later:
        lines = [f"{day(seconds):.20e} {seconds % 1:.20e} {count}" for seconds, count in later]
        path.with_suffix(".seg").write_text(
            "\n".join([f"NumberSegments= {len(later) + 1}", *lines])
        )
    return path


def eeglab(path, values, events, *, embedded=False):
    """Microvolts. An event is (type, latency from 1, duration in samples)."""
    if not embedded:
        values.T.astype("<f4").tofile(path.with_suffix(".fdt"))
    count, n_samples = values.shape
    contents = {
        "data": values.astype("f4") if embedded else f"{path.stem}.fdt",
        **{"nbchan": count, "pnts": n_samples, "trials": 1, "srate": float(SFREQ), "xmin": 0.0},
        "chanlocs": np.array([(f"A{i + 1}",) for i in range(count)], [("labels", "O")]),
        "event": np.array(events, [("type", "O"), ("latency", "O"), ("duration", "O")]),
    }
    scipy.io.savemat(path, contents, appendmat=False)
    return path


def neuroscan(path, values, names, dtype, declared):
    """A quarter of a microvolt a step."""
    data, samples = bytearray(900), values.T.astype(dtype).tobytes()
    for at, value in [(0, b"Version 3.0"), (225, b"03/09/24"), (235, b"12:00:00")]:
        put(data, at, value)
    put(data, 370, struct.pack("<H4xH", len(names), SFREQ))
    put(data, 864, struct.pack("<i", declared))
    put(data, 886, struct.pack("<ifi", 900 + 75 * len(names) + len(samples), 0, 1))
    for number, name in enumerate(names):
        place = np.cos(number), np.sin(number)
        data += struct.pack("<10s9x2f32xf8xf", name.encode(), *place, 204.8, 0.25)
    path.write_bytes(data + samples + struct.pack("<Bll", 1, 0, 0))
    return path


def nedf(path, values):
    """Packets of five samples, each after a reading of the accelerometer."""
    count, n_samples = values.shape
    names = "".join(f"<Channel{i}>A{i}</Channel{i}>" for i in range(1, count + 1))
    header = (
        "<nedf><NEDFversion>1.4</NEDFversion>"
        "<NumberOfChannelsOfAccelerometer>3</NumberOfChannelsOfAccelerometer><StepDetails>"
        f"<StartDate_firstEEGTimestamp>{microseconds(0) // 1000}</StartDate_firstEEGTimestamp>"
        f"</StepDetails><EEGSettings><TotalNumberOfChannels>{count}</TotalNumberOfChannels>"
        f"<EEGSamplingRate>{SFREQ}</EEGSamplingRate><EEGMontage>{names}</EEGMontage>"
        f"<NumberOfRecordsOfEEG>{n_samples}</NumberOfRecordsOfEEG></EEGSettings></nedf>"
    )
    data = header.encode().ljust(10_240, b"\0")
    for number, sample in enumerate(values.T.astype(int).tolist()):
        data += bytes(6 * (number % 5 == 0))
        data += b"".join(value.to_bytes(3, signed=True) for value in sample) + bytes(4)
    path.write_bytes(data)
    return path


def gdf(path, values, events):
    """GDF 2.1, at half a microvolt a step. An event is (sample from 1, code)."""
    count, n_samples = values.shape
    data = bytearray(b"GDF 2.10".ljust(256, b"\0"))
    put(data, 184, struct.pack("<H", count + 1))
    put(data, 236, struct.pack("<qIIH", n_samples // SFREQ, 1, 1, count))
    data += b"".join(f"A{i + 1}".encode().ljust(16) for i in range(count)) + bytes(86 * count)
    ranges = [("<d", limit) for limit in (-1000, 1000, -2000, 2000)]
    rest = [("80s", b""), ("<i", SFREQ), ("<i", 3), ("32s", b"")]
    for form, value in [("<H", 4275), *ranges, *rest]:
        data += struct.pack(form, value) * count
    data += values.reshape(count, -1, SFREQ).swapaxes(0, 1).astype("<i2").tobytes()
    samples, codes = zip(*events, strict=True)
    data += b"\1" + len(events).to_bytes(3, "little") + struct.pack("<f", SFREQ)
    path.write_bytes(data + np.array(samples, "<u4").tobytes() + np.array(codes, "<u2").tobytes())
    return path


def egi(path, blocks):
    """Written by mffpy, for a net of 32. A block is (seconds after the last, microvolts)."""
    from mffpy.writer import BinWriter, Writer

    writer, signal = Writer(str(path)), BinWriter(sampling_rate=SFREQ, data_type="EEG")
    for pause, values in blocks:
        signal.add_block(values.astype("f4"), offset_us=round(pause * 1e6) or None)
    writer.addxml("fileInfo", recordTime=NOON.replace(tzinfo=timezone(timedelta(hours=-5))))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(signal)
    writer.write()
    return path
