"""The files beside a file, in any letter case."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import TypeVar

T = TypeVar("T")
_forgetters: list[Callable[[], None]] = []


def remembered(look: Callable[[Path], T]) -> Callable[[Path], T]:
    """Look at a folder, or a table of its files, once for all of them: until `forget_folders`."""
    cached = lru_cache(maxsize=64)(look)
    _forgetters.append(cached.cache_clear)
    return cached


def forget_folders() -> None:
    """Look at the folders anew, since files may have come or gone."""
    for forget in _forgetters:
        forget()


@remembered
def files_in(folder: Path) -> dict[str, Path]:
    """A folder's entries by case-folded name."""
    return {path.name.casefold(): path for path in sorted(folder.iterdir())}


def companion(header: Path, *suffixes: str, named: str = "") -> Path | None:
    """The file that a header names, perhaps by a Windows path; else its namesake with a suffix."""
    names = [PureWindowsPath(named).name, *(header.stem + suffix for suffix in suffixes)]
    for name in names:
        if (found := files_in(header.parent).get(name.casefold())) and found.is_file():
            spelled = header.parent / name
            return spelled if spelled.is_file() else found
    return None


@contextmanager
def in_lower_case(path: Path, *suffixes: str) -> Iterator[Path]:
    """The file, or a link to it, with its companions under the suffixes that a library wants."""
    files = {s: file for s in (path.suffix.lower(), *suffixes) if (file := companion(path, s))}
    if all(file.name == path.stem + suffix for suffix, file in files.items()):
        yield path
        return
    with TemporaryDirectory() as folder:
        for suffix, file in files.items():
            Path(folder, path.stem + suffix).symlink_to(file)
        yield Path(folder, path.stem + path.suffix.lower())
