"""Records of finished work. Only a record makes a file count, since zarr reads a lost one as fill.

A task writes its files, and then a record with their checksums and a key: a digest of all that
decided their content. Work is done again when its record is missing, has another key, or does not
match its files.
"""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from gpukit.store.folder import Folder
from gpukit.store.folder import Record as Record

RECORDS = "records"
Item = TypeVar("Item")
Found = TypeVar("Found")
Files = Iterable[tuple[str, bytes]]
_READERS = 8
_BATCH = 256


def digest(*values: object) -> str:
    """A digest of values that JSON can hold."""
    text = json.dumps(values, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def checksum(content: bytes) -> str:
    return f"{len(content)}:{zlib.crc32(content):08x}"


def first_damaged(folder: Folder, checksums: Mapping[str, str]) -> str | None:
    """The first of the files in `checksums` that is missing or has changed."""
    for name, expected in checksums.items():
        try:
            if checksum(folder.read(name)) != expected:
                return name
        except FileNotFoundError:
            return name
    return None


def in_threads(function: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
    """``map``, for calls that wait on storage."""
    with ThreadPoolExecutor(_READERS) as pool:
        batches = (items[i : i + _BATCH] for i in range(0, len(items), _BATCH))
        return [result for batch in batches for result in pool.map(function, batch)]


@dataclass(frozen=True)
class Ledger:
    """The records of `folder`. Work that one of `earlier_runs` has done is copied from it."""

    folder: Folder
    earlier_runs: tuple[Folder, ...] = ()

    def commit(
        self,
        name: str,
        key: str,
        files: Files = (),
        stored: Mapping[str, str] = {},
        **facts: object,
    ) -> Record:
        """Write `files`, then the record of them, of the checksums `stored`, and of `facts`."""
        checksums = dict(stored)
        for path, content in files:
            self.folder.write(path, content)
            checksums[path] = checksum(content)
        record = {"key": key, "files": checksums, **facts}
        record = json.loads(json.dumps(record, default=lambda array: array.tolist()))
        self.folder.write(_path(name), json.dumps({**record, "seal": digest(record)}).encode())
        return record

    def read(self, name: str) -> Record | None:
        """The record `name`, if it is there and whole. Its files are not looked at."""
        record = self.folder.find_json(_path(name)) or {}
        return record if record.pop("seal", None) == digest(record) else None

    def damage(self, name: str) -> str | None:
        """The file, or the record itself, that keeps the record `name` from counting."""
        record = self.read(name)
        return first_damaged(self.folder, record["files"]) if record else _path(name)

    def find(self, name: str, key: str) -> Record | None:
        """The record `name`, if it has `key` and its files are as they were written."""
        for ledger in (self, *map(Ledger, self.earlier_runs)):
            record = ledger.read(name)
            if not record or record["key"] != key or first_damaged(ledger.folder, record["files"]):
                continue
            if ledger is self:
                return record
            copies = ((path, ledger.folder.read(path)) for path in record["files"])
            return self.commit(name, **{**record, "files": copies})
        return None

    def find_all(self, stage: str, keys: Sequence[str]) -> list[Record | None]:
        """`find` for the records ``stage/0``, ``stage/1`` and so on."""
        if not self.earlier_runs and not self.folder.exists(f"{RECORDS}/{stage}"):
            return [None] * len(keys)
        return in_threads(lambda i: self.find(f"{stage}/{i}", keys[i]), range(len(keys)))

    def forget(self, name: str) -> None:
        """Delete the record `name`, or all the records of the stage `name`."""
        self.folder.remove(_path(name))
        self.folder.remove(f"{RECORDS}/{name}")


def _path(name: str) -> str:
    return f"{RECORDS}/{name}.json"
