"""The names of a map's states: which count as one, and which are left out."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.labels import as_one, label_key
from gpukit.recording.names import listing

LONGEST_NAME = 80


def unnamed(number: int) -> str:
    """What state `number` is called until it is named."""
    return f"state {number}"


@dataclass(frozen=True)
class Naming:
    """`names` has one name for each state as found. States of a `dropped` name count as invalid."""

    names: tuple[str, ...]
    dropped: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Sequence[str], dropped: Sequence[str] = ()) -> "Naming":
        """Names that differ only in letter case or spaces are one."""
        spelled, keys = as_one(names), set(map(label_key, dropped))
        return cls(tuple(spelled), tuple(n for n in dict.fromkeys(spelled) if label_key(n) in keys))

    @cached_property
    def labels(self) -> list[str]:
        """The distinct names that are not dropped, in the order of their first states."""
        return [name for name in dict.fromkeys(self.names) if name not in self.dropped]

    @cached_property
    def _numbers(self) -> NDArray[np.int32]:
        places = {name: n for n, name in enumerate(self.labels, 1)}
        return np.array([0, *(places.get(name, 0) for name in self.names)], np.int32)

    def merge(self, found: NDArray[np.integer]) -> NDArray[np.int32]:
        """States as `found`, as numbers from 1 into `labels`; 0 where invalid or dropped."""
        return self._numbers[found]

    def members(self, name: str) -> list[int]:
        """The states, from 1, that are called `name`."""
        return [n for n, own in enumerate(self.names, 1) if label_key(own) == label_key(name)]

    def chosen(self, which: object) -> list[int]:
        """The states that a number, numbers with commas between them, or a name stands for."""
        parts = [part.strip() for part in str(which).split(",")]
        if all(part.isascii() and part.isdigit() and len(part) < 10 for part in parts):
            numbers = list(map(int, parts))
        else:
            numbers = self.members(str(which))
        if not numbers or not all(1 <= n <= len(self.names) for n in numbers):
            known = listing([repr(name) for name in dict.fromkeys(self.names)], 12)
            raise InputError(
                f"There is no state {str(which)[:LONGEST_NAME]!r}. The states are 1 to "
                f"{len(self.names)}, called {known}."
            )
        return numbers

    def renamed(self, given: Mapping[object, str]) -> "Naming":
        """With the states in `given` under their new names. An empty name takes a name away."""
        new: dict[int, str] = {}
        for which, text in given.items():
            name = checked_name(text)
            for n in self.chosen(which):
                if new.setdefault(n, name or unnamed(n)) != (name or unnamed(n)):
                    raise InputError(f"State {n} cannot be both {new[n]!r} and {name!r}.")
        return Naming.of([new.get(n, name) for n, name in enumerate(self.names, 1)], self.dropped)

    def dropping(self, which: Sequence[object]) -> "Naming":
        """Without the states of these names. A number stands for the name of that state."""
        states = (self.members(str(one)) or self.chosen(one) for one in which)
        more = [self.names[n - 1] for numbers in states for n in numbers]
        return Naming.of(self.names, [*self.dropped, *more])


def checked_name(text: object) -> str:
    if not isinstance(text, str):
        raise InputError(f"A state's name must be text; got {type(text).__name__}.")
    name = unicodedata.normalize("NFC", " ".join(text.split()))
    if len(name) > LONGEST_NAME or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(
            f"A state's name has up to {LONGEST_NAME} printable characters; "
            f"got {text[: LONGEST_NAME + 1]!a}."
        )
    return name
