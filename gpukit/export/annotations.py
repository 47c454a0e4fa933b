"""Visits as MNE annotations and as BIDS events: for the whole run, and for each input file.

The whole run's are on the result's axis. A file's count its samples as MNE does.
"""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gpukit import __version__
from gpukit.export.tables import Columns, inert
from gpukit.progress import log

# Nanoseconds: finer than any sample, and coarser than the rounding of a week's seconds.
_DIGITS = 9
_KINDS = {
    "region": ("region of the state map", "A visit to region {}."),
    "state": ("lasting state, model-labelled", "A visit to state {}."),
    "mark": ("label that a user gave in the viewer", "A stretch with label {}."),
}


@dataclass(frozen=True)
class Visits:
    """Batches with `onset`, `duration` and a column `kind`, in a recording made of files.

    That column is "region", "state" or "mark", and holds numbers from 1 into `names`.
    Each row of `parts` is a stretch of a file: its start, its duration, its index into `sources`,
    and the seconds to it as MNE counts that file's samples.
    """

    kind: str
    batches: Iterable[Columns]
    names: list[str]
    sources: list[str]
    parts: np.ndarray


def write_annotations(runs: Iterable[Visits], folder: Path) -> None:
    """Text files for `mne.read_annotations`. Onsets count from the first sample."""
    header = "# MNE-Annotations\n# onset, duration, description\n"
    for run in runs:
        whole = "annotations.txt" if run.kind == "region" else f"{run.kind}_annotations.txt"
        names = list(map(_for_mne, run.names))
        _write(replace(run, names=names), folder, whole, f"{{}}_{whole}".format, header, ",")


def _for_mne(name: str) -> str:
    """MNE reads only ASCII from a text file, and a comma or a hash ends the description."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return plain.translate(str.maketrans(',#"', ";_'")).encode("ascii", "backslashreplace").decode()


def write_bids(runs: Iterable[Visits], folder: Path) -> None:
    """Events files, each with its sidecar."""
    for run in runs:
        _write_events(replace(run, names=[inert(n.replace('"', "'")) for n in run.names]), folder)


def _write_events(run: Visits, folder: Path) -> None:
    def name(stem: str) -> str:
        return f"{re.sub('_(i?eeg|meg)$', '', stem)}_desc-{run.kind}s_events.tsv"

    header, kind = "onset\tduration\ttrial_type\tvalue\n", run.kind
    what, one = _KINDS[kind]
    sidecar = {
        "trial_type": {
            "Description": f"The {what}, by gpukit {__version__}.",
            "Levels": {own: one.format(n) for n, own in enumerate(run.names, 1)},
        },
        "value": {"Description": f"The {kind}'s number."},
    }
    for path in _write(run, folder, f"{kind}s_events.tsv", name, header, "\t"):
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
    if len(paths) == 1 and run.kind == "region":
        log.warning(
            "The times in %s count the recording's pauses. For the samples of the file, as MNE "
            "reads it, use by_file/%s.", whole, paths[0].name,
        )  # fmt: skip
    for path in (folder / whole, *paths):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(header.encode())
    labels = pa.array(["", *run.names])
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")

    def append(path: Path, onset: np.ndarray, duration: np.ndarray, region: np.ndarray) -> None:
        columns = [onset.round(_DIGITS), duration.round(_DIGITS), labels.take(region), region]
        columns = columns[: header.splitlines()[-1].count(delimiter) + 1]
        with path.open("ab") as file:
            csv.write_csv(pa.table(columns, names=list("abcd"[: len(columns)])), file, options)

    for visits in run.batches:
        onset, region = visits["onset"], visits[run.kind]
        end = onset + visits["duration"]
        append(folder / whole, onset, visits["duration"], region)
        if not (paths and len(onset)):
            continue
        inside = (starts <= end.max()) & (starts + lengths > onset[0])
        for start, length, source, offset in run.parts[inside]:
            # A visit that runs on into the next file is cut in two.
            low, high = onset.clip(start, start + length), end.clip(start, start + length)
            kept = (high - low > 1e-7) | ((end == low) & (onset == end) & (low < start + length))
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
