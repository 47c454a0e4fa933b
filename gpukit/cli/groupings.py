"""The commands `curves` and `microstates`."""

from typing import Annotated, Any

import typer

from gpukit.cli.inputs import Inputs, reads_recording
from gpukit.cli.methods import Out, Pair, Report, option, start
from gpukit.cli.runs import with_options

_SHARED = ("seed", "backend", "device", "workers")


def _switch(name: str, text: str) -> Any:
    return typer.Option(f"--{name}", help=text)


@reads_recording
@with_options(*_SHARED)
def curves(
    inputs: Inputs,
    out: Out,
    window: Annotated[float | None, option("SECONDS", "A window's length. Default: 0.256.")] = None,
    step: Annotated[float | None, option("SECONDS", "Default: half a window.")] = None,
    smoothing: Annotated[float | None, option("LAMBDA", "Of the splines. Default: 0.01.")] = None,
    derivative: Annotated[bool, _switch("derivative", "Compare the curves' slopes.")] = False,
    zscore: Annotated[bool, _switch("zscore", "Ignore each curve's mean and size.")] = False,
    max_delay: Annotated[
        float | None, option("SECONDS", "Tolerate delays up to this, such as 0.015.")
    ] = None,
    mirror: Annotated[bool, _switch("mirror", "Tolerate a change of sign.")] = False,
    linkage: Annotated[
        str | None,
        option("ward|average|complete", "For channels. Default: ward; with a tolerance, average."),
    ] = None,
    spearman: Annotated[bool, _switch("spearman", "Compare windows by ranks.")] = False,
    channel_clusters: Annotated[
        int | None, option("K", "Clusters of channels in a window. Default: by G3.")
    ] = None,
    states: Annotated[int | None, option("K", "Clusters of windows. Default: by G3.")] = None,
    sample: Annotated[int | None, option("N", "Windows in the tree. Default: 2,000.")] = None,
    run: Annotated[
        str | None, option("DIR", "A state map of these inputs: cluster each region's channels.")
    ] = None,
    report: Report = True,
    **options: Any,
) -> None:
    """Find which channels move together in each window, and states of such groupings.

    \b
    Example:
      gpukit curves night/*.edf --out night-curves
      gpukit curves night/*.edf --out night-delays --zscore --max-delay 0.015 --mirror
    """
    start("cluster_curves", locals())


@reads_recording
@with_options(*_SHARED)
def microstates(
    inputs: Inputs,
    out: Out,
    event: Annotated[
        list[str] | None, option("NAME", "The event that starts a trial. Repeat it to pool.")
    ] = None,
    band: Annotated[Pair, option("LOW HIGH", "In Hz. Default: 30 45.")] = None,
    group: Annotated[bool, _switch("group", "Each INPUT is one subject.")] = False,
    mode: Annotated[str | None, option("hilbert|morlet", "The phases. Default: hilbert.")] = None,
    window: Annotated[Pair, option("START STOP", "Seconds to analyse. Default: 0 0.62.")] = None,
    baseline: Annotated[Pair, option("START STOP", "In seconds. Default: -0.2 0.")] = None,
    keep: Annotated[float | None, option("SHARE", "Of a graph's edges. Default: 0.1.")] = None,
    states: Annotated[int | None, option("K", "Default: 3 to 12, by held-out trials.")] = None,
    restarts: Annotated[int | None, option("N", "Of k-means. Default: 500.")] = None,
    controls: Annotated[int | None, option("N", "Draws of random onsets. Default: 39.")] = None,
    report: Report = True,
    **options: Any,
) -> None:
    """Find the networks of phase locking that follow an event in turn, and test them.

    \b
    Example:
      gpukit microstates task.edf --event picture --band 30 45 --out task-states
      gpukit microstates sub-01 sub-02 sub-03 --group --event picture --band 4 8 --out group
    """
    start("microstates", locals())
