"""`gpukit cohort`."""

from typing import Annotated, Any

import typer

from gpukit.cli.options import Report, with_options
from gpukit.cli.stopping import advise
from gpukit.cohort.settings import COHORT_OPTIONS, LEVELS
from gpukit.errors import GO_ON, InputError


@with_options(COHORT_OPTIONS)
def cohort(
    root: Annotated[
        str,
        typer.Argument(
            metavar="ROOT", help="A BIDS data set, or a folder with one for each participant."
        ),
    ],
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[DIR [participant|group]]",
            help="As a BIDS App takes them: the results' folder, in place of --out; and whether to "
            "do only the runs, or only the cohort's page and tables.",
        ),
    ] = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="The cohort's folder or URL.")
    ] = None,
    report: Report = True,
    bids_label: Annotated[
        list[str] | None, typer.Option("--participant_label", hidden=True)
    ] = None,
    **options: Any,
) -> None:
    """Run every participant, and write one page and tidy tables for all.

    A failure stops no other participant, and ends the command with status 2. The same command
    resumes, and takes up new participants.

    \b
    Example:
      gpukit cohort study --out results --preset robust --shared-states --groups diagnosis
      gpukit cohort study results participant --participant-label 01 02
    """
    advise(GO_ON)
    from gpukit.api.cohorts import run_cohort
    from gpukit.progress import printable
    from gpukit.recording.names import listing

    rest, labels = list(words or []), [*options.pop("participant_label", []), *(bids_label or [])]
    if out is None and rest and not (labels and "config" in options):
        out = rest.pop(0)
    if levels := [word for word in rest if word in LEVELS]:
        rest.remove(levels[0])
        options["analysis_level"] = levels[0]
    if rest and not labels:
        raise InputError(
            f"A cohort has one ROOT, with a folder for each participant; got {rest[0]!r} too. "
            "To choose among them, use --participant-label."
        )
    found = run_cohort(
        root, out, report=report, participant_label=[*labels, *rest] or None, **options
    )
    print(f"{found.path}/report.html" if report and levels != ["participant"] else found.path)
    if failed := [*map(printable, found.failed)]:
        first = next(iter(found.failed.values()))
        raise InputError(f"{listing(failed)} failed. {f'{failed[0]}: ' * (len(failed) > 1)}{first}")


def name(
    folder: str, given: dict[object, str], from_events: bool, drop: list[str], undo: bool
) -> None:
    """`gpukit name` on a cohort's folder."""
    import numpy as np

    from gpukit.cohort.job import name_shared
    from gpukit.store.folder import Folder

    shared = name_shared(Folder(folder), given, from_events, drop, undo)
    naming, bands, said = shared.kept.naming, shared.model.bands, {}
    for label, (share, own) in zip(naming.labels, zip(*shared.by_name(), strict=True), strict=True):
        high, low = (
            f"{bands[n]:.2g} Hz (×{np.exp(own[n]):.2g})" for n in (own.argmax(), own.argmin())
        )
        said[label] = f"Most raised at {high}, and most lowered at {low}. " * (
            len(naming.labels) > 1
        )
        said[label] += f"It holds {share:.0%} of the time that the states were fitted to."
    for label in dict.fromkeys(naming.names):
        print(f"{','.join(map(str, naming.members(label)))}={label}: {said.get(label, 'Dropped.')}")
