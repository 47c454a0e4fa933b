"""Who is in a cohort's root, and to which group or session each recording belongs."""

import re
from collections.abc import Sequence
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.discover import folders_in
from gpukit.recording.labels import as_one
from gpukit.recording.names import listing
from gpukit.recording.tables import read_table, word_of
from gpukit.store.records import Record

_MOST_GROUPS = 6
_SESSION_COLUMNS = ("session", "sessions", "sessionid", "ses")
_IDENTIFIERS = {"participant": "participantid participant subjectid subject patient id"}
_IDENTIFIERS |= {"session": "sessionid session"}


def is_bids(root: Path) -> bool:
    return any(path.is_dir() for path in root.glob("sub-*"))


def participants_in(root: Path, out: Path | None = None) -> dict[str, Path]:
    """The folders sub-* of a BIDS data set, or else every folder but results, by name."""
    if not root.is_dir():
        cause = "is a file" if root.exists() else "does not exist"
        raise InputError(f"{root} {cause}. A cohort is a folder with one for each participant.")
    bids, out = is_bids(root), out and out.resolve()
    if out == root.resolve():
        raise InputError(
            f"The results cannot go among the recordings in {root}. Choose another --out."
        )
    found = {
        path.name: path
        for path in folders_in(root)
        if (path.name.startswith("sub-") or not bids)
        and not (path / "cohort.json").exists()
        and not (path / "run.json").exists()
        and path.resolve() != out
    }
    if inside := [name for name, path in found.items() if out and path.resolve() in out.parents]:
        raise InputError(
            f"--out lies in {inside[0]}, which is taken for a participant. Choose another, such as "
            f"{root / 'derivatives/gpukit'}."
        )
    if not found:
        raise InputError(
            f"{root} holds no participant. A cohort needs a folder for each, such as sub-01; "
            "for one recording, use gpukit run."
        )
    return found


def _key(label: str) -> str:
    return re.sub("^(sub|ses)-", "", label.strip().casefold())


def chosen(names: Sequence[str], labels: Sequence[str] | None) -> list[str]:
    """Those of `names` that `labels` stand for; all without any."""
    wanted = set()
    for label in labels or names:
        meant = [label] if label in names else [n for n in names if _key(n) == _key(label)]
        if not meant:
            raise InputError(f"There is no participant {label!r}. There are {listing(names)}.")
        wanted.update(meant)
    return [name for name in names if name in wanted]


def session_of(file: Path, participant: Path) -> str:
    """The BIDS session of `file`, or else the participant's subfolder that holds it, or ""."""
    within = file.absolute().is_relative_to(participant.absolute())
    parts = file.absolute().relative_to(participant.absolute()).parts if within else (file.name,)
    if match := re.search(r"(?:^|[_/])(ses-[^_./]+)", "/".join(parts)):
        return match[1]
    return parts[0] if len(parts) > 1 and parts[0] not in ("eeg", "ieeg") else ""


def read_groups(root: Path, participants: dict[str, Path], column: str) -> Record:
    """What `column` says, as the cohort keeps it.

    `groups` gives each participant's group; or `sessions` gives each participant's sessions with
    their conditions; or, with neither, each session is a condition.
    """
    if not word_of(column):
        raise InputError(f"--groups needs the name of a column; got {column!r}.")
    tables = [root / f"participants.{suffix}" for suffix in ("tsv", "csv", "xlsx")]
    table = next(filter(Path.is_file, tables), None)
    if table and (rows := _column(table, "participant", column)) is not None:
        groups = {name: rows[_key(name)] for name in participants if _key(name) in rows}
        spelled = _levels(list(groups.values()), f"The column {column!r} of {table.name}")
        return {"column": column, "groups": dict(zip(groups, spelled, strict=True))}
    if word_of(column) in _SESSION_COLUMNS:
        return {"column": column}
    sessions = {
        name: rows
        for name, path in participants.items()
        for own in sorted(path.glob("*sessions.tsv"))[:1]
        if (rows := _column(own, "session", column))
    }
    if not sessions:
        where = (
            f"{table.name} has no column {column!r}" if table else f"{root} has no participants.tsv"
        )
        raise InputError(
            f"{where}, and no participant has a sessions.tsv with one. To compare the sessions "
            "themselves, give --groups session."
        )
    values = [value for rows in sessions.values() for value in rows.values()]
    each = iter(_levels(values, f"The column {column!r} of the sessions.tsv files"))
    sessions = {name: {key: next(each) for key in rows} for name, rows in sessions.items()}
    return {"column": column, "sessions": sessions}


def condition_of(grouping: Record, participant: str, session: str) -> str:
    """The condition of a participant's session under what `read_groups` gave; "" for none."""
    if "sessions" not in grouping:
        return session
    return grouping["sessions"].get(participant, {}).get(_key(session), "")


def _column(path: Path, unit: str, column: str) -> dict[str, str] | None:
    """The filled cells of `column`, by the key of their participant or session."""
    table = read_table(path, {"unit": _IDENTIFIERS[unit], "label": word_of(column)}, "label")
    if table is None:
        return None
    if "unit" not in table.headings:
        raise InputError(f"{path.name} has no column called '{unit}_id'.")
    found: dict[str, str] = {}
    for line, row in table.rows:
        key, value = _key(row["unit"]), " ".join(row["label"].split())
        if key and value and found.setdefault(key, value) != value:
            raise table.error(line, f"{row['unit']} is both {found[key]!r} and {value!r}")
    return found


def _levels(values: list[str], what: str) -> list[str]:
    """`values`, with one spelling for those that differ only in case or spaces."""
    spelled = as_one(values)
    if not 2 <= len(levels := sorted(set(spelled))) <= _MOST_GROUPS:
        raise InputError(
            f"{what} has {len(levels)} different value(s) for these participants"
            + f" ({listing(levels, 3)})" * (len(levels) == 1)
            + f". Groups need 2 to {_MOST_GROUPS}."
        )
    return spelled
