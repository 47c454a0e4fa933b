"""Times as tables write them: a number with a unit, a time of day, or a date and time."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

from dateutil.parser import parse

from gpukit.recording.tables import heading, word_of

_SECONDS_IN = {
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uμ]s|[uμ]secs?|microseconds?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"s|secs?|seconds?": 1.0,
}
UNITS = "|".join(_SECONDS_IN)
DAY = 86_400.0
_TIME = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d|60))?([.,]\d+)? ?(?:([ap])\.?m\.?)?", re.I)


def seconds_in(column: str, stems: str) -> float | None:
    """Seconds in the unit of a column such as ``Time (ms)`` or ``time_ms``; None if it has none."""
    unit = heading(column)[1].casefold() or re.sub(f"^({stems})(in)?", "", word_of(column))
    return next((size for names, size in _SECONDS_IN.items() if re.fullmatch(names, unit)), None)


def seconds_of(text: str) -> float | None:
    """Seconds in ``h:mm:ss.fff``, ``h.mm.ss``, ``h:mm`` or ``m:ss.fff``; None for anything else."""
    if not (match := _TIME.fullmatch(re.sub(r"^(\d\d?)\.(\d\d)\.(?=\d\d)", r"\1:\2:", text))):
        return None
    first, second = int(match[1]), int(match[2])
    fraction = float((match[4] or "0").replace(",", "."))
    if match[4] and match[3] is None:
        return 60 * first + second + fraction
    first = first % 12 + 12 * (match[5] in "pP") if match[5] else first
    return 3600 * first + 60 * second + int(match[3] or 0) + fraction


@lru_cache(1024)
def _days(text: str) -> list[datetime]:
    orders = [False] if text[:4].isdigit() else [True] if "." in text else [True, False]
    with suppress(ValueError, ArithmeticError):
        # A date that lacks a part changes with the default.
        days, again = (
            [parse(text, dayfirst=order, default=default, ignoretz=True) for order in orders]
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        return list(dict.fromkeys(days)) if days == again and 1 < days[0].year < 9999 else []
    return []


def moments_of(text: str) -> list[datetime]:
    """What a date and time may mean: for ``01/02/2024 10:00``, day first and then month first."""
    if re.match(r"(?!0001|9999)\d{4}-\d\d-\d\d[ T]\d\d(?!\.)", text):
        with suppress(ValueError):
            return [datetime.fromisoformat(re.sub(" ?(UTC|GMT)$", "Z", text))]
    match = re.fullmatch(r"(.{6,40}?),?[ T]+(\d\d?[:.]\d\d[^/-]*)", text)
    if not match or (seconds := seconds_of(match[2])) is None:
        return []
    return [day + timedelta(seconds=seconds) for day in _days(match[1])]


def date_in(text: str, *forms: str) -> datetime | None:
    """`text` in the first of `strptime`'s `forms` that fits it, if any does."""
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form)
    return None
