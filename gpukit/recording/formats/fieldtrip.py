"""FieldTrip's raw data structure in a MAT file: `trial`, `time`, `label` and `fsample`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import LAYOUTS, Shape
from gpukit.recording.formats.variables import FileVariable, from_variables
from gpukit.recording.names import listing
from gpukit.recording.source import Hints, InputFile, NoRecording, Samples, stretches_from

_OWN_FIELDS = ("label", "fsample", "time", "time/0", "unit", "chanunit")


def structure_in(
    variables: Mapping[str, FileVariable], name: str, wanted: str | None
) -> str | None:
    """The key prefix of the FieldTrip structure to read, such as ``data/``; None if none is."""
    found = [
        match[1]
        for key in variables
        if (match := re.fullmatch(r"(|.*/)trial/0", key)) and f"{match[1]}label" in variables
    ]
    if wanted is not None:
        path = wanted.strip("/").replace(".", "/")
        found = [own for own in found if path in (own[:-1], f"{own}trial", "trial")]
    if len(found) > 1:
        raise NoRecording(
            f"{name} holds no recording that stands out: it has the FieldTrip structures "
            f"{listing([own[:-1] for own in found])}. Name one with --variable."
        )
    return next(iter(found), None)


def from_fieldtrip(
    path: Path,
    variables: Mapping[str, FileVariable],
    prefix: str,
    hints: Hints,
    samples: Callable[[Sequence[str], Sequence[Shape]], Samples],
    *,
    transposed: bool,
) -> InputFile:
    """Every trial, each a segment. `hdr`, `elec` and `cfg` describe other data, and do not count.

    `samples` joins the arrays of the given keys in time. HDF5 holds them `transposed`.
    """
    keys: list[str] = []
    while (key := f"{prefix}trial/{len(keys)}") in variables:
        keys.append(key)
    dims = [variables[key].shape[:: -1 if transposed else 1] for key in keys]
    count = variables[f"{prefix}label"].size
    if any(len(own) != 2 or own[0] != count for own in dims):
        raise InputError(f"{path.name}: not every trial has a row for each of its {count} labels.")
    shapes = [Shape(count, n, int(not transposed), int(transposed), 2) for _, n in dims]
    own = {prefix + f: variables[prefix + f] for f in _OWN_FIELDS if prefix + f in variables}
    source = from_variables(
        path,
        own | {keys[0]: variables[keys[0]]},
        replace(hints, variable=keys[0], layout=LAYOUTS[transposed]),
        lambda *_: samples(keys, shapes),
    )
    if len(keys) > 1:
        sfreq, lengths = source.channels[0].sfreq, [n for _, n in dims]
        onsets = _onsets(variables, prefix, lengths, sfreq, transposed)
        breaks = zip(accumulate(lengths, initial=0), onsets, strict=False)
        source.stretches = stretches_from(breaks, sum(lengths), sfreq)
    return source


def _onsets(
    variables: Mapping[str, FileVariable], prefix: str, lengths: list[int], sfreq: float, turn: bool
) -> list[float]:
    """Seconds from the first trial, by `sampleinfo` or else `time`. Overlaps count as 0."""
    spans = variables.get(f"{prefix}sampleinfo")
    if spans and spans.size == 2 * len(lengths):
        table = np.asarray(spans.load()[...], float)
        firsts, lasts = (table if turn else table.T).reshape(2, -1)
        # After resampling, it may still count the old samples.
        if (lasts - firsts + 1 == lengths).all():
            return ((firsts - firsts[0]) / sfreq).tolist()
    times = [variables.get(f"{prefix}time/{number}") for number in range(len(lengths))]
    starts = [float(np.ravel(own.load()[...])[0]) if own else 0.0 for own in times]
    return [start - starts[0] for start in starts]
