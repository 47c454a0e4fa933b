"""How exported files reach a result's folder export/: whole, and without its lock."""

import os
import shutil
import socket
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from gpukit.errors import InputError
from gpukit.store.folder import PARTIAL, Folder, when_free

#: Fills the empty local folder that it is given.
Writer = Callable[[Path], None]


def exported(folder: Folder, write: Writer) -> list[Path | str]:
    """Let `write` fill a draft, then move its files into export/, and list them.

    So an export that fails or is stopped leaves no file that looks whole. A draft is named after
    its process, and the next export on that host removes it if the process is gone.
    """
    home = Path(folder.url("export") if folder.local else tempfile.gettempdir())
    prefix = f".gpukit-{zlib.crc32(socket.gethostname().encode()):08x}-"
    record = "cohort.json" if folder.exists("cohort.json") else "run.json"
    began_with = folder.read(record)
    try:
        home.mkdir(exist_ok=True)
        for stale in home.glob(f"{prefix}*{PARTIAL}"):
            if (pid := stale.name.split("-")[2]).isdigit() and not psutil.pid_exists(int(pid)):
                shutil.rmtree(stale, ignore_errors=True)
        with tempfile.TemporaryDirectory(PARTIAL, f"{prefix}{os.getpid()}-", home) as draft:
            write(Path(draft))
            if folder.read(record) != began_with:
                raise InputError(f"The result in {folder} changed meanwhile. Export it again.")
            paths = sorted(path for path in Path(draft).rglob("*") if path.is_file())
            return [_move(p, folder, f"export/{p.relative_to(draft).as_posix()}") for p in paths]
    except OSError as error:
        raise InputError(f"{folder.url('export')} cannot be written: {error}.") from error
    finally:
        if folder.local:
            with suppress(OSError):  # Only an empty folder goes.
                home.rmdir()


def _move(path: Path, folder: Folder, name: str) -> Path | str:
    if folder.local:
        target = Path(folder.url(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        when_free(lambda: path.replace(target))
    else:
        import fsspec

        filesystem, remote = fsspec.url_to_fs(folder.url(name))
        filesystem.put_file(str(path), remote)
    return folder.location(name)
