"""The commands `network` and `decode`."""

from typing import Annotated, Any

import typer

from gpukit.cli.inputs import Inputs, reads_recording
from gpukit.cli.methods import Out, Pair, Report, option, start
from gpukit.cli.runs import with_options

Band = Annotated[Pair, option("LOW HIGH", "In Hz. Default: 70 120, or 8 30 past Nyquist.")]
Window = Annotated[float | None, option("SECONDS", "Default: 0.128, or 4 / the band's width.")]
Step = Annotated[float | None, option("SECONDS", "Between windows. Default: 0.016.")]


@reads_recording
@with_options("line_freq", "seed", "workers")
def network(
    inputs: Inputs,
    out: Out,
    event: Annotated[
        list[str] | None, option("NAME", "Cut trials around these. Repeat it for each condition.")
    ] = None,
    span: Annotated[Pair, option("START STOP", "Seconds from the event. Default: -0.5 2.")] = None,
    align: Annotated[str | None, option("NAME", "Take the span about this later event.")] = None,
    baseline: Annotated[
        Pair,
        option(
            "START STOP",
            "Seconds from the event, by default 1.5 s before it; without --event, seconds of the "
            "recording, by default all.",
        ),
    ] = None,
    band: Band = None,
    window: Window = None,
    step: Step = None,
    ridge: Annotated[float | None, option("PENALTY", "Default: 0.1.")] = None,
    intercept: Annotated[bool, typer.Option(help="Fit a constant. The thesis does not.")] = True,
    causal: Annotated[bool, typer.Option("--causal", help="Use no later step.")] = False,
    centrality: Annotated[
        str | None,
        option("NAME", "pagerank (default), degree, eigenvector, katz, closeness, betweenness."),
    ] = None,
    direction: Annotated[
        str | None, option("out|in", "Rank drivers (default) or receivers.")
    ] = None,
    entropy: Annotated[str | None, option("histogram|vector", "Default: histogram.")] = None,
    permutations: Annotated[int | None, option("N", "Shuffles of trials. Default: 5,000.")] = None,
    causality_channels: Annotated[
        list[str] | None, option("NAMES", "For causality. Default: the six that change most.")
    ] = None,
    run: Annotated[
        str | None, option("DIR", "A state map of these files: give each region's network.")
    ] = None,
    states: Annotated[str | None, option("auto|N", "Also find task states.")] = None,
    repeats: Annotated[int | None, option("N", "Splits for --states auto. Default: 50.")] = None,
    match: Annotated[str | None, option("DIR", "Pair the states with this result's.")] = None,
    spikes: Annotated[
        bool, typer.Option("--spikes", help="Group the units of one NWB file instead.")
    ] = False,
    report: Report = True,
    **options: Any,
) -> None:
    """Find which channels drive the others, moment by moment.

    \b
    Example:
      gpukit network day1/*.edf --out day1-network --run day1-map
      gpukit network task.edf --out task-network --event left --event right --states auto
    """
    start("network", locals())


@reads_recording
@with_options("line_freq", "seed", "workers")
def decode(
    inputs: Inputs,
    out: Out,
    event: Annotated[
        list[str] | None, option("NAME", "A class. Repeat it; commas pool several events.")
    ] = None,
    target: Annotated[
        str | None, option("CHANNEL|TABLE", "A channel to follow, or a table with a time column.")
    ] = None,
    span: Annotated[
        Pair, option("START STOP", "Seconds from the event. Default: 0.5 to its end, or 0 1.")
    ] = None,
    baseline: Annotated[
        Pair, option("START STOP", "For choosing channels. Default: 1.5 s before the event.")
    ] = None,
    band: Band = None,
    window: Window = None,
    step: Step = None,
    select: Annotated[str | None, option("t-test|threshold", "Default: t-test.")] = None,
    control_channels: Annotated[
        list[str] | None, option("NAMES", "For the mu-band rule. Default: C3,C4.")
    ] = None,
    permutations: Annotated[int | None, option("N", "Shuffles of labels. Default: 199.")] = None,
    shuffle: Annotated[
        bool,
        typer.Option("--shuffle", help="As a control, shuffle the labels or shift the target."),
    ] = False,
    report: Report = True,
    **options: Any,
) -> None:
    """Decode classes of events, or a continuous target, from band power.

    \b
    Example:
      gpukit decode task.edf --out task-classes --event left --event right --band 8 30
      gpukit decode grip.vhdr --out grip-force --target FORCE
    """
    start("decode", locals())
