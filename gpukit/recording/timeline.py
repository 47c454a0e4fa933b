"""Files in order of time: which ones join, which follow a gap, and which repeat each other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from statistics import median

from gpukit.errors import InputError
from gpukit.recording.axis import in_utc
from gpukit.recording.clock import DAY
from gpukit.recording.names import listing
from gpukit.recording.repeats import repeated_samples
from gpukit.recording.source import InputFile
from gpukit.recording.track import Piece, SampleTrack

_HOUR = 3600.0
# Seconds by which jitter can blur a change of the clock.
_CLOCK_DOUBT = 3.0
# The date that EDF+ prescribes for an anonymised file.
BLANK_DATE = date(1985, 1, 1)


@dataclass(frozen=True)
class Timeline:
    """The laid-out samples. `origins[i]` is where the clock of file i starts on the time axis."""

    track: SampleTrack
    origins: list[float]
    warnings: list[str]


def in_order(sources: Sequence[InputFile]) -> tuple[list[InputFile], list[float | None]]:
    """Sort by start time, undated files last; also give each start in seconds on one clock."""
    stamps = {i: s.start_time for i, s in enumerate(sources) if s.start_time}
    if not all(stamp.tzinfo for stamp in stamps.values()):
        stamps = {i: stamp.replace(tzinfo=None) for i, stamp in stamps.items()}
    starts = {i: (stamp - min(stamps.values())).total_seconds() for i, stamp in stamps.items()}
    if len({stamp.date() for stamp in stamps.values()}) == 1:
        starts = _past_midnight(starts, sources)
    order = sorted(starts, key=starts.__getitem__)
    for at in range(len(order) - 1):
        # When clocks go back, two hourly files bear the same time, give or take its resolution.
        first, second = order[at : at + 2]
        long = min(sources[first].span, sources[second].span) > _HOUR / 2
        if long and starts[second] - starts[first] <= 1 and second < first:
            order[at : at + 2] = second, first
    order += [i for i in range(len(sources)) if i not in starts]
    return [sources[i] for i in order], [starts.get(i) for i in order]


def doubts_about_order(given: Sequence[InputFile]) -> list[str]:
    """Warnings where the files' clocks may put them out of order, or invent the gaps."""
    warnings = _reordered_by_clock_change(given) + _one_date_for_all(given)
    stamps = [source.start_time for source in given if source.start_time]
    if any(map(in_utc, stamps)) and not all(stamp.tzinfo for stamp in stamps):
        warnings.append(
            "Some files' clocks are UTC, and others name no zone and are taken as UTC too. If "
            "those are local, the order and the gaps are wrong: read each kind on its own."
        )
    return warnings


def _one_date_for_all(given: Sequence[InputFile]) -> list[str]:
    """Warn where files of one date do not abut, and the date may have been overwritten."""
    dated = [source for source in given if source.start_time]
    days = {source.start_time.date() for source in dated if source.start_time}
    ordered, starts = in_order(dated)
    steps = [(b or 0.0) - (a or 0.0) for a, b in pairwise(starts)]
    gaps = [step - source.span for step, source in zip(steps, ordered, strict=False)]
    if len(days) != 1 or all(gap <= _CLOCK_DOUBT for gap in gaps):
        return []
    day, stems = days.pop(), [source.path.stem if source.path else "" for source in ordered]
    series = len({re.sub("[0-9]+", "", stem) for stem in stems}) == 1
    numbers = [[int(n) for n in re.findall("[0-9]+", stem)] for stem in stems]
    moved = any(a is not b for a, b in zip(dated, ordered, strict=True))
    if series:
        moved = numbers != sorted(numbers)
    if day != BLANK_DATE and not (moved and (series or (day.month, day.day) == (1, 1))):
        return []
    return [
        "The files all carry one date, so their times of day alone give their order "
        f"({listing([source.name for source in ordered], 5)}) and the gaps. If the date was "
        "overwritten to anonymise them, both may be wrong: read each file on its own."
    ]


def _reordered_by_clock_change(given: Sequence[InputFile]) -> list[str]:
    """Warn where files that abut as given step back an hour, so that sorting reorders them."""
    dated = [(s.start_time.replace(tzinfo=None), s) for s in given if s.start_time]
    steps = [
        ((now - then).total_seconds() - a.span, a, b) for (then, a), (now, b) in pairwise(dated)
    ]
    if not any(abs(gap) <= _CLOCK_DOUBT for gap, _, _ in steps):
        return []
    return [
        f"A clock change? The clock seems to go back an hour at {b.name}. Files are sorted by "
        "their clocks, so those around it are out of their true order; read each side on its own."
        for gap, a, b in steps
        if abs(gap + _HOUR) <= _CLOCK_DOUBT < -gap - a.span
        and not (b.start_time and b.start_time.tzinfo)
    ]


def _past_midnight(starts: dict[int, float], sources: Sequence[InputFile]) -> dict[int, float]:
    """Undo the wrap of files whose date was blanked, if the last runs on into the first."""
    order = sorted(starts, key=starts.__getitem__)
    if len(order) < 2 or abs(starts[order[-1]] + sources[order[-1]].span - DAY) > 1:
        return starts
    pause, resumes = max(
        (starts[b] - starts[a] - sources[a].span, starts[b]) for a, b in pairwise(order)
    )
    if pause <= 1:
        return starts
    return {i: start + DAY * (start < resumes) for i, start in starts.items()}


def _resolution(source: InputFile, sfreq: float) -> float:
    """A clock that shows whole seconds is trusted to a second; any other, to a sample."""
    whole = source.start_time is None or source.start_time.microsecond == 0
    return (source.clock_step if whole else max(1 / sfreq, 1e-3)) + 1e-6


def lay_out(
    sources: Sequence[InputFile],
    starts: Sequence[float | None],
    rows: Sequence[dict[int, int]],
    columns: Sequence[int],
    sfreq: float,
) -> Timeline:
    """Lay sorted files on one time axis, comparing channels `columns` where they overlap.

    Each file is placed against the clock of the one before, so errors of the clock do not add up.
    """
    pieces: list[Piece] = []
    origins: list[float] = []
    gaps: list[tuple[float, str]] = []
    notes: dict[str, list[str]] = {"repeat": [], "early": [], "undated": []}
    last: list[Piece] = []
    last_end: float | None = None  # On the files' clock, as is `expected`.
    expected = 0.0  # Where the segment would end by the clock of its first file.
    for index, (source, start) in enumerate(zip(sources, starts, strict=True)):
        own = _pieces(source, index, rows[index], sfreq)
        origin, repeated, joined = pieces[-1].end if pieces else 0.0, 0, False
        if pieces and start is not None and last_end is not None:
            gap = start - last_end
            slack = min(_resolution(source, sfreq), _resolution(last[0].source, sfreq))
            found = None
            if gap <= slack:
                found = repeated_samples(SampleTrack(last), SampleTrack(own), columns, -gap, slack)
            if found is not None:
                origin, repeated, joined = found.origin, found.count, found.joins
                notes["repeat"].append(f"{source.name} ({repeated / sfreq:g} s)")
            elif (
                min(abs(gap), abs(start - expected)) <= slack and -gap < last[-1].end - last[0].time
            ):
                joined = True
            elif gap > 0:
                origin += gap
            else:
                notes["early"].append(f"{source.name} ({-gap:,.6g} s)")
            gaps.append((gap, source.name))
        elif pieces:
            notes["undated"].append(source.name)
        origins.append(origin)
        own = [replace(piece, time=origin + piece.time) for piece in own]
        total = sum(piece.length for piece in own)
        if repeated < total:
            head, *rest = SampleTrack(own).between(repeated, total).pieces
            if joined and last_end is not None:
                expected += own[-1].end - pieces[-1].end
            else:
                expected = (start or 0.0) + source.span
            pieces += [replace(head, joined=joined), *rest]
            last, last_end = own, None if start is None else start + source.span
    return Timeline(SampleTrack(pieces), origins, _warnings(notes, gaps))


def _pieces(source: InputFile, index: int, rows: dict[int, int], sfreq: float) -> list[Piece]:
    pieces = [
        Piece(source, index, rows, part, sfreq, 0, round(part.duration * sfreq), part.onset)
        for part in source.stretches
        if round(part.duration * sfreq)
    ]
    if not pieces:
        raise InputError(f"{source.name} is shorter than one sample at {sfreq:g} Hz.")
    return pieces


def _warnings(notes: dict[str, list[str]], gaps: list[tuple[float, str]]) -> list[str]:
    texts = {
        "repeat": "Files overlap and repeat samples, which are read once: {}.",
        "early": (
            "Files start before the one before them ends, yet hold other samples (an overlap, a "
            "clock change or anonymised times). Each is a new segment, laid after the last: {}."
        ),
        "undated": "Files with no start time are separate segments, in the order given: {}.",
    }
    warnings = [texts[kind].format(listing(names, 4)) for kind, names in notes.items() if names]
    usual = median(gap for gap, _ in gaps) if len(gaps) > 2 else 0.0
    for gap, name in gaps:
        if abs(abs(gap - usual) - _HOUR) <= _CLOCK_DOUBT:
            way = "forward" if gap > usual else "back"
            warnings.append(f"A clock change? The clock seems to go {way} an hour at {name}.")
    return warnings
