"""Finding the signal, its rate and its names among the variables of a MAT, HDF5 or zarr file."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.recording.decoding import decode_text
from gpukit.recording.formats.arrays import LAYOUTS, Shape, orient, plain_channels
from gpukit.recording.formats.timestamps import from_time_column
from gpukit.recording.names import listing
from gpukit.recording.source import (
    MAX_CHANNELS,
    Hints,
    InputFile,
    NoRecording,
    Samples,
    rate_of,
    unbroken,
)

_SIGNAL = r"data|signals?|i?eeg|ecog|seeg|lfp|traces|trial|recording"
_RATE = r"(fs|sfreq|srate|sr|fsample|rate|samp(le|ling)?(rate|freq|frequency))(hz)?"
_NAMES = r"(ch|chan|channel|electrode)?(names?|labels?)|channels?|chans|electrodes"
_UNITS = r"units?"
_LENGTHS = ("m", "dm", "cm", "mm")
_TIMES = r"t|times?|timestamps?"
# Anything shorter is taken for a table of coordinates or settings, unless the file has a rate.
_MIN_SAMPLES = 128


@dataclass(frozen=True)
class FileVariable:
    """An array or attribute. `load` gives something that slices like a NumPy array."""

    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    load: Callable[[], Any]
    dims: tuple[str, ...] = field(default=())

    @classmethod
    def of(cls, value: object) -> "FileVariable":
        """A value that is in memory already."""
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        return cls(array.shape, array.dtype, lambda: array)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "iuf"


def _word(key: str) -> str:
    """The last name of a path such as ``data/trial/0``, without case or separators."""
    names = [name for name in key.split("/") if not name.isdigit()]
    return re.sub(r"[\W_]", "", (names or [key])[-1].casefold())


def _near(variables: Mapping[str, FileVariable], key: str, pattern: str) -> list[FileVariable]:
    """Variables with a matching name, those nearest to `key` first; none of another array's."""

    def owner(other: str) -> str:
        return re.sub(r"(^|/)[^/]*(/\d+)*$", "", other)

    def shared(other: str) -> int:
        return sum(other.startswith(key[: at + 1]) for at, c in enumerate(f"{key}/") if c == "/")

    found = [
        other
        for other in variables
        if other != key
        and re.fullmatch(pattern, _word(other))
        and (owner(other) == key or owner(other) not in variables)
    ]
    found.sort(key=lambda other: (-shared(other), owner(other).count("/") + bool(owner(other))))
    return [variables[other] for other in found]


def _number(variables: list[FileVariable]) -> float | None:
    for variable in variables:
        if variable.size == 1:
            try:
                return float(np.asarray(variable.load()[...]).item())
            except (TypeError, ValueError):
                continue
    return None


def _texts(variables: list[FileVariable], counts: tuple[int, ...]) -> list[str] | None:
    for variable in variables:
        if variable.dtype.kind in "OSUT" and variable.size in counts:
            if variable.size > MAX_CHANNELS:
                continue
            values = np.asarray(variable.load()[...]).ravel().tolist()
            if all(isinstance(value, str | bytes) for value in values):
                return [decode_text(v) if isinstance(v, bytes) else v for v in values]
    return None


def choose_signal(variables: Mapping[str, FileVariable], name: str, wanted: str | None) -> str:
    """The key of the variable that holds the recording."""
    arrays = {key: v for key, v in variables.items() if v.numeric and v.size > 1}
    if wanted is not None:
        path = wanted.strip("/").replace(".", "/")
        for rule in (f"{re.escape(wanted)}|{re.escape(path)}", f"(.*/)?{re.escape(path)}(/0)?"):
            if len(hits := [key for key in arrays if re.fullmatch(rule, key)]) == 1:
                return hits[0]
        raise InputError(
            f"{name} has no one array {wanted!r}, which --variable names. "
            f"It has {listing(list(arrays)) or 'none'}."
        )
    rated = any(re.fullmatch(_RATE, _word(key)) for key in variables)
    long = {
        key: sum(n > 1 for n in v.shape)
        for key, v in arrays.items()
        if (rated or max(v.shape) >= _MIN_SAMPLES) and not re.fullmatch(_TIMES, _word(key))
    }
    largest = max((arrays[key].size for key in long), default=0)
    large = [key for key in long if 10 * arrays[key].size > largest]
    found = [key for key in large if long[key] == 2] or [key for key in large if long[key] == 1]
    if not found:
        raise NoRecording(
            f"{name} holds no recording: none of its variables is a long matrix of channels by "
            "samples. If one is meant to be, name it with --variable."
        )
    found = [key for key in found if re.fullmatch(_SIGNAL, _word(key))] or found
    if len(found) > 1:
        shapes = [f"{key} {arrays[key].shape}" for key in found]
        raise NoRecording(
            f"{name} holds no recording that stands out: it has {listing(shapes, 5)}. "
            "If one of them is the signal, name it with --variable."
        )
    return found[0]


def from_variables(
    path: Path,
    variables: Mapping[str, FileVariable],
    hints: Hints,
    samples: Callable[[str, Shape], Samples],
) -> InputFile:
    """Describe the recording among a file's variables, whose keys are paths like ``eeg/data``."""
    key = choose_signal(variables, path.name, hints.variable)
    signal = variables[key]
    names = _texts(_near(variables, key, _NAMES), signal.shape)
    layout = hints.layout
    timed = [bool(re.fullmatch(f"{_TIMES}|samples?", dim)) for dim in signal.dims]
    if len(timed) == 2 and sum(timed) == 1:
        layout = LAYOUTS[timed[0]]
    stated = _number(_near(variables, key, _RATE))
    square = len(signal.shape) == 2 and signal.shape[0] == signal.shape[1]
    if square and not (stated or hints.variable or layout or names):
        raise NoRecording(
            f"{path.name} holds no recording: its largest matrix, {key}, is square. If that is "
            "the signal, say which axis is time with --layout."
        )
    shape = orient(signal.shape, signal.dtype, path.name, layout, len(names or []) or None)
    stretches = None
    clocks = [v for v in _near(variables, key, _TIMES) if v.numeric and v.size == shape.n_samples]
    if clocks:
        times = np.ravel(clocks[0].load()[...])
        known = hints.sfreq if stated is None else stated
        try:
            found, parts = from_time_column(times, None, known, path.name)
        except InputError:
            if known is None:
                raise
        else:
            if stated in (None, found):
                stated, stretches = found, parts
    sfreq = rate_of(stated, hints, path.name)
    gain, offset = (
        _number([variables[own]] if (own := f"{key}/{word}") in variables else [])
        for word in ("scale_factor", "add_offset")
    )
    # A unit of length belongs to the positions of the sensors.
    stated_units = (_texts([v], (1, shape.n_channels)) for v in _near(variables, key, _UNITS))
    units = next((own for own in stated_units if own and own[0] not in _LENGTHS), [""])
    return InputFile(
        path,
        plain_channels(shape.n_channels, sfreq, names, units, gain or 1.0, offset or 0.0),
        stretches or unbroken(shape.n_samples, sfreq),
        samples(key, shape),
    )
