"""The commands `info` and `convert`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gpukit.cli.options import AsJson, Paths, with_options
from gpukit.cli.stopping import advise
from gpukit.engine.common import READING
from gpukit.errors import GO_ON
from gpukit.progress import warn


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
    for warning in recording.warnings:
        warn(warning)


@with_options(READING)
def convert(
    paths: Paths,
    out: Annotated[Path, typer.Option(metavar="OUT.zarr", help="The store to write.")],
    **reading: Any,
) -> None:
    """Write a recording as one zarr store, in microvolts, that xarray opens.

    If it is stopped, the same command goes on from where it was.

    \b
    Example:
      gpukit convert night/*.edf --out night.zarr
    """
    advise(GO_ON)
    from gpukit.methods.convert import write_recording
    from gpukit.recording import read

    write_recording(read(paths, **reading), out)
    print(out)
