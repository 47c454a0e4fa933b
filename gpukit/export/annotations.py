"""Visits as MNE annotations and as BIDS events: for the whole run, and for each input file.

The whole run's are on the result's axis. A file's count its samples as MNE does.
"""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gpukit import __version__
from gpukit.export.tables import Columns
from gpukit.progress import log

# Nanoseconds: finer than any sample, and coarser than the rounding of a week's seconds.
_DIGITS = 9


@dataclass(frozen=True)
class Visits:
    """Batches with `onset`, `duration` and `region`, in a recording made of files.

    Each row of `parts` is a stretch of a file: its start, its duration, its index into `sources`,
    and the seconds to it as MNE counts that file's samples.
    """

    batches: Iterable[Columns]
    n_regions: int
    sources: list[str]
    parts: np.ndarray


def write_annotations(run: Visits, folder: Path) -> None:
    """Text files for `mne.read_annotations`. Onsets count from the first sample."""
    header = "# MNE-Annotations\n# onset, duration, description\n"
    _write(run, folder, "annotations.txt", "{}_annotations.txt".format, header, ",")


def write_bids(run: Visits, folder: Path) -> None:
    """Events files, each with its sidecar."""

    def name(stem: str) -> str:
        return f"{re.sub('_(i?eeg|meg)$', '', stem)}_desc-regions_events.tsv"

    header = "onset\tduration\ttrial_type\tvalue\n"
    regions = range(1, run.n_regions + 1)
    sidecar = {
        "trial_type": {
            "Description": f"The region of the state map, by gpukit {__version__}.",
            "Levels": {f"region_{n}": f"A visit to region {n}." for n in regions},
        },
        "value": {"Description": "The region's number."},
    }
    for path in _write(run, folder, "regions_events.tsv", name, header, "\t"):
        path.with_suffix(".json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _write(
    run: Visits,
    folder: Path,
    whole: str,
    name_of: Callable[[str], str],
    header: str,
    delimiter: str,
) -> list[Path]:
    """Write the file `whole`; and one for each input, unless its times would be the same."""
    starts, lengths, _, stored = run.parts.T
    apart = len(run.sources) > 1 or not np.allclose(starts, stored, rtol=0, atol=1e-6)
    paths = [folder / "by_file" / name_of(stem) for stem in _stems(run.sources)] if apart else []
    if len(paths) == 1:
        log.warning(
            "The times in %s count the recording's pauses. For the samples of the file, as MNE "
            "reads it, use by_file/%s.", whole, paths[0].name,
        )  # fmt: skip
    for path in (folder / whole, *paths):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(header.encode())
    labels = pa.array([f"region_{n}" for n in range(run.n_regions + 1)])
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")

    def append(path: Path, onset: np.ndarray, duration: np.ndarray, region: np.ndarray) -> None:
        columns = [onset.round(_DIGITS), duration.round(_DIGITS), labels.take(region), region]
        columns = columns[: header.splitlines()[-1].count(delimiter) + 1]
        with path.open("ab") as file:
            csv.write_csv(pa.table(columns, names=list("abcd"[: len(columns)])), file, options)

    for visits in run.batches:
        onset, region = visits["onset"], visits["region"]
        end = onset + visits["duration"]
        append(folder / whole, onset, visits["duration"], region)
        if not (paths and len(onset)):
            continue
        inside = (starts < end[-1]) & (starts + lengths > onset[0])
        for start, length, source, offset in run.parts[inside]:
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
