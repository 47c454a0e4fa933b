"""The files beside a file, in any letter case."""

from functools import lru_cache
from pathlib import Path, PureWindowsPath


@lru_cache(maxsize=64)
def files_in(folder: Path) -> dict[str, Path]:
    """A folder's entries by case-folded name. It is listed once until `forget_folders`."""
    return {path.name.casefold(): path for path in sorted(folder.iterdir())}


def forget_folders() -> None:
    """Look at the folders anew, since files may have come or gone."""
    files_in.cache_clear()


def companion(header: Path, *suffixes: str, named: str = "") -> Path | None:
    """The file that a header names, perhaps by a Windows path; else its namesake with a suffix."""
    names = [PureWindowsPath(named).name, *(header.stem + suffix for suffix in suffixes)]
    for name in names:
        if (found := files_in(header.parent).get(name.casefold())) and found.is_file():
            spelled = header.parent / name
            return spelled if spelled.is_file() else found
    return None
