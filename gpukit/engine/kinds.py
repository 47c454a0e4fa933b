"""The kinds of value that an option takes: each checks a value, and says what it wants."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import cast, get_origin


class Kind:
    """A value that its user checks, such as a path or a name.

    Attributes
    ----------
    typed : type
        What a flag or a TOML file gives.
    wanted : str
        The values that are allowed, to follow "must be".
    """

    def __init__(self, typed: object = str, wanted: str = "") -> None:
        self.typed, self.wanted = typed, wanted

    @property
    def accepted(self) -> object:
        """The type of a keyword in Python, where a result may stand for its folder, and so on."""
        if get_origin(self.typed) is tuple:
            return Sequence[float] | None
        plain = isinstance(self, OneOf) or self.typed in (int, float, bool)
        return self.typed | None if plain else object  # type: ignore[operator]

    def check(self, value: object) -> object:
        """`value` as it is stored. Raises ValueError or TypeError if it is not `wanted`."""
        return value


class Number(Kind):
    """From `least` to `most`. With `above`, `least` itself is left out."""

    def __init__(
        self, least: float, most: float, *, whole: bool = False, above: bool = False
    ) -> None:
        self._least, self._most, self._above = least, most, above
        low, high = (f"{n:,}" if isinstance(n, int) else f"{n:g}" for n in (least, most))
        start = f"above {low}, up to" if above else f"from {low} to"
        super().__init__(int if whole else float, f"a {'whole ' * whole}number {start} {high}")

    def check(self, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError
        number = float(value)
        if not self._least <= number <= self._most or (self._above and number == self._least):
            raise ValueError
        if self.typed is int and number % 1:
            raise ValueError
        return cast(int, math.floor(value)) if self.typed is int else number


def whole(least: int, most: float) -> Number:
    return Number(least, most, whole=True)


class AutoOr(Kind):
    """The word "auto", or a whole number."""

    def __init__(self, number: Number) -> None:
        super().__init__(str, f"auto or {number.wanted}")
        self._number = number

    def check(self, value: object) -> object:
        if value == "auto":
            return value
        return self._number.check(int(value) if isinstance(value, str) else value)


class OneOf(Kind):
    def __init__(self, *choices: str) -> None:
        super().__init__(str, " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]])))
        self.choices = choices

    def check(self, value: object) -> str:
        return self.choices[self.choices.index(value)]


class Switch(Kind):
    def __init__(self) -> None:
        super().__init__(bool, "true or false")

    def check(self, value: object) -> bool:
        return bool((False, True).index(value))


class Ends(Kind):
    """Two ends that rise, unless they need only differ, and perhaps a `count` between them."""

    def __init__(self, end: Number, count: Number | None = None, *, rising: bool = True) -> None:
        self._parts, self._rising = [end, end, *([count] if count else [])], rising
        wanted = f"two {'rising ' * rising}ends, each {end.wanted}"
        if count:
            super().__init__(tuple[float, float, int], f"{wanted}, and then {count.wanted}")
        else:
            super().__init__(tuple[float, float], wanted)

    def check(self, value: object) -> tuple[float, ...]:
        if not isinstance(value, Iterable):
            raise TypeError
        found = tuple(part.check(item) for part, item in zip(self._parts, value, strict=True))
        if self._rising and not (found[0] < found[1] or found[1:] == (found[0], 1)):
            raise ValueError
        return found


class Labels(Kind):
    """Their order does not matter."""

    def __init__(self, of: str = "an event") -> None:
        super().__init__(list[str], f"the label of {of}, or a list of them")

    def check(self, value: object) -> tuple[str, ...] | None:
        labels = list(value) if isinstance(value, list | tuple | set) else [value]
        if not all(isinstance(label, str) for label in labels):
            raise TypeError
        return tuple(sorted(set(map(str, labels)))) or None


class Size(Kind):
    def __init__(self) -> None:
        super().__init__(str, "a size such as 4GB, 500MB or 2GiB, up to 1PB")

    def check(self, value: object) -> float:
        from dask.utils import parse_bytes

        if not any(letter.isdigit() for letter in str(value)):  # dask takes "GB" for 1 GB.
            raise ValueError
        return whole(1, 1e15).check(parse_bytes(str(value)))


TEXT, TEXTS, SWITCH = Kind(), Kind(list[str]), Switch()
#: Longer than any stay: a year, in seconds.
MOST_SECONDS = 31_536_000
SECONDS = Number(0, MOST_SECONDS, above=True)
SPAN = Ends(Number(-MOST_SECONDS, MOST_SECONDS))
HERTZ = Number(0.0001, 1_000_000)
