"""Times as tables write them: a number with a unit, a time of day, or a date and time."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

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
_TIME = re.compile(r"(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)?", re.I)
_DATE = re.compile(r"(\d{1,4})([-./])(\d\d?)\2(\d{1,4}),?[ T]+(.*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(?P<first>{'|'.join(_MONTHS)})[a-z]*\.? )?(?P<day>\d\d?)"
    rf"(?(first)|\.?[ -](?P<month>{'|'.join(_MONTHS)})[a-z]*\.?),?[ -](?P<rest>.*)",
    re.I | re.A,
)


def seconds_in(column: str, stems: str) -> float | None:
    """Seconds in the unit of a column such as ``Time (ms)`` or ``time_ms``; None if it has none."""
    unit = heading(column)[1].casefold() or re.sub(f"^({stems})(in)?", "", word_of(column))
    return next((size for names, size in _SECONDS_IN.items() if re.fullmatch(names, unit)), None)


def seconds_of(text: str) -> float | None:
    """Seconds in ``h:mm:ss.fff``, ``h:mm`` or ``m:ss.fff``; None for anything else."""
    match = _TIME.fullmatch(text.strip())
    if not match or int(match[2]) > 59 or int(match[3] or 0) > 60:
        return None
    first, second = int(match[1]), int(match[2])
    fraction = float((match[4] or "0").replace(",", "."))
    if match[4] and match[3] is None:
        return 60 * first + second + fraction
    if match[5]:
        first = first % 12 + 12 * (match[5].lower() == "pm")
    return 3600 * first + 60 * second + int(match[3] or 0) + fraction


def moments_of(text: str) -> list[datetime]:
    """What a date and time may mean: two things for ``01/02/2024 10:00``, none if it is neither."""
    text = text.strip()
    if re.match(r"\d{4}-\d\d-\d\d[ T]", text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return [moment] if 1 < moment.year < 9999 else []
    if named := _NAMED_MONTH.fullmatch(text):
        month = _MONTHS.index((named["month"] or named["first"]).lower()) + 1
        text = f"{named['day']}.{month}.{named['rest']}"
    match = _DATE.fullmatch(text)
    if not match or (seconds := seconds_of(match[5])) is None:
        return []
    a, b, c = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) == 4:
        dates = [(a, b, c)]
    else:
        year = c if len(match[4]) == 4 else 1985 + (c - 85) % 100
        dates = [(year, b, a)] if match[2] == "." or a == b else [(year, b, a), (year, a, b)]
    moments = []
    for date in dates:
        with suppress(ValueError, OverflowError):
            moments.append(datetime(*date) + timedelta(seconds=seconds))
    return moments
