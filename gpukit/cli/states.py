"""`gpukit name` and `gpukit states`."""

from typing import Annotated, Any

import typer

from gpukit.cli import cohorts
from gpukit.cli.options import with_options
from gpukit.engine.options import ask
from gpukit.errors import InputError
from gpukit.methods.statemap.settings import OF_THE_STATES, Settings

_Run = Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished run.")]
_OPTIONS = Settings.declared(*OF_THE_STATES)


def name(
    folder: _Run,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[STATE=NAME ...]",
            help="A state's number or its name so far, and its new name. States of one name count "
            "as one. STATE= takes a name away.",
        ),
    ] = None,
    from_events: Annotated[
        bool, typer.Option("--from-events", help="Take names from the events that agree well.")
    ] = False,
    drop: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Leave out the states of this name. May be repeated."),
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take back the last change.")] = False,
) -> None:
    """Name, merge or drop a run's states, or a cohort's shared ones, and list them.

    Names reach the report, the exports, and later runs on this map. Nothing is lost.

    \b
    Example:
      gpukit name night-map 1=wake 2=N2 4=N2 5=artefact --drop artefact
      gpukit name night-map --from-events
    """
    from gpukit.cohort.roll import is_cohort
    from gpukit.methods.statemap.states.naming import name_states
    from gpukit.progress import showing
    from gpukit.store.folder import Folder

    given = pairs(names or [])
    if is_cohort(Folder(folder)):
        return cohorts.name(folder, given, from_events, drop or [], undo)
    with showing(True):
        name_states(folder, given, from_events=from_events, drop=drop or (), undo=undo)
    _list(folder)


def pairs(arguments: list[str]) -> dict[object, str]:
    given: dict[object, str] = {}
    for argument in arguments:
        state, sign, new = argument.partition("=")
        if not sign:
            raise InputError(f"A name is given as STATE=NAME, such as 1=wake; got {argument!r}.")
        if given.setdefault(state, new) != new:
            raise InputError(f"State {state} cannot be both {given[state]!r} and {new!r}.")
    return given


@with_options(_OPTIONS)
def states(folder: _Run, **options: Any) -> None:
    """Find a run's states anew, in seconds and without the recording, and list them.

    A new state takes the name of the named states that it agrees with.

    \b
    Example:
      gpukit states night-map --states 4 --timescale 10
    """
    from gpukit.methods.statemap.states.naming import find_again
    from gpukit.progress import showing

    with showing(True):
        find_again(folder, dict(ask(_OPTIONS, options)))
    _list(folder)


def _list(folder: str) -> None:
    from gpukit.methods.statemap.states.describing import descriptions
    from gpukit.methods.statemap.states.stored import RunStates

    found = RunStates.required(folder)
    said = dict(zip(found.naming.labels, descriptions(found), strict=True))
    for name in dict.fromkeys(found.naming.names):
        numbers = ",".join(map(str, found.naming.members(name)))
        print(f"{numbers}={name}: {said.get(name, 'Dropped.')}")
