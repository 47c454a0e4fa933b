"""Which channels are kept, at what rate, and over which samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.exclusions import Cause, Exclusion
from gpukit.recording.names import listing
from gpukit.recording.options import ReadOptions
from gpukit.recording.quality import unusable_channels
from gpukit.recording.selection import (
    Roster,
    commonest,
    match_channels,
    rates_of,
    resolve,
    without_rejected,
)
from gpukit.recording.source import InputFile
from gpukit.recording.timeline import Timeline, lay_out
from gpukit.recording.track import SampleTrack

# A channel slower than this share of the rate would leave the upper bands empty.
_SLOWEST = 0.25
_MAX_RATE_RATIO = 1000
_NOT_ASKED_FOR = Exclusion(Cause.UNWANTED, "not among --channels")


@dataclass(frozen=True)
class Choice:
    """`line` is the whole recording; `track` is the part between --start and --stop."""

    roster: Roster
    kept: list[int]
    reasons: dict[int, Exclusion]
    line: Timeline
    track: SampleTrack


def choose(
    sources: Sequence[InputFile], starts: Sequence[float | None], options: ReadOptions
) -> Choice:
    """Apply the user's choice of channels, or else the files' descriptions and their samples."""
    label = listing([source.name for source in sources], 2)
    roster = match_channels(sources)
    everything = range(len(roster.channels))
    forced = resolve(options.channels, roster.names, "--channels", label)
    roster = without_rejected(roster, sources, forced)
    spared = {column for column in everything if roster.channels[column].name in options._spared}
    reasons = {column: why for column, why in roster.rejected.items() if column not in spared}
    if options.channels is not None:
        reasons = dict.fromkeys(set(everything) - forced, _NOT_ASKED_FOR)
    unwanted = resolve(options.exclude, roster.names, "--exclude", label)
    reasons |= dict.fromkeys(unwanted, Exclusion(Cause.UNWANTED, "named by --exclude"))
    sfreq, slow = 0.0, {}
    # Channels that are left out never set the rate, yet finding the dead ones needs a rate.
    while True:
        candidates = [column for column in everything if column not in reasons]
        if not candidates:
            raise _nothing_left(label, roster, reasons)
        if sfreq == (sfreq := commonest(rates_of(roster, sources, candidates))):
            break
        slow = {} if forced else _too_slow(roster, sources, candidates, sfreq)
        usable = [column for column in candidates if column not in slow]
        _check_ratios(roster, sources, usable, sfreq)
        line = lay_out(sources, starts, roster.rows, usable, sfreq)
        track = _cropped(line.track, options, label)
        if not forced:
            reasons |= unusable_channels(
                track, {column: roster.channels[column] for column in usable}
            )
    reasons = dict(sorted((slow | reasons).items()))
    return Choice(roster, [c for c in everything if c not in reasons], reasons, line, track)


def _too_slow(
    roster: Roster, sources: Sequence[InputFile], columns: list[int], sfreq: float
) -> dict[int, Exclusion]:
    fastest = {column: max(rates_of(roster, sources, [column])) for column in columns}
    return {
        column: Exclusion(Cause.TOO_SLOW, f"too slow: sampled at {rate:g} Hz beside {sfreq:g} Hz")
        for column, rate in fastest.items()
        if rate < _SLOWEST * sfreq
    }


def _check_ratios(
    roster: Roster, sources: Sequence[InputFile], columns: list[int], sfreq: float
) -> None:
    for source, rows in zip(sources, roster.rows, strict=True):
        for channel in (source.channels[rows[column]] for column in columns if column in rows):
            if not 1 / _MAX_RATE_RATIO <= channel.sfreq / sfreq <= _MAX_RATE_RATIO:
                raise InputError(
                    f"{source.name}: {channel.name!r} is sampled at {channel.sfreq:g} Hz, too far "
                    f"from the others' {sfreq:g} Hz to resample. Leave it out with --exclude."
                )


def _cropped(track: SampleTrack, options: ReadOptions, label: str) -> SampleTrack:
    end = track.pieces[-1].end
    times = np.array([options.start or 0.0, options.stop or end]).clip(max=end + 1)
    first, stop = track.samples_before(times).tolist()
    if first >= stop:
        raise InputError(
            f"{label} has no samples between --start and --stop. It ends at {end:,.8g} s"
            + (", and has gaps." if len(track.segments) > 1 else ".")
        )
    return track.between(first, stop)


def _nothing_left(label: str, roster: Roster, reasons: dict[int, Exclusion]) -> InputError:
    causes = [f"{roster.channels[c].name} ({why.text})" for c, why in sorted(reasons.items())]
    return InputError(
        f"{label} has no channel left to use: {listing(causes, 4)}. "
        "To keep channels whatever they carry, name them with --channels."
    )


def warnings_about(choice: Choice, sources: Sequence[InputFile]) -> list[str]:
    """Tell of kept channels that some files lack, or hold at another rate."""
    names, sfreq = choice.roster.names, choice.track.sfreq
    lacking: dict[tuple[str, ...], list[str]] = {}
    resampled: dict[float, tuple[dict[str, None], dict[str, None]]] = {}
    for index in sorted({piece.index for piece in choice.track.pieces}):
        source, rows = sources[index], choice.roster.rows[index]
        if missing := tuple(names[column] for column in choice.kept if column not in rows):
            lacking.setdefault(missing, []).append(source.name)
        for column in choice.kept:
            if column in rows and (rate := source.channels[rows[column]].sfreq) != sfreq:
                channels, files = resampled.setdefault(rate, ({}, {}))
                channels[names[column]] = files[source.name] = None
    warnings = [
        f"{listing(files, 3)}: channels {listing(missing, 5)} are missing or marked bad there, "
        "and read as NaN."
        + " That is over a quarter, so no frame there is valid; --exclude them to use that time."
        * (4 * len(missing) > len(choice.kept))
        for missing, files in lacking.items()
    ]
    return warnings + [
        f"{listing(list(files), 3)}: channels {listing(list(channels), 5)} are resampled from "
        f"{rate:.10g} Hz to {sfreq:.10g} Hz."
        for rate, (channels, files) in resampled.items()
    ]
