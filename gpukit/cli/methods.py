"""What the commands of the methods besides the state map have in common."""

from typing import Annotated, Any

import typer

import gpukit


def option(placeholder: str, text: str) -> Any:
    return typer.Option(metavar=placeholder, help=text, show_default=False)


Pair = tuple[float, float] | None
Out = Annotated[str, option("DIR", "The result's folder or URL.")]
Report = Annotated[bool, typer.Option(help="Write report.html.")]


def start(function: str, arguments: dict[str, Any]) -> None:
    """Call ``gpukit.<function>`` with those of a command's `arguments` that were given."""
    flags = dict(arguments)
    inputs, options = flags.pop("inputs"), flags.pop("options")
    given = {name: value for name, value in (flags | options).items() if value is not None}
    result = getattr(gpukit, function)(inputs.paths, **inputs.options, **given)
    print(f"{result.path}/report.html" if given["report"] else result.path)
