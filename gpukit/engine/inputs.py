"""What every method does with its recordings: reads them through faults, and describes them."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from gpukit.errors import InputError, Interruption
from gpukit.progress import log
from gpukit.recording import Recording, read
from gpukit.recording.exclusions import Cause
from gpukit.recording.names import listing
from gpukit.store.records import Record, digest

T = TypeVar("T")
RETRY_WAITS_S = (0.2, 1.0, 3.0, 6.0)
_MOST_OVERLAP, _MANY_SAMPLES = 1000, 10**11


def with_retries(read: Callable[[], T], what: str) -> T:
    """``read()``, tried again after an OSError, since network storage has passing faults."""
    for wait in RETRY_WAITS_S:
        try:
            return read()
        except OSError as error:
            log.warning(f"Reading {what} failed ({error.strerror}); trying again in {wait:g} s.")
            time.sleep(wait)
    try:
        return read()
    except OSError as error:
        cause = error.strerror or error
        raise Interruption(f"{error.filename or what} can no longer be read: {cause}.") from error


def describe(*recordings: Recording, notes: Sequence[str] = ()) -> Record:
    """The `inputs` of run.json for recordings. Their digest reads every sample, once."""
    first = recordings[0]
    excluded = {name: why for one in recordings for name, why in one.excluded.items()}
    warnings = list(dict.fromkeys(warning for one in recordings for warning in one.warnings))
    if dead := list(dict.fromkeys(n for one in recordings for n in one.excluded_as(Cause.DEAD))):
        warnings.append(f"Flat or empty channels are left out: {listing(dead)}.")
    contents = [(one.digest(), repr(one.events), repr(one.electrodes)) for one in recordings]
    return {
        "sources": [name for one in recordings for name in one.sources],
        "digest": digest(contents),
        "sfreq": first.sfreq,
        "channels": first.channels,
        "reference": first.reference,
        "duration_s": sum(one.n_samples / one.sfreq for one in recordings),
        "n_segments": sum(len(one.segments) for one in recordings),
        "excluded": excluded,
        "warnings": [*warnings, *notes],
    }


def sites_of(recording: Recording) -> Record:
    """The store's attributes that say where to draw channels, and those that were left out."""
    known = recording.electrodes
    if known and recording.excluded:
        with suppress(InputError):
            others = read(recording, channels=list(recording.excluded), exclude=[])
            known = others.electrodes | known
    sensors = recording.excluded_as(Cause.NOT_NEURAL, Cause.SLEEP_SENSOR)
    return {
        "channels": recording.channels,
        "unused": [name for name in recording.excluded if name not in sensors],
        "positions": {name: one.position for name, one in known.items() if one.position},
    }


def require_sensible_overlap(windows: int, channels: int, length: int, step: int) -> None:
    """Refuse hours of work on windows that are all but copies. The sizes are in samples."""
    if length > _MOST_OVERLAP * step and windows * channels * length > _MANY_SAMPLES:
        raise InputError(
            f"These {windows:,} windows would each hold {length:,} samples and lie only {step:,} "
            f"apart. On so much signal, a --window may be {_MOST_OVERLAP:,} times its --step at "
            "most. Give a longer --step or a shorter --window, both in seconds."
        )
