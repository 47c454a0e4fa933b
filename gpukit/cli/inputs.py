"""The options of every command that reads a recording, and the commands `info` and `convert`."""

import functools
import inspect
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gpukit.recording import Recording

_NAMES = "Separate names by commas; 'A*' is a pattern."
# Keyword of `gpukit.read`: type, placeholder, help.
_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "sfreq": (float, "HZ", "Sampling rate, for files that state none."),
    "channels": (list[str], "NAMES", f"Keep just these, whatever they carry. {_NAMES}"),
    "exclude": (list[str], "NAMES", f"Leave these channels out. {_NAMES}"),
    "reference": (str, "average|bipolar|none", "Re-reference the channels."),
    "start": (float, "SECONDS", "Skip what comes before this time."),
    "stop": (float, "SECONDS", "Skip what comes after this time."),
    "electrodes": (Path, "TABLE", "Contacts' names with x, y, z or anatomy."),
    "events": (list[Path], "FILE", "A table of events, or a hypnogram. May be repeated."),
    "variable": (str, "NAME", "Which array of a MAT, HDF5, NWB, npz or zarr file is the signal."),
    "layout": (str, "channels-first|samples-first", "Which way round a bare matrix lies."),
    "anonymize": (bool, None, "Drop dates, file names and free-text annotations."),
}


@dataclass(frozen=True)
class Inputs:
    """The files named on the command line, and those keywords of `gpukit.read` that were given."""

    paths: list[str]
    options: dict[str, Any]

    def read(self) -> "Recording":
        """Open the recording."""
        from gpukit.recording import read

        return read(self.paths, **self.options)


def reads_recording(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command INPUT... and the input options, gathered in its first argument as `Inputs`."""
    named = inspect.Parameter.KEYWORD_ONLY
    files = typer.Argument(metavar="INPUT...", help="Files, folders or patterns.")
    parameters = [inspect.Parameter("paths", named, annotation=Annotated[list[str], files])]
    own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]
    parameters += [parameter.replace(kind=named) for parameter in own]
    for name, (kind, placeholder, text) in _OPTIONS.items():
        option = typer.Option(f"--{name}", metavar=placeholder, help=text)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(inspect.Parameter(name, named, default=None, annotation=annotation))

    @functools.wraps(command)
    def wrapper(paths: list[str], **values: Any) -> None:
        given = {name: value for name in _OPTIONS if (value := values.pop(name)) is not None}
        command(Inputs(paths, given), **values)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _warn(recording: "Recording") -> None:
    for warning in recording.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


@reads_recording
def info(
    inputs: Inputs,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Say what a recording holds, and which channels are left out and why.

    \b
    Example:
      gpukit info night/
    """
    from gpukit.recording.describe import as_dict, as_text

    recording = inputs.read()
    text = json.dumps(as_dict(recording), indent=2) if as_json else as_text(recording)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
    _warn(recording)


@reads_recording
def convert(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(metavar="OUT.zarr", help="The store to write.")],
) -> None:
    """Write a recording as one zarr store, in microvolts, that xarray opens.

    \b
    Example:
      gpukit convert night/*.edf --out night.zarr
    """
    from gpukit.progress import stage
    from gpukit.recording import write_recording

    recording = inputs.read()
    _warn(recording)
    with stage("Converting", recording.n_samples, unit="samples") as advance:
        write_recording(recording, out, advance)
    print(out)
