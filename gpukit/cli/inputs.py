"""The commands `info` and `convert`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpukit.cli.options import AsJson, Paths, with_options
from gpukit.engine.common import READING
from gpukit.progress import warn

if TYPE_CHECKING:
    from gpukit.recording import Recording


def _warn(recording: "Recording") -> None:
    for warning in recording.warnings:
        warn(warning)


@with_options(READING)
def info(paths: Paths, as_json: AsJson = False, **reading: Any) -> None:
    """Say what a recording holds, and which channels are left out and why.

    \b
    Example:
      gpukit info night/
    """
    from gpukit.recording import read
    from gpukit.recording.describe import as_dict, as_text

    recording = read(paths, **reading)
    print(json.dumps(as_dict(recording), indent=2) if as_json else as_text(recording))
    _warn(recording)


@with_options(READING)
def convert(
    paths: Paths,
    out: Annotated[Path, typer.Option(metavar="OUT.zarr", help="The store to write.")],
    **reading: Any,
) -> None:
    """Write a recording as one zarr store, in microvolts, that xarray opens.

    \b
    Example:
      gpukit convert night/*.edf --out night.zarr
    """
    from gpukit.progress import stage
    from gpukit.recording import read, write_recording

    recording = read(paths, **reading)
    _warn(recording)
    with stage("Converting", recording.n_samples, unit="samples") as advance:
        write_recording(recording, out, advance)
    print(out)
