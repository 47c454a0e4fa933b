"""A folder on a disk or behind an fsspec URL, whose files appear whole or not at all."""

import json
import os
import shutil
import uuid
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from gpukit.errors import InputError

if TYPE_CHECKING:
    import zarr

PARTIAL = ".partial"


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
        self._root = str(Path(text).expanduser().absolute()) if self.local else text.rstrip("/")

    def __str__(self) -> str:
        return self._root

    def __repr__(self) -> str:
        return f"Folder({self._root!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self._root,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.url(name))

    def url(self, name: str = "") -> str:
        """The absolute path or URL of `name`."""
        return f"{self._root}/{name}" if name else self._root

    def location(self, name: str = "") -> Path | str:
        """`name` as users are given it: a Path on a disk, else a URL."""
        return Path(self.url(name)) if self.local else self.url(name)

    @cached_property
    def _fs(self) -> Any:
        import fsspec

        try:
            # Other processes write here too, so a remembered listing would be stale.
            return fsspec.url_to_fs(self._root, use_listings_cache=False)[0]
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be opened: {error}.") from error

    def exists(self, name: str = "") -> bool:
        return Path(self.url(name)).exists() if self.local else self._fs.exists(self.url(name))

    def is_folder(self) -> bool:
        return Path(self._root).is_dir() if self.local else self._fs.isdir(self._root)

    def read(self, name: str) -> bytes:
        """The bytes of `name`; FileNotFoundError if there is none."""
        url = self.url(name)
        return Path(url).read_bytes() if self.local else self._fs.cat_file(url)

    def write(self, name: str, content: bytes) -> None:
        """Replace `name` in one step, making its folders."""
        if not self.local:
            self._fs.pipe_file(self.url(name), content)
            return
        path = Path(self.url(name))
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
        try:
            try:
                draft.write_bytes(content)
            except FileNotFoundError:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(content)
            draft.replace(path)
        except BaseException as error:
            with suppress(OSError):
                draft.unlink()
            if isinstance(error, OSError):
                error.filename = str(path)
            raise

    def read_json(self, name: str) -> Any:
        return json.loads(self.read(name))

    def find_json(self, name: str) -> dict[str, Any] | None:
        """The JSON object in `name`, or None if it is missing or is not one."""
        try:
            found = self.read_json(name)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None
        return found if isinstance(found, dict) else None

    def write_json(self, name: str, value: Any) -> None:
        """Store `value`, which may hold NumPy numbers and arrays."""
        text = json.dumps(value, indent=1, default=lambda array: array.tolist())
        self.write(name, f"{text}\n".encode())

    def names(self, name: str = "") -> list[str]:
        """What lies directly in the folder `name`, sorted; nothing if there is no such folder."""
        try:
            if self.local:
                found = [path.name for path in Path(self.url(name)).iterdir()]
            else:
                listed = self._fs.ls(self.url(name), detail=False)
                found = [path.rstrip("/").rpartition("/")[2] for path in listed]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry for entry in found if not entry.endswith(PARTIAL))

    def files(self, name: str) -> list[str]:
        """Every file below the folder `name`, by its name in this folder, sorted."""
        if self.local:
            root = Path(self._root)
            paths = (path for path in (root / name).rglob("*") if path.is_file())
            found = [path.relative_to(root).as_posix() for path in paths]
        else:
            start = len(self._fs._strip_protocol(self._root)) + 1
            found = [path[start:] for path in self._fs.find(self.url(name))]
        return sorted(entry for entry in found if not entry.endswith(PARTIAL))

    def remove(self, name: str) -> None:
        """Delete a file, or a folder with all in it, if it is there."""
        with suppress(FileNotFoundError):
            if not self.local:
                self._fs.rm(self.url(name), recursive=True)
            elif Path(self.url(name)).is_dir():
                shutil.rmtree(self.url(name))
            else:
                Path(self.url(name)).unlink()

    def sweep(self) -> None:
        """Delete the drafts that a killed writer left. No other may be writing."""
        for name in (".*" + PARTIAL, "*.zarr/**/*" + PARTIAL, "records/**/*" + PARTIAL):
            for path in Path(self._root).glob(name) if self.local else ():
                self.remove(path.relative_to(self._root).as_posix())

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


Where = str | os.PathLike[str] | Folder


def folder_of(given: object) -> Folder:
    """The folder of a path or a URL, or of a result or a map, which have a `path`."""
    where = given if isinstance(given, str | os.PathLike | Folder) else getattr(given, "path", None)
    if where is None:
        raise InputError(f"A folder, a URL or a result is needed; got {type(given).__name__}.")
    return Folder(where)
