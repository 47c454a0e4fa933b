"""Nicolet as the EPILEPSIAE database keeps it: samples (.data) and a header (.head).

MNE fails on fields that it does not know, and assumes two bytes a sample. Hence this reader.
"""

from datetime import datetime
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.binary import FlatFile, header_number, size_warnings
from gpukit.recording.formats.companions import companion
from gpukit.recording.source import Hints, InputFile, NoRecording, check_rate, unbroken
from gpukit.recording.tables import read_text
from gpukit.recording.units import channel_in


def read_nicolet(path: Path, hints: Hints) -> InputFile:
    """Open a recording by its .data file."""
    if (header := companion(path, ".head")) is None:
        raise InputError(f"{path.name}: Nicolet samples need their .head file beside them.")
    lines = (line.partition("=") for line in read_text(header).split("\n"))
    fields = {"sample_bytes": "2"} | {key.strip().lower(): text.strip() for key, _, text in lines}
    if "elec_names" not in fields:
        raise NoRecording(f"{path.name} holds no recording: {header.name} lists no elec_names.")
    count, declared, width, sfreq, gain = (
        header_number(fields.get(key, ""), key, header, signed=key == "conversion_factor")
        for key in (
            *("num_channels", "num_samples", "sample_bytes"),
            *("sample_freq", "conversion_factor"),
        )
    )
    names = [name.strip() for name in fields["elec_names"].strip("[]").split(",")]
    if len(names) != count or width not in (2, 4):
        raise InputError(
            f"{header.name} is damaged: it has {len(names)} names for {count:g} channels, "
            f"of {width:g} bytes a sample."
        )
    dtype, sfreq = np.dtype(f"<i{width:.0f}"), check_rate(sfreq, header.name)
    frame_bytes = len(names) * dtype.itemsize
    n_samples = min(int(declared), path.stat().st_size // frame_bytes)
    warnings = size_warnings(path, int(declared) * frame_bytes)
    try:
        start_time = datetime.fromisoformat(fields.get("start_ts", ""))
    except ValueError:
        start_time = None
        warnings.append("its start date or time is not valid, so it counts as having none.")
    return InputFile(
        path,
        [channel_in("uV", name, sfreq, gain, integer=True) for name in names],
        unbroken(n_samples, sfreq),
        FlatFile(path, 0, dtype, len(names), n_samples, True),
        start_time=start_time,
        warnings=warnings,
        identifiers=[fields.get(key, "") for key in ("pat_id", "adm_id")],
    )
