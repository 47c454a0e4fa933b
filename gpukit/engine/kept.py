"""What a method's tasks leave among the records: arrays by name, and running totals of them."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.store.folder import Folder
from gpukit.store.records import RECORDS, Ledger, Record

#: What a task gives: arrays of numbers or text, or single values.
Found = Mapping[str, ArrayLike]
#: The same, read back: NumPy arrays and scalars.
Arrays = dict[str, Any]

# Totals are saved after so many tasks, or sooner once large terms outweigh them.
_TERMS_A_SAVE, _LARGE_BYTES = 8, 8 << 20


def packed(name: str, found: Found) -> tuple[str, bytes]:
    """The file of the record `name`, and its content."""
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **found)
    return f"{RECORDS}/{name}.npz", content.getvalue()


def unpacked(folder: Folder, record: Record) -> Arrays:
    if not record["files"]:
        return {}
    with np.load(io.BytesIO(folder.read(*record["files"]))) as arrays:
        return {name: values[()] for name, values in arrays.items()}


class Totals:
    """Adds the terms that the tasks of `stage` store to `arrays`, in the tasks' order.

    So no sum depends on the workers or on an interruption. Every few tasks the totals are saved and
    those terms deleted, since the terms of a night may be far larger than its recording.
    ``redo(i)`` runs task i again, should its terms be damaged.
    """

    def __init__(
        self,
        ledger: Ledger,
        stage: str,
        key: str,
        arrays: Mapping[str, NDArray],
        redo: Callable[[int], Found],
    ) -> None:
        self._ledger, self._stage, self._key = ledger, stage, key
        self._arrays, self._redo, self._waiting = arrays, redo, set[int]()
        self._count = self._saved = self._unsaved_bytes = 0
        self._most_bytes = max(sum(one.nbytes for one in arrays.values()), _LARGE_BYTES)
        if arrays and (record := ledger.find(f"{stage}/totals", key)):
            self._count = self._saved = record["count"]
            for name, values in unpacked(ledger.folder, record).items():
                arrays[name][...] = values

    @staticmethod
    def terms(stage: str, index: int) -> str:
        """The record of a task's terms."""
        return f"{stage}/terms-{index}"

    def add(self, index: int) -> None:
        """Task `index` is finished."""
        if self._arrays and index >= self._count:
            self._waiting.add(index)
        while self._count in self._waiting:
            record = self._ledger.find(self.terms(self._stage, self._count), self._key)
            found = unpacked(self._ledger.folder, record) if record else self._redo(self._count)
            for name in self._arrays.keys() & found.keys():
                self._arrays[name][...] += found[name]
                self._unsaved_bytes += np.asarray(found[name]).nbytes
            self._waiting.remove(self._count)
            self._count += 1
            if (
                self._count >= self._saved + _TERMS_A_SAVE
                or self._unsaved_bytes >= self._most_bytes
            ):
                self.save()

    def save(self) -> None:
        if self._count == self._saved:
            return
        # A file of its own, so that a kill before its record leaves the last totals standing.
        name, ledger = f"{self._stage}/totals", self._ledger
        file = packed(f"{name}-{self._count}", self._arrays)
        ledger.commit(name, self._key, [file], count=self._count)
        spent = (self.terms(self._stage, index) for index in range(self._saved, self._count))
        for one in (f"{name}-{self._saved}", *spent):
            ledger.forget(one)
            ledger.folder.remove(f"{RECORDS}/{one}.npz")
        self._saved, self._unsaved_bytes = self._count, 0
