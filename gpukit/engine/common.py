"""The options that several commands share, and what a method declares of itself."""

from dataclasses import dataclass
from typing import Any

from gpukit.engine.kinds import SWITCH, TEXT, TEXTS, Kind, Number, OneOf, Size, whole
from gpukit.engine.options import CONFIG, Asked, Option, Options, option

_NAMES = "Separate names by commas; 'A*' is a pattern."
_NUMBER = Kind(float)

#: The keywords of `gpukit.read`, which checks them.
READING = {
    name: Option(None, *declaration)
    for name, declaration in {
        "sfreq": (_NUMBER, "HZ", "Sampling rate, for files that state none."),
        "channels": (TEXTS, "NAMES", f"Keep just these, whatever they carry. {_NAMES}"),
        "exclude": (TEXTS, "NAMES", f"Leave these channels out. {_NAMES}"),
        "reference": (TEXT, "average|bipolar|none", "Re-reference the channels."),
        "start": (_NUMBER, "SECONDS", "Skip what comes before this time."),
        "stop": (_NUMBER, "SECONDS", "Skip what comes after this time."),
        "electrodes": (TEXT, "TABLE", "Contacts' names with x, y, z or anatomy."),
        "events": (TEXTS, "FILE", "A table of events, or a hypnogram. May be repeated."),
        "variable": (TEXT, "NAME", "The signal's array in a MAT, HDF5, NWB, npz or zarr file."),
        "layout": (TEXT, "channels-first|samples-first", "Which way round a bare matrix lies."),
        "anonymize": (SWITCH, "", "Drop dates, file names and free-text annotations."),
    }.items()
}


def reading_of(asked: Asked) -> dict[str, Any]:
    """Those of `asked` that are for `gpukit.read`."""
    return {name: value for name, value in asked.items() if name in READING}


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """Where work is done. None of it changes a result, beyond a back end's rounding."""

    backend: str = option(
        "auto", OneOf("auto", "cpu", "cuda", "torch"), "auto|cpu|cuda|torch", "Where to compute."
    )
    device: int | None = option(None, whole(0, 1023), "N", "Which GPU.")
    workers: int | None = option(None, whole(1, 4096), "N", "Worker threads.", "one for each core")
    memory: int | None = option(None, Size(), "SIZE", "Memory to stay within.", "what is allowed")
    scheduler: object = option(
        None, TEXT, "ADDRESS", "Run on the workers of this dask scheduler, or of a dask Client."
    )


@dataclass(frozen=True, kw_only=True)
class Seeded(Options):
    seed: int = option(0, whole(0, 1e38), "N", "Seed of every random draw.")


@dataclass(frozen=True, kw_only=True)
class Notched(Options):
    line_freq: float | None = option(
        None, Number(0, 100_000), "HZ", "Mains frequency to notch, or 0 for none.", "detected"
    )


@dataclass(frozen=True)
class Method:
    """A method, as its module `settings` declares it under the name `METHOD`.

    Beside that module, `work` has ``prepare(recording, settings, reading)``, which checks the input
    and returns a `Prepared`, and `page` has ``page(dataset, run)``.
    """

    settings: type[Options]
    #: For ``--help``: a sentence, and some commands.
    purpose: str
    examples: tuple[str, ...]
    #: Whether a GPU can do any of its work.
    uses_device: bool = True

    @property
    def options(self) -> dict[str, Option]:
        only = () if self.uses_device else ("workers", "memory", "scheduler")
        return self.settings.declared() | Resources.declared(*only) | CONFIG | READING
