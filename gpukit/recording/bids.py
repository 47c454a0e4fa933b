"""The sidecars of BIDS-EEG and BIDS-iEEG. They also count beside a file outside any data set."""

import json
import re
from collections import Counter
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.clock import moments_of
from gpukit.recording.decoding import read_text
from gpukit.recording.electrodes import read_electrodes
from gpukit.recording.events import is_bad, read_file_events
from gpukit.recording.exclusions import Cause, Exclusion, not_neural
from gpukit.recording.formats.companions import remembered
from gpukit.recording.formats.mne_raw import MNE_UNIT
from gpukit.recording.names import NameIndex, distinct, listing, mark_implanted, tidy
from gpukit.recording.source import Channel, InputFile
from gpukit.recording.tables import read_table, warn_on_failure
from gpukit.recording.timeline import BLANK_DATE
from gpukit.recording.units import is_stated, microvolts_in

_IMPLANTED = ("ECOG", "SEEG", "DBS", "LFP", "IEEG")
_CHANNEL_COLUMNS = {"name": "name", "type": "type", "units": "units?", "status": "status"}


def _folders(path: Path) -> list[Path]:
    """The file's folder, then those above it as far as the root of its data set."""
    above = list(path.parents[:4])
    roots = [i for i, folder in enumerate(above) if (folder / "dataset_description.json").exists()]
    return above[: roots[0] + 1 if roots else 1]


@remembered
def _sidecars_in(folder: Path) -> dict[str, list[tuple[Path, set[str]]]]:
    """Sidecars with their entities, filed by their ending and the rarest of those, if any."""
    found = []
    for path in sorted([*folder.glob("*.tsv"), *folder.glob("*.json")]):
        *parts, ending = path.name.split("_")
        found.append((path, ending, {part for part in parts if not part.startswith("space-")}))
    counts = Counter(part for _, _, named in found for part in named)
    filed: dict[str, list[tuple[Path, set[str]]]] = {}
    for path, ending, named in found:
        rarest = min(named, key=counts.__getitem__, default="")
        filed.setdefault(f"{rarest}_{ending}", []).append((path, named))
    return filed


def _sidecar(path: Path, ending: str) -> Path | None:
    """The nearest, most specific sidecar that applies, by the principle of inheritance."""
    own = set(path.stem.split("_"))
    for folder in _folders(path):
        fitting = [
            (-len(named), other)
            for part in own | {""}
            for other, named in _sidecars_in(folder).get(f"{part}_{ending}", [])
            # Outside BIDS, a bare events.tsv speaks of the whole folder, not of each file.
            if named <= own and (named or ending != "events.tsv")
        ]
        if fitting:
            return min(fitting)[1]
    return None


@remembered
def _scans(path: Path) -> dict[str, str]:
    """The time of acquisition, as written, by the file's name."""
    table = read_table(path, {"file": "filename", "time": "acqtime"}, "time")
    return {Path(row.get("file", "")).name: row["time"] for _, row in table.rows} if table else {}


def apply_sidecars(source: InputFile, path: Path) -> None:
    """Add what a file's sidecars say. Where they contradict its header, the header wins."""
    if sidecar := _sidecar(path, "channels.tsv"):
        _apply_channels(source, sidecar)
    if sidecar := _sidecar(path, "electrodes.tsv"):
        with warn_on_failure("its electrodes.tsv", "--electrodes", source.warnings):
            source.electrodes |= read_electrodes(sidecar)
    if sidecar := _sidecar(path, "events.tsv"):
        with warn_on_failure("its events.tsv", "--events", source.warnings):
            # The table restates the file's markers under better names.
            if events := read_file_events(sidecar, source, source.warnings):
                source.events = events + [e for e in source.events if is_bad(e.label)]
    if sidecar := _sidecar(path, "ieeg.json") or _sidecar(path, "eeg.json"):
        _check_rate(source, sidecar)
    blank = source.start_time is None or source.start_time.date() == BLANK_DATE
    scans = _sidecar(path, "scans.tsv") if blank else None
    if scans and (when := moments_of(_scans(scans).get(path.name, ""))):
        source.start_time = when[0].replace(tzinfo=None)


def _apply_channels(source: InputFile, path: Path) -> None:
    table = read_table(path, _CHANNEL_COLUMNS, "name")
    if table is None:
        raise InputError(f"{path.name} has no column called 'name'.")
    rows = [row for _, row in table.rows]
    index = NameIndex(distinct([channel.name for channel in source.channels]))
    found = index.match(distinct([row["name"] for row in rows]))
    unknown = [tidy(row["name"]) for row, at in zip(rows, found, strict=True) if at is None]
    disputed = []
    for row, at in zip(rows, found, strict=True):
        if at is not None and not _apply_row(source.channels[at], row):
            disputed.append(tidy(row["name"]))
    if disputed:
        source.warnings.append(
            f"channels.tsv gives another unit than the header for {listing(disputed, 3)}. "
            "The header's unit is used."
        )
    if unknown:
        source.warnings.append(f"channels.tsv lists {listing(unknown, 3)}, which the file lacks.")


def _apply_row(channel: Channel, row: dict[str, str]) -> bool:
    """Apply a row of channels.tsv, and say whether its unit agrees with the header's."""
    kind, unit = tidy(row.get("type", "")).upper(), row.get("units", "")
    if row.get("status", "").lower() == "bad":
        channel.rejected = Exclusion(Cause.FAULTY, "marked bad in channels.tsv")
    elif kind in _IMPLANTED:
        mark_implanted(channel)
    elif kind not in ("EEG", ""):
        channel.rejected = not_neural("trigger" if kind == "TRIG" else kind)
    if not channel.unit and (scale := microvolts_in(unit)):
        channel.unit = unit
        channel.gain *= scale
        channel.offset *= scale
        channel.step *= scale
    # What MNE has read is in volts, whatever the file's own unit was.
    converted = channel.unit == MNE_UNIT
    return converted or not is_stated(unit) or microvolts_in(unit) == microvolts_in(channel.unit)


def _check_rate(source: InputFile, path: Path) -> None:
    try:
        stated = float(json.loads(read_text(path))["SamplingFrequency"])
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        return
    if all(abs(channel.sfreq - stated) > 1e-4 * stated for channel in source.channels):
        source.warnings.append(
            f"its JSON sidecar gives a rate of {stated:g} Hz, its header "
            f"{source.channels[0].sfreq:g} Hz. The header's rate is used."
        )


def subjects_of(names: list[str]) -> set[str]:
    """The BIDS subjects in file names."""
    return {match[0] for name in names if (match := re.match(r"sub-[^_.]+", name))}
