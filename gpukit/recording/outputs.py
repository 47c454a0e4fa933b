"""gpukit's own outputs, where they lie among its inputs. They are not read, and hide nothing."""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from xxhash import xxh3_128

from gpukit.recording.formats.companions import files_in, remembered
from gpukit.recording.formats.zarr_store import FORMAT
from gpukit.recording.recording import Recording

#: The attribute by which a converted store knows the first file that it was made from.
ORIGIN = "origin"
_WRITTEN = {"run.json", "run.log", "records", "report.html", "figures", "export"}
_WRITTEN |= {"input-paths.json", "marks"}
_HEAD_BYTES = 1 << 20


def _object_in(path: Path) -> dict[str, object]:
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(found := json.loads(path.read_bytes()), dict):
            return found
    return {}


@remembered
def _attributes(store: Path) -> dict[str, object]:
    found = _object_in(store / "zarr.json").get("attributes")
    return found if isinstance(found, dict) else {}


@remembered
def _written_in(folder: Path) -> set[str]:
    """The names in `folder` that are a command's, if one has written there."""
    run = _object_in(folder / "run.json")
    emptied = not run and (folder / "run.log").exists() and (folder / "records").exists()
    if "identity" not in run and not emptied:
        return set()
    return _WRITTEN | {f"{name}.zarr" for name in ("result", "map", run.get("command"))}


def is_output(path: Path) -> bool:
    """Whether `path` is a part of a result, or a store of features."""
    kind = str(_attributes(path).get("format")) if path.is_dir() else ""
    return (kind.startswith("gpukit-") and kind != FORMAT) or path.name in _written_in(path.parent)


def origin_of(recording: Recording) -> str | None:
    """What tells the recording's first file from any other, without its name."""
    path = recording._track.pieces[0].source.path
    return f"{_kind(path)} {_signature(path)}" if path else None


def copies_among(files: Sequence[Path]) -> dict[Path, bool]:
    """The stores that were converted from others of `files`, and whether each is finished."""
    signature, copies = cache(_signature), {}
    for store in filter(Path.is_dir, files):
        kind, _, wanted = str(_attributes(store).get(ORIGIN) or "").rpartition(" ")
        alike = (path for path in files if _kind(path) == kind and path != store)
        if wanted and any(signature(path) == wanted for path in alike):
            copies[store] = bool(_attributes(store).get("complete"))
    return copies


def _kind(path: Path) -> str:
    return "folder" if path.is_dir() else "file"


def _signature(path: Path) -> str:
    """A digest of the size and the head of a file, or of the largest that it is a header for."""
    if path.is_dir():
        parts = [one for one in path.rglob("*") if one.is_file()]
    else:
        parts = [path, *(p for p in files_in(path.parent).values() if p.stem == path.stem)]
    with suppress(OSError, ValueError):
        size, largest = max((part.stat().st_size, part) for part in parts if part.is_file())
        with largest.open("rb") as file:
            return xxh3_128(b"%d " % size + file.read(_HEAD_BYTES)).hexdigest()
    return ""
