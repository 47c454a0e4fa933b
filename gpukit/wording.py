"""Numbers, shares and durations as sentences, tables and figures spell them."""

import numpy as np


def number(value: float) -> str:
    """`value` to three figures or as a whole number, with commas and no exponent."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits a duration, and its length in seconds."""
    for name, length, start in (("days", 86400, 3), ("h", 3600, 2), ("min", 60, 3), ("s", 1, 1)):
        if seconds >= start * length:
            return name, length
    return ("ms", 1e-3) if seconds else ("s", 1)


def duration(seconds: float) -> str:
    """A duration in the unit that suits it: 2 ms, 31.4 s, 24 h."""
    name, length = time_unit(seconds)
    return f"{number(seconds / length)} {name}"


def counted(count: int, noun: str) -> str:
    """1 frame, 1,200 frames."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A share that rounds to 0% or 100% only if it is that."""
    if 0 < share < 0.001 or 0.9995 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.0%}" if 0.1 <= share <= 0.99 or share in (0, 1) else f"{share:.1%}"
