"""A folder on a disk or behind an fsspec URL, whose files appear whole or not at all."""

import io
import json
import os
import random
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from gpukit.errors import InputError, Interruption
from gpukit.progress import printable

if TYPE_CHECKING:
    import fsspec
    import zarr

#: A JSON object.
Record = dict[str, Any]
T = TypeVar("T")
PARTIAL = ".partial"
# What `write`, and zarr, call a file until it is whole.
_DRAFT = re.compile(r"(\..+\.[0-9a-f]{8}|.+\.[0-9a-f]{32})\.partial")
_CHANCE = random.Random()
_BUSY_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0, 3.0)


class StorageOutage(Interruption, OSError):
    """The server behind a URL does not answer."""


class Folder:
    """Files by relative name, with forward slashes. Safe in threads, and picklable.

    Parameters
    ----------
    where : path, URL or Folder
        Credentials for a URL come from fsspec's own configuration, and are never stored.
    """

    def __init__(self, where: "str | os.PathLike[str] | Folder") -> None:
        text = str(where) if isinstance(where, Folder) else os.fspath(where)
        text = text.removeprefix("file://")
        self.local = "://" not in text
        self._root = (
            Path(text).expanduser().absolute().as_posix() if self.local else text.rstrip("/")
        )

    def __str__(self) -> str:
        return self._root

    def __repr__(self) -> str:
        return f"Folder({self._root!r})"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Folder, (self._root,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.url(name))

    @property
    def name(self) -> str:
        """The last part of the path or URL, fit to be shown."""
        return printable(self._root.rpartition("/")[2])

    def outside(self, store: str) -> "Folder":
        """The folder that holds this one if this is called `store`, and otherwise this one."""
        return Folder(self._root.removesuffix(f"/{store}"))

    def url(self, name: str = "") -> str:
        """The absolute path or URL of `name`."""
        return f"{self._root}/{name}" if name else self._root

    def location(self, name: str = "") -> Path | str:
        """`name` as users are given it: a Path on a disk, else a URL."""
        return Path(self.url(name)) if self.local else self.url(name)

    @cached_property
    def _fs(self) -> "fsspec.AbstractFileSystem":
        import fsspec

        try:
            # Other processes write here too, so a remembered listing would be stale.
            return fsspec.url_to_fs(self._root, use_listings_cache=False)[0]
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be opened: {error}.") from error

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Name the failure of a call to remote storage, whose clients have their own errors."""
        try:
            yield
        except (InputError, MemoryError, FileNotFoundError, NotADirectoryError, PermissionError):
            raise
        except Exception as error:
            if self.local:
                raise
            cause = str(error).rstrip(".") or type(error).__name__
            raise StorageOutage(f"The storage of {self} cannot be reached: {cause}.") from error

    def exists(self, name: str = "") -> bool:
        with self.reaching():
            return Path(self.url(name)).exists() if self.local else self._fs.exists(self.url(name))

    def is_folder(self) -> bool:
        with self.reaching():
            return Path(self._root).is_dir() if self.local else self._fs.isdir(self._root)

    def read(self, name: str) -> bytes:
        """The bytes of `name`; FileNotFoundError if there is none."""
        url = self.url(name)
        if self.local:
            with when_free(partial(io.FileIO, url)) as file:
                return file.readall()
        with self.reaching():
            return self._fs.cat_file(url)

    def will_read(self, name: str) -> None:
        """Let the disk fetch `name` meanwhile, where the system takes such advice."""
        if self.local and sys.platform == "linux":
            with suppress(OSError), io.FileIO(self.url(name)) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)

    def write(self, name: str, content: bytes) -> None:
        """Replace `name` in one step, making its folders."""
        if not self.local:
            with self.reaching():
                self._fs.pipe_file(self.url(name), content)
            return
        # A day has 20,000 files, and pathlib and buffering would double the time of each.
        path = self.url(name)
        parent, _, leaf = path.rpartition("/")
        draft = f"{parent}/.{leaf}.{_CHANCE.getrandbits(32) ^ os.getpid():08x}{PARTIAL}"
        try:
            with _created(draft) as file:
                left = memoryview(content)
                while left:
                    left = left[file.write(left) :]
                # It says whose the folder is. What else a power cut empties is computed again.
                if name == "run.json":
                    os.fsync(file.fileno())
            when_free(partial(os.replace, draft, path))
        except BaseException as error:
            with suppress(OSError):
                Path(draft).unlink()
            if isinstance(error, OSError):
                error.filename = path
            raise

    def read_json(self, name: str) -> Record:
        """The JSON object in `name`. Anything else is an InputError."""
        if (found := self.find_json(name)) is None:
            raise InputError(f"{self} is damaged: {name} is missing, or is not a JSON object.")
        return found

    def find_json(self, name: str) -> Record | None:
        """The JSON object in `name`, or None if it is missing or is not one."""
        try:
            content = self.read(name)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        with suppress(ValueError, RecursionError):
            if isinstance(found := json.loads(content), dict):
                return found
        return None

    def write_json(self, name: str, value: object) -> None:
        """Store `value`, which may hold NumPy numbers and arrays."""
        text = json.dumps(value, indent=1, default=lambda array: array.tolist())
        self.write(name, f"{text}\n".encode())

    def names(self, name: str = "") -> list[str]:
        """What lies directly in the folder `name`, sorted; nothing if there is no such folder."""
        try:
            with self.reaching():
                if self.local:
                    found = [path.name for path in Path(self.url(name)).iterdir()]
                else:
                    listed = self._fs.ls(self.url(name), detail=False)
                    found = [path.rstrip("/").rpartition("/")[2] for path in listed]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry for entry in found if not _DRAFT.fullmatch(entry))

    def files(self, name: str) -> list[str]:
        """Every file below the folder `name`, by its name in this folder, sorted.

        One that is empty, as a power cut may leave it, counts as lost.
        """
        if self.local:
            root = Path(self._root)
            paths = (p for p in (root / name).rglob("*") if p.is_file() and p.stat().st_size)
            found = [path.relative_to(root).as_posix() for path in paths]
        else:
            start = len(self._fs._strip_protocol(self._root)) + 1
            with self.reaching():
                found = [path[start:] for path in self._fs.find(self.url(name))]
        return sorted(entry for entry in found if not _DRAFT.fullmatch(entry.rpartition("/")[2]))

    def remove(self, name: str) -> None:
        """Delete a file, or a folder with all in it, if it is there."""
        path = Path(self.url(name))
        with suppress(FileNotFoundError, NotADirectoryError), self.reaching():
            if self.local:
                when_free(partial(_remove_tree, path) if path.is_dir() else path.unlink)
                return
            # Not fsspec's `rm`, which takes day[1] for a pattern and deletes from day1.
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(self._fs.rm_file, self._fs.find(self.url(name))))

    def sweep(self, folders: Iterable[str]) -> None:
        """Delete the drafts that a killed writer left here, and below `folders`."""
        for pattern in (".*.partial", *(f"{name}/**/*.partial" for name in folders)):
            for path in Path(self._root).glob(pattern) if self.local else ():
                if _DRAFT.fullmatch(path.name):
                    path.unlink(missing_ok=True)

    def used_bytes(self) -> int:
        """The size of the files in a local folder."""
        total = 0
        for path in Path(self._root).rglob("*") if self.local else ():
            with suppress(OSError):
                total += path.stat().st_size
        return total

    def free_bytes(self) -> int | None:
        """Room left on the disk, or None behind a URL. The folder need not exist yet."""
        if not self.local:
            return None
        path = Path(self._root)
        return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free

    def group(self, name: str, mode: Literal["r", "r+", "a", "w"] = "r") -> "zarr.Group":
        """The zarr group `name`, read from its own metadata and not from a consolidated copy."""
        import zarr

        return zarr.open_group(self.location(name), mode=mode, use_consolidated=False)


def _created(path: str) -> io.FileIO:
    try:
        return io.FileIO(path, "w")
    except FileNotFoundError:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        return io.FileIO(path, "w")


def _remove_tree(path: Path) -> None:
    """A day leaves thousands of files in one folder, and threads free their space in parallel."""
    if not path.is_symlink():
        with os.scandir(path) as entries:
            files = [entry.path for entry in entries if entry.is_file(follow_symlinks=False)]
        with ThreadPoolExecutor(4) as pool:
            batches = (files[first : first + 256] for first in range(0, len(files), 256))
            list(pool.map(lambda batch: list(map(os.unlink, batch)), batches))
    shutil.rmtree(path)


def when_free(use: Callable[[], T]) -> T:
    """``use()``. Windows refuses it for a moment while a scanner or a reader has the file open."""
    for wait in _BUSY_WAITS_S:
        try:
            return use()
        except PermissionError as error:
            if not hasattr(error, "winerror"):
                raise
            time.sleep(wait)
    return use()


Where = str | os.PathLike[str] | Folder


def folder_of(given: object) -> Folder:
    """The folder of a path or a URL, or of a result or a map, which have a `path`."""
    where = given if isinstance(given, str | os.PathLike | Folder) else getattr(given, "path", None)
    if where is None:
        raise InputError(f"A folder, a URL or a result is needed; got {type(given).__name__}.")
    return Folder(where)
