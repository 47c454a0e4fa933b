"""The stretches that a user has marked while reviewing a run.

Each mark is a file of its own, written in one step. So no writer can undo another's work, and a
kill loses at most the mark that was being saved.
"""

import math
import re
import unicodedata
from dataclasses import asdict, dataclass

from gpukit.errors import InputError
from gpukit.progress import warn
from gpukit.store.folder import Folder
from gpukit.store.records import digest

MARKS = "marks"
LONGEST_LABEL = 80
_KEY = re.compile("[0-9a-f]{32}")


@dataclass(frozen=True, order=True)
class Mark:
    """`duration` seconds from `start` on the run's timeline. The label "bad" marks bad signal."""

    start: float
    duration: float
    label: str

    @classmethod
    def checked(cls, start: float, duration: float, label: object) -> "Mark":
        """With times to the millisecond, and the label on one line."""
        text = " ".join(label.split()) if isinstance(label, str) else ""
        unfit = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text)
        if unfit or not 0 < len(text) <= LONGEST_LABEL:
            raise InputError(f"A mark needs a label of 1 to {LONGEST_LABEL} printable characters.")
        if not (math.isfinite(start) and 0 <= duration < math.inf):
            raise InputError(f"A mark cannot last {duration:g} s from {start:g} s.")
        return cls(round(float(start), 3), round(float(duration), 3), text)

    @property
    def key(self) -> str:
        """The same for equal marks, so that one saved twice is there once."""
        return digest(self.start, self.duration, self.label)


def marks_of(folder: Folder) -> list[Mark]:
    """The marks of the run in `folder`, in order of time."""
    found = set()
    for name in folder.names(MARKS):
        if not _KEY.fullmatch(name.removesuffix(".json")):
            continue
        try:
            found.add(Mark.checked(**folder.find_json(f"{MARKS}/{name}") or {}))
        except (InputError, TypeError):
            if folder.exists(f"{MARKS}/{name}"):
                warn(f"{MARKS}/{name} in {folder} is damaged, so that mark is left out.")
    return sorted(found)


def save_mark(folder: Folder, mark: Mark) -> None:
    folder.write_json(f"{MARKS}/{mark.key}.json", asdict(mark))


def remove_mark(folder: Folder, mark: Mark) -> None:
    folder.remove(f"{MARKS}/{mark.key}.json")
