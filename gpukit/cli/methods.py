"""The commands of the methods besides the state map, made from what each declares."""

from typing import Annotated

import typer

from gpukit.cli.options import Command, Paths, Report, with_options
from gpukit.cli.stopping import advise
from gpukit.errors import GO_ON
from gpukit.methods import declared

Out = Annotated[str, typer.Option(metavar="DIR", help="The result's folder or URL.")]


def command_of(name: str) -> Command:
    method = declared(name)

    @with_options(method.options)
    def command(paths: Paths, out: Out, report: Report = True, **options: object) -> None:
        advise(GO_ON)
        from gpukit.api.analysis import analyse
        from gpukit.engine.options import ask

        result = analyse(name, paths, out, report, True, ask(method.options, options))
        print(f"{result.path}/report.html" if report else result.path)

    examples = "".join(f"\n  {example}" for example in method.examples)
    command.__doc__ = (
        f"{method.purpose}\n\nIf it is stopped, the same command goes on from where it was."
        f"\n\n\b\nExample:{examples}"
    )
    return command
