"""Matching channels across files, and choosing among them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase

from gpukit.errors import InputError
from gpukit.recording.exclusions import Exclusion
from gpukit.recording.names import NameIndex, contact, distinct, listing, why_not_neural
from gpukit.recording.source import Channel, InputFile

Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Roster:
    """Every channel of any file, under a common number.

    Attributes
    ----------
    channels : list of Channel
        As the earliest file that has each describes it, in order of appearance.
    rows : list of dict
        For each file, common number to number in the file, of the channels that it may supply.
    rejected : dict
        Common number to the reason, where every file's description rules the channel out.
    """

    channels: list[Channel]
    rows: list[dict[int, int]]
    rejected: dict[int, Exclusion]

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]


def match_channels(sources: Sequence[InputFile]) -> Roster:
    """Number the channels of sorted files by name."""
    channels: list[Channel] = []
    rows: list[dict[int, int]] = []
    index = NameIndex([])
    for source in sources:
        names = distinct([channel.name for channel in source.channels])
        found = index.match(names)
        if channels and all(column is None for column in found):
            raise InputError(
                f"{source.name} ({listing(names, 3)}) shares no channel with {sources[0].name} "
                f"({listing([c.name for c in channels], 3)}), so they are not one recording. "
                "Give only files that belong together."
            )
        if len(names) != len(channels) and _numbered(source) and _numbered(sources[0]) and rows:
            raise InputError(
                f"{source.name} has {len(names)} channels without names, and {sources[0].name} "
                f"has {len(channels)}, so they cannot be matched. If a short file was taken the "
                "wrong way round, give --layout."
            )
        own = {}
        for row, (name, column) in enumerate(zip(names, found, strict=True)):
            own[len(channels) if column is None else column] = row
            if column is None:
                channels.append(replace(source.channels[row], name=name))
        rows.append(own)
        if None in found:
            index = NameIndex([channel.name for channel in channels])
    reasons = [
        {column: why_not_neural(source.channels[row]) for column, row in own.items()}
        for source, own in zip(sources, rows, strict=True)
    ]
    sound = {column for own in reasons for column, reason in own.items() if not reason}
    rejected = {c: why for own in reasons[::-1] for c, why in own.items() if why and c not in sound}
    return Roster(channels, rows, rejected)


def _numbered(source: InputFile) -> bool:
    """Whether the channels of a bare matrix are known only by their positions."""
    named = any(c.name not in ("", f"ch{i}") for i, c in enumerate(source.channels, start=1))
    return not named and source.start_time is None


def without_rejected(roster: Roster, sources: Sequence[InputFile], forced: set[int]) -> Roster:
    """Treat a channel as missing from the files that rule it out, if other files do not."""
    rows = [
        {
            column: row
            for column, row in own.items()
            if column in forced or column in roster.rejected or not source.channels[row].rejected
        }
        for source, own in zip(sources, roster.rows, strict=True)
    ]
    return replace(roster, rows=rows)


def resolve(wanted: Names, names: Sequence[str], flag: str, label: str) -> set[int]:
    """The positions of names, of comma-separated lists of them, or of patterns such as ``A*``."""
    index = NameIndex(names)
    found: set[int] = set()
    for entry in map(str, [wanted] if isinstance(wanted, str) else wanted or []):
        whole = index.match([entry])[0] is not None
        for word in [entry] if whole else filter(None, map(str.strip, entry.split(","))):
            position = index.match([word])[0]
            hits = [position] if position is not None else _like(word, names)
            if not hits:
                near = get_close_matches(word, names, 3)
                raise InputError(
                    f"{label} has no channel {word!r}, which {flag} names. "
                    + (f"The nearest are {listing(near)}." if near else f"It has {listing(names)}.")
                )
            found.update(hits)
    return found


def _like(pattern: str, names: Sequence[str]) -> list[int]:
    return [
        position
        for position, name in enumerate(names)
        if any(fnmatchcase(form.casefold(), pattern.casefold()) for form in (name, contact(name)))
    ]


def rates_of(
    roster: Roster, sources: Sequence[InputFile], columns: Iterable[int]
) -> Counter[float]:
    """How often each rate occurs among these channels, over all files."""
    return Counter(
        source.channels[own[column]].sfreq
        for column in columns
        for source, own in zip(sources, roster.rows, strict=True)
        if column in own
    )


def commonest(rates: Counter[float]) -> float:
    """The commonest rate; the highest on a tie."""
    return max(rates, key=lambda rate: (rates[rate], rate))
