"""`gpukit validate`."""

import json
import textwrap
from typing import Annotated, Any

import typer

from gpukit.cli.runs import with_options


def _option(kind: Any, placeholder: str, text: str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=placeholder, help=text)]


Surrogates: Any = _option(int, "N", "How many surrogates, 19 or more. Default: 39.")
Before: Any = _option(str, "LABEL", "Look for a state that comes before the events of this name.")
Window: Any = _option(tuple[float, float], "FROM TO", "Seconds before each. Default: 3600 10.")
Recovery: Any = _option(float, "SECONDS", "Time to leave out after each. Default: 3600.")
Against: Any = _option(str, "DIR", "Compare with this run, which lies on the same map.")


@with_options("seed", "backend", "device", "workers")
def validate(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished run.")],
    surrogates: Surrogates = None,
    before: Before = None,
    window: Window = None,
    recovery: Recovery = None,
    against: Against = None,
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

    if before is None and (window, recovery) != (None, None):
        raise InputError("--window and --recovery need --before LABEL, to say which events.")
    options |= {"surrogates": surrogates, "window": window, "recovery": recovery}
    given = {name: value for name, value in options.items() if value is not None}
    found = api.validate(folder, before=before, against=against, **given)
    if as_json:
        print(json.dumps(found))
    else:
        print(*(textwrap.fill(text, 100) for text in found["findings"]), sep="\n\n", end="\n\n")
        print(f"{folder.rstrip('/')}/report.html")
