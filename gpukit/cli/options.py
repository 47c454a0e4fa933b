"""Flags from the options' declarations."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated

import typer

from gpukit.engine.options import Option, flag

Command = Callable[..., None]
Paths = Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders or patterns.")]
Report = Annotated[bool, typer.Option(help="Write report.html.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Runs = Annotated[
    list[str],
    typer.Argument(metavar="DIR...", help="A finished run. Several on one map are one timeline."),
]
Joined = Annotated[
    str | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Where that timeline is kept. Default: timeline/ in the earliest run's folder.",
    ),
]


def one_folder(folders: list[str], out: str | None = None) -> str:
    """The folder that a command given `Runs` works on."""
    if len(folders) == 1 and out is None:
        return folders[0]
    from gpukit import api
    from gpukit.progress import showing

    with showing(True):
        return str(api.open(folders, out).path)


def with_options(*groups: Mapping[str, Option]) -> Callable[[Command], Command]:
    """Give a command these options as its ``**options``, which hold only those that were given."""
    declared = {name: one for group in groups for name, one in group.items() if one.is_flag}

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        for name, one in declared.items():
            spelling = flag(name) + f"/{flag(f'no_{name}')}" * (one.default is True)
            shown = typer.Option(
                spelling, metavar=one.placeholder or None, help=one.described(), show_default=False
            )
            annotation = Annotated[one.kind.typed | None, shown]  # type: ignore[name-defined]
            named = inspect.Parameter.KEYWORD_ONLY
            own.append(inspect.Parameter(name, named, default=None, annotation=annotation))

        @functools.wraps(command)
        def wrapper(**values: object) -> None:
            command(**{n: v for n, v in values.items() if v is not None or n not in declared})

        wrapper.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
        return wrapper

    return decorate
