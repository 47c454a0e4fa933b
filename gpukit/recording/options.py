"""The user's choices about how a recording is read, checked once."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.formats.arrays import LAYOUTS
from gpukit.recording.montage import REFERENCES
from gpukit.recording.selection import Names
from gpukit.recording.source import Hints, check_rate

File = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read`, which describes them."""

    sfreq: float | None = None
    channels: Names = None
    exclude: Names = None
    reference: str | None = None
    start: float | None = None
    stop: float | None = None
    electrodes: File | None = None
    events: File | Iterable[File] | None = None
    variable: str | None = None
    layout: str | None = None
    anonymize: bool = False
    # Not a keyword of `read`: channels whose names do not rule them out.
    _spared: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for name in ("sfreq", "start", "stop"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Real) and 0 <= float(value) <= math.inf
            ):
                raise InputError(f"--{name} must be a number that is not negative; got {value!r}.")
        if self.sfreq is not None:
            check_rate(self.sfreq, "--sfreq")
        if self.stop is not None and self.stop <= (self.start or 0):
            raise InputError(
                f"--stop ({self.stop:g} s) must be after --start ({self.start or 0:g} s)."
            )
        for name, allowed in (("reference", (*REFERENCES, "none")), ("layout", LAYOUTS)):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"--{name} must be one of {', '.join(allowed)}; got {value!r}.")
        for name in ("channels", "exclude", "events"):
            value = getattr(self, name)
            if value is not None:
                many = isinstance(value, Iterable) and not isinstance(value, str)
                object.__setattr__(self, name, tuple(value) if many else (value,))

    @property
    def hints(self) -> Hints:
        return Hints(sfreq=self.sfreq, variable=self.variable, layout=self.layout)

    @property
    def event_files(self) -> list[Path]:
        return (
            [Path(file).expanduser() for file in self.events]
            if isinstance(self.events, tuple)
            else []
        )


OPTIONS = tuple(field.name for field in fields(ReadOptions) if not field.name.startswith("_"))
