"""`gpukit validate`."""

import json
import textwrap
from typing import Annotated, Any

import typer

from gpukit.cli.options import Joined, Runs, one_folder, with_options
from gpukit.methods.statemap.settings import VALIDATION_OPTIONS


@with_options(VALIDATION_OPTIONS)
def validate(
    folder: Runs,
    out: Joined = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print validation.json.")] = False,
    **options: Any,
) -> None:
    """Test whether a run's states and time scales are real, and say so in its report.

    The recording is not needed. Events are those that the run was given.

    \b
    Example:
      gpukit validate day1-map
      gpukit validate week-map --before seizure
      gpukit validate day2-map --against day1-map
    """
    from gpukit import InputError, api

    if "before" not in options and options.keys() & {"window", "recovery", "match_state"}:
        raise InputError(
            "--window, --recovery and --match-state need --before LABEL, to say which events."
        )
    found = api.validate(run := one_folder(folder, out), **options)
    if as_json:
        print(json.dumps(found))
    else:
        print(*(textwrap.fill(text, 100) for text in found["findings"]), sep="\n\n", end="\n\n")
        print(f"{run.rstrip('/')}/report.html")
