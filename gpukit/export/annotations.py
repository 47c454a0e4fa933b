"""Visits as MNE annotations and as BIDS events: for the whole run, and for each input file.

The whole run's are on the result's axis. A file's count its samples as MNE does.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gpukit import __version__
from gpukit.export.tables import Tables
from gpukit.progress import log

# Nanoseconds: finer than any sample, and coarser than the rounding of a week's seconds.
_DIGITS = 9


def write_annotations(tables: Tables, folder: Path) -> None:
    """Text files for `mne.read_annotations`. Onsets count from the first sample."""
    header = "# MNE-Annotations\n# onset, duration, description\n"
    _write(tables, folder, "annotations.txt", "{}_annotations.txt".format, header, ",")


def write_bids(tables: Tables, folder: Path) -> None:
    """Events files, each with its sidecar."""

    def name(stem: str) -> str:
        return f"{re.sub('_(i?eeg|meg)$', '', stem)}_desc-regions_events.tsv"

    header = "onset\tduration\ttrial_type\tvalue\n"
    regions = range(1, tables.summary.n_regions + 1)
    sidecar = {
        "trial_type": {
            "Description": f"The region of the state map, by gpukit {__version__}.",
            "Levels": {f"region_{n}": f"A visit to region {n}." for n in regions},
        },
        "value": {"Description": "The region's number."},
    }
    for path in _write(tables, folder, "regions_events.tsv", name, header, "\t"):
        path.with_suffix(".json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _write(
    tables: Tables,
    folder: Path,
    whole: str,
    name_of: Callable[[str], str],
    header: str,
    delimiter: str,
) -> list[Path]:
    """Write the file `whole`; and one for each input, unless its times would be the same."""
    s = tables.summary
    apart = len(s.sources) > 1 or not np.allclose(s.parts[:, 0], tables.stored, rtol=0, atol=1e-6)
    paths = [folder / "by_file" / name_of(stem) for stem in _stems(s.sources)] if apart else []
    if len(paths) == 1:
        log.warning(
            "The times in %s count the recording's pauses. For the samples of the file, as MNE "
            "reads it, use by_file/%s.", whole, paths[0].name,
        )  # fmt: skip
    for path in (folder / whole, *paths):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(header.encode())
    labels = pa.array([f"region_{n}" for n in range(s.n_regions + 1)])
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")

    def append(path: Path, onset: Any, duration: Any, region: Any) -> None:
        columns = [onset.round(_DIGITS), duration.round(_DIGITS), labels.take(region), region]
        columns = columns[: header.splitlines()[-1].count(delimiter) + 1]
        with path.open("ab") as file:
            csv.write_csv(pa.table(columns, names=list("abcd"[: len(columns)])), file, options)

    for visits in tables.visits():
        onset, region = visits["onset"], visits["region"]
        end = onset + visits["duration"]
        append(folder / whole, onset, visits["duration"], region)
        if not (paths and len(onset)):
            continue
        first, last = s.part_at(np.array([onset[0], end[-1]]))
        for part in range(first, last + 1):
            (start, length, source), offset = s.parts[part, :3], tables.stored[part]
            # A visit that runs on into the next file is cut in two.
            low, high = onset.clip(start, start + length), end.clip(start, start + length)
            kept = high - low > 1e-7
            append(
                paths[int(source)], (low - start + offset)[kept], (high - low)[kept], region[kept]
            )
    return [folder / whole, *paths]


def _stems(sources: list[str]) -> list[str]:
    """The inputs' names without suffix or folders; numbered if two would then be the same."""
    stems = [re.sub(r"[^\w.+-]", "_", Path(name).stem) for name in sources]
    if len({re.sub("_(i?eeg|meg)$", "", stem).lower() for stem in stems}) < len(stems):
        return [f"{n}_{stem}" for n, stem in enumerate(stems)]
    return stems
