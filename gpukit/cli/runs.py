"""The commands of the main job: `run`, `plan`, `features`, `report`, `simulate` and `demo`."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from gpukit.cli.inputs import Inputs, reads_recording
from gpukit.cli.stopping import advise

Command = Callable[..., None]

# Keyword of `gpukit.run`: type, placeholder, help.
_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "map": (str, "DIR", "Use the map of an earlier run, with its settings, and fit nothing."),
    "preset": (str, "published|robust", "Default: published. For lasting states, use robust."),
    "rate": (float, "HZ", "Frames a second. Default: every sample, up to 1,000; robust, 10."),
    "freqs": (
        tuple[float, float, int],
        "LOW HIGH N",
        "Bands in Hz. Default: 1, 250 or Nyquist, 25.",
    ),
    "line_freq": (float, "HZ", "Mains frequency to notch, or 0 for none. Default: detected."),
    "perplexity": (float, "P", "Effective neighbours of a frame. Default: 32."),
    "train_size": (int, "N", "Training frames. Default: 36,000, or 60 a second if that is less."),
    "embedding": (str, "tsne|umap", "How the map is laid out. Default: tsne."),
    "reserve": (list[str], "LABEL", "Give the events of this name training frames of their own."),
    "withhold": (list[str], "LABEL", "Keep the events of this name out of the fit."),
    "regions": (int, "N", "About how many regions to cut. Default: 60."),
    "sigma": (float, "S", "Width of the density's kernel in map units, in place of --regions."),
    "seed": (int, "N", "Seed of every random draw. Default: 0."),
    "exact": (bool, None, "Compare every frame with every training frame."),
    "chunk_seconds": (float, "SECONDS", "The unit of work and of resuming. Default: up to 60."),
    "reuse": (list[str], "DIR", "Copy from this earlier run the stages that would be the same."),
    "backend": (str, "auto|cpu|cuda|torch", "Where to compute. Default: auto."),
    "device": (int, "N", "Which GPU."),
    "workers": (int, "N", "Worker threads. Default: one for each core."),
    "memory": (str, "SIZE", "Memory to stay within, such as 4GB. Default: what is allowed."),
    "scheduler": (str, "ADDRESS", "Run on the workers of this dask scheduler."),
    "config": (Path, "FILE.toml", "Settings from a file. Flags win."),
}
_RESOURCES = ("backend", "device", "workers", "memory", "scheduler", "config")


def with_options(*names: str) -> Callable[[Command], Command]:
    """Give a command these options of `gpukit.run`, as its ``**options``: None unless given."""

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        for name in names:
            kind, placeholder, text = _OPTIONS[name]
            option = typer.Option(f"--{name.replace('_', '-')}", metavar=placeholder, help=text)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            named = inspect.Parameter.KEYWORD_ONLY
            own.append(inspect.Parameter(name, named, default=None, annotation=annotation))

        @functools.wraps(command)
        def wrapper(*arguments: Any, **options: Any) -> None:
            command(*arguments, **options)

        wrapper.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
        return wrapper

    return decorate


@reads_recording
@with_options(*_OPTIONS)
def run(
    inputs: Inputs,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="The run's folder or URL.")] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    **options: Any,
) -> None:
    """Map the states of a recording, and write a report.

    If it is stopped, the same command goes on from where it was.

    \b
    Example:
      gpukit run day1/*.edf --out day1-map
      gpukit run day2/*.edf --out day2-map --map day1-map
    """
    advise("The finished work is kept: run the same command again to go on.")
    from gpukit import InputError, api
    from gpukit.methods.statemap.settings import Options

    if Options.of(out=out, **options).out is None:
        raise InputError("Say where the results go, with --out DIR.")
    result = api.run(inputs.paths, out, report=report, **inputs.options, **options)
    print(f"{result.path}/report.html" if report else result.path)


@reads_recording
@with_options(*(name for name in _OPTIONS if name not in ("reuse", "scheduler")))
def plan(
    inputs: Inputs,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Where the run will go.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    **options: Any,
) -> None:
    """Estimate the time, memory and disk that a run will need. Nothing is written.

    \b
    Example:
      gpukit plan day1/*.edf --memory 4GB
    """
    from dataclasses import asdict

    from gpukit import api

    found = api.plan(inputs.paths, out=out, **inputs.options, **options)
    print(json.dumps(asdict(found), indent=2) if as_json else found)


@reads_recording
@with_options("preset", "rate", "freqs", "line_freq", "map", *_RESOURCES)
def features(
    inputs: Inputs,
    out: Annotated[str, typer.Option(metavar="OUT.zarr", help="The store to write.")],
    **options: Any,
) -> None:
    """Store the wavelet amplitudes of a recording, for studies of your own.

    They are large at the full rate, so give --rate.

    \b
    Example:
      gpukit features day1/*.edf --out day1-features.zarr --rate 10
    """
    advise("The finished work is kept: run the same command again to go on.")
    from gpukit import api

    api.features(inputs.paths, out, **inputs.options, **options)
    print(out)


def report(folder: Annotated[str, typer.Argument(metavar="DIR", help="A run's folder.")]) -> None:
    """Write a finished run's report again. The recording is not needed.

    \b
    Example:
      gpukit report day1-map
    """
    from gpukit import api

    print(api.open(folder).report())


def simulate(
    out: Annotated[Path, typer.Argument(metavar="OUT.zarr", help="The store to write.")],
    hours: Annotated[float, typer.Option(metavar="H", help="Length.")] = 0.1,
    channels: Annotated[int, typer.Option(metavar="N", help="Channels.")] = 104,
    sfreq: Annotated[float, typer.Option(metavar="HZ", help="Sampling rate.")] = 500.0,
    seed: Annotated[int, typer.Option(metavar="N", help="The noise and the order of states.")] = 0,
    subject: Annotated[int, typer.Option(metavar="N", help="The states themselves.")] = 0,
) -> None:
    """Write an ECoG-like recording with eight planted states.

    The variable `state` holds each sample's state. Seeds of one subject share their states.

    \b
    Example:
      gpukit simulate hour.zarr --hours 1 --channels 64
    """
    from gpukit.simulate import Planted

    Planted(hours * 3600, channels, sfreq, subject=subject, seed=seed).write(out)
    print(out)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder.")] = Path("gpukit-demo"),
) -> None:
    """Simulate a short recording, map its states, and print the report's path.

    \b
    Example:
      gpukit demo --out try-gpukit
    """
    advise("Run the same command again to go on.")
    from gpukit.api.demo import demo

    print(f"{demo(out).path}/report.html")
