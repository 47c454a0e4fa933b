"""Sleep stages, as YASA and sleep labs list them: one for each epoch, or each with its start."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.axis import Axis
from gpukit.recording.decoding import read_text
from gpukit.recording.model import Event
from gpukit.recording.tables import Rows, filled_width, is_comment, number, readings_of, word_of

_USUAL_S = 30.0
_COMMON_S = (1, 2, 4, 5, 10, 15, 20, 60)
# Words that are sleep stages wherever they stand, and codes that are so among those.
_CLEAR = re.compile(r"w|wake|awake|n[1-4]|n?rem[ _]?[1-4]?|light|deep|sws|(sleep|stage)\b.*", re.I)
_CODE = re.compile(
    r"(sleep[ _-]?)?(stage[ _-]*)?(w|wake|awake|[ns]?[0-5]|[6-9]|-[12]|r|n?rem[ _]?[1-4]?|m|mt|\?|"
    r"light|deep|sws|sleep|a|art|art[ei]fact|u|uns|unscored|unknown|movement( time)?|n/a|nan)",
    re.I,
)
_HEADING = re.compile(r"(sleep)?stages?|hypno(gram)?|scor(e|ing)")
_LENGTH = re.compile(
    r"epoch[\W_]?(?:length|duration|size)\D{0,12}(\d+(?:\.\d+)?)|"
    r"(?:rate|stages?|epochs?)\W+(\d+(?:\.\d+)?) ?s|(\d+(?:\.\d+)?)\W?s(?:ec[a-z]*)?\W+epoch",
    re.I,
)


def _spelling(cell: str) -> str:
    """``numpy.savetxt`` writes the stage 2 as 2.000000000000000000e+00."""
    value = number(cell)
    return str(int(value)) if value is not None and value.is_integer() else cell or "?"


def is_stage(cell: str) -> bool:
    return bool(cell and _CODE.fullmatch(_spelling(cell)))


def with_lengths(events: list[Event], column: str, end: float) -> list[Event]:
    """Events that have only onsets. Sleep stages among them last until the next stage.

    The last stage lasts one epoch, or until `end` seconds if only the changes are listed.
    """
    headed = _HEADING.fullmatch(word_of(column))
    staged = [event for event in events if headed or is_stage(event.label)]
    clear = {event.label for event in staged if _CLEAR.fullmatch(event.label)}
    onsets = sorted({event.onset for event in staged})
    if not (headed or len(clear) > 1) or len(onsets) < 2:
        return events
    steps = [round(b - a, 6) for a, b in pairwise(onsets)]
    epoch = sorted(steps)[len(steps) // 2]
    # Where every epoch is listed, a longer step skips epochs that nobody scored.
    if any(a.label == b.label for a, b in pairwise(staged)) or len(set(steps)) == 1:
        regular = 2 * sum(abs(step - epoch) < 0.01 * epoch for step in steps) > len(steps)
        steps = [epoch if regular and step > 1.9 * epoch else step for step in [*steps, epoch]]
    else:
        steps.append(max(end - onsets[-1], 0.0))
    lengths, chosen = dict(zip(onsets, steps, strict=True)), set(staged)
    return [replace(e, duration=lengths[e.onset]) if e in chosen else e for e in events]


def listed_stages(path: Path, axis: Axis, warnings: list[str]) -> list[Event]:
    """The epochs of a hypnogram that gives no times; empty if the file is none."""
    stages, title = _from_xml(path) if path.suffix.lower() == ".xml" else _from_table(path)
    if not stages:
        return []
    count, stated = max(stages) + 1, _LENGTH.search(title)
    lengths = [_USUAL_S, *(range(1, 61) if count >= 100 else _COMMON_S if count >= 10 else ())]
    if stated and (given := float(stated[stated.lastindex or 0])) > 0:
        lengths = [given]
    fitting = [
        (length, gapless)
        for length in lengths
        for gapless, total in ((False, axis.end), (True, axis.recorded))
        if abs(count * length - total) < length
    ]
    length, gapless = fitting[0] if fitting else (lengths[0], False)
    if not (stated and fitting):
        warnings.append(
            f"A list of sleep stages is read as epochs of {length:g} s from 0"
            + (", without the gaps." if gapless else ".")
            + f" They cover {count * length:,.0f} s of {axis.end:,.0f}. For another length, put "
            "'# epoch length: 20 s' above them." * (not fitting)
        )
    if not gapless:
        return [Event(float(at * length), float(length), stage) for at, stage in stages.items()]
    events = []
    for at, stage in stages.items():
        onset, last = (axis.after_recorded(n * length) for n in (at, at + 0.999))
        events.append(Event(onset, round(last - onset + 0.001 * length, 6), stage))
    return events


def _from_xml(path: Path) -> tuple[dict[int, str], str]:
    """Compumedics Profusion's export, which also has an ``<EpochLength>``."""
    text = read_text(path)
    return dict(enumerate(re.findall(r"<SleepStage>\s*(\w+)\s*</SleepStage>", text))), text[:4096]


def _from_table(path: Path) -> tuple[dict[int, str], str]:
    """The stages by epoch, from 0, and the text above them."""
    rows, separator = next(readings_of(path))
    if separator == " " and rows and is_stage(" ".join(rows[-1][1])):
        rows = [(line, [" ".join(row)]) for line, row in rows]
    top = next((at for at, (_, row) in enumerate(rows) if _is_epoch(row)), len(rows))
    body = [(line, row) for line, row in rows[top:] if not is_comment(row)]
    words = [word_of(cell) for cell in rows[top - 1][1]] if top else []
    named = next((at for at, word in enumerate(words) if _HEADING.fullmatch(word)), None)
    counter = next((at for at, word in enumerate(words) if word.startswith("epoch")), None)
    if not body or (named is None and counter is None and not _is_bare_list(body)):
        return {}, ""
    column = named if named is not None else min(filled_width(body[0][1]) - 1, 1)
    stages = {}
    for at, (line, row) in enumerate(body):
        cell = "".join(row[column : column + 1])
        epoch = at if counter in (None, column) else number("".join(row[counter:][:1]))
        if epoch is None or not 0 <= epoch < 1e9 or epoch % 1 or epoch in stages:
            raise InputError(
                f"{path.name}, line {line}: its epoch is repeated, or no whole number."
            )
        if named is None and not is_stage(cell):
            raise InputError(
                f"{path.name}, line {line}: {cell[:40]!r} is not a sleep stage, and there is no "
                "column called 'onset'. If it is a stage, call its column 'stage'."
            )
        stages[int(epoch)] = _spelling(cell)
    title = " ".join(cell for _, row in rows[:top] for cell in row)
    # YASA counts epochs from 0, and sleep labs from 1.
    return {epoch - (0 not in stages): stage for epoch, stage in stages.items()}, title


def _is_epoch(row: list[str]) -> bool:
    return any(map(is_stage, row[:4])) and not (is_comment(row) or _LENGTH.search(" ".join(row)))


def _is_bare_list(body: Rows) -> bool:
    """Whether rows with no heading hold a stage alone, or a row's number and a stage."""
    widths, first = {filled_width(row) for _, row in body}, number(body[0][1][0])
    if len(body) < 2 or widths != {2}:
        return len(body) > 1 and widths == {1}
    counted = all(number(row[0]) == (first == 1) + at for at, (_, row) in enumerate(body))
    return counted and any(_CLEAR.fullmatch(row[1]) for _, row in body)
