"""The commands of the main job: `run`, `plan`, `features`, `report`, `simulate` and `demo`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gpukit.cli.options import AsJson, Joined, Paths, Report, Runs, one_folder, with_options
from gpukit.cli.stopping import advise
from gpukit.cohort.settings import PLANNED
from gpukit.engine.common import READING, Resources
from gpukit.engine.options import CONFIG, ask
from gpukit.errors import GO_ON, InputError
from gpukit.methods.statemap.settings import EARLIER, OPTIONS, Settings


@with_options(OPTIONS)
def run(
    paths: Paths,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="The run's folder or URL.")] = None,
    report: Report = True,
    **options: Any,
) -> None:
    """Map the states of a recording, and write a report.

    If it is stopped, the same command goes on from where it was.

    \b
    Example:
      gpukit run day1/*.edf --out day1-map
      gpukit run day2/*.edf --out day2-map --map day1-map
    """
    advise(GO_ON)
    from gpukit import api

    if out is None and "out" not in ask(OPTIONS, options):
        raise InputError("Say where the results go, with --out DIR.")
    result = api.run(paths, out, report=report, **options)
    print(f"{result.path}/report.html" if report else result.path)


@with_options(
    {name: one for name, one in OPTIONS.items() if name not in ("reuse", "scheduler")}, PLANNED
)
def plan(
    paths: Paths,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Where the run will go.")] = None,
    as_json: AsJson = False,
    cohort: Annotated[
        bool | None,
        typer.Option(
            help="Plan a run for each participant in INPUT. Default: if it holds several sub-*.",
            show_default=False,
        ),
    ] = None,
    **options: Any,
) -> None:
    """Estimate the time, memory and disk that a run or a cohort will need. Nothing is written.

    \b
    Example:
      gpukit plan day1/*.edf --memory 4GB
    """
    from dataclasses import asdict

    from gpukit import api

    found = api.plan(paths, out=out, cohort=cohort, **options)
    print(json.dumps(asdict(found), indent=2) if as_json else found)


@with_options(
    Settings.declared("preset", "rate", "freqs", "line_freq"),
    {"map": EARLIER["map"]},
    Resources.declared(),
    CONFIG,
    READING,
)
def features(
    paths: Paths,
    out: Annotated[str, typer.Option(metavar="OUT.zarr", help="The store to write.")],
    **options: Any,
) -> None:
    """Store the wavelet amplitudes of a recording, for studies of your own.

    They are large at the full rate, so give --rate.

    \b
    Example:
      gpukit features day1/*.edf --out day1-features.zarr --rate 10
    """
    advise(GO_ON)
    from gpukit import api

    api.features(paths, out, **options)
    print(out)


def report(folder: Runs, out: Joined = None) -> None:
    """Write a finished run's report again. The recording is not needed.

    \b
    Example:
      gpukit report day1-map
      gpukit report day1-map day2-map day3-map --out stay
    """
    from gpukit import api

    print(api.open(one_folder(folder, out)).report())


def simulate(
    out: Annotated[Path, typer.Argument(metavar="OUT.zarr", help="The store to write.")],
    hours: Annotated[float, typer.Option(metavar="H", help="Length.")] = 0.1,
    channels: Annotated[int, typer.Option(metavar="N", help="Channels.")] = 104,
    sfreq: Annotated[float, typer.Option(metavar="HZ", help="Sampling rate.")] = 500.0,
    seed: Annotated[int, typer.Option(metavar="N", help="The noise and the order of states.")] = 0,
    subject: Annotated[int, typer.Option(metavar="N", help="The states themselves.")] = 0,
    stay: Annotated[
        bool, typer.Option("--stay", help="Write a hospital stay into the folder OUT instead.")
    ] = False,
) -> None:
    """Write an ECoG-like recording with eight planted states.

    The variable `state` holds each sample's state. Seeds of one subject share their states.
    A stay is three nights of EDF files, with sleep, seizures, failing contacts and a diary.

    \b
    Example:
      gpukit simulate hour.zarr --hours 1 --channels 64
      gpukit simulate patient --stay
    """
    if stay:
        from gpukit.stay import Stay

        if (hours, channels, sfreq, seed) != (0.1, 104, 500, 0):
            raise InputError(
                "A stay has its own length, contacts and rate. Only --subject varies it."
            )
        Stay(subject).write(out)
    else:
        advise(GO_ON)
        from gpukit.simulate import Planted

        Planted(hours * 3600, channels, sfreq, subject=subject, seed=seed).write(out)
    print(out)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder.")] = Path("gpukit-demo"),
) -> None:
    """Simulate a short hospital stay, find its states, and print the report's path.

    \b
    Example:
      gpukit demo --out try-gpukit
    """
    advise("Run the same command again to go on.")
    from gpukit.api.demo import demo

    print(f"{demo(out).path}/report.html")
