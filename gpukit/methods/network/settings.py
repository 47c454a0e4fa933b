"""The options of `gpukit network`."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpukit.engine.common import Method, Notched, Seeded
from gpukit.engine.kinds import (
    SECONDS,
    SPAN,
    SWITCH,
    TEXT,
    TEXTS,
    AutoOr,
    Ends,
    Number,
    OneOf,
    whole,
)
from gpukit.engine.options import option

Names = str | Sequence[str] | None
Pair = tuple[float, float] | None
PERMUTATIONS = whole(1, 10**6)
_CENTRALITIES = OneOf("pagerank", "degree", "eigenvector", "katz", "closeness", "betweenness")


@dataclass(frozen=True, kw_only=True)
class PowerSettings(Seeded, Notched):
    """The band power on which `network` and `decode` both work."""

    band: Pair = option(
        None, Ends(Number(0, 10**6)), "LOW HIGH", "In Hz.", "70 120, or 8 30 past Nyquist"
    )
    window: float | None = option(
        None, SECONDS, "SECONDS", "A window's length.", "0.128, or 4 / the band's width"
    )
    step: float | None = option(None, SECONDS, "SECONDS", "Between windows.", "0.016")
    estimator: str = option(
        "multitaper", OneOf("multitaper", "welch"), "multitaper|welch", "Of the power."
    )


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(PowerSettings):
    event: Names = option(None, TEXTS, "NAME", "Cut trials around these: one for each condition.")
    span: Pair = option(None, SPAN, "START STOP", "Seconds from the event.", "-0.5 2")
    align: str | None = option(None, TEXT, "NAME", "Take the span about this later event.")
    baseline: Pair = option(
        None,
        SPAN,
        "START STOP",
        "Seconds from the event; without --event, seconds of the recording.",
        "1.5 s before the event, or else all",
    )
    ridge: float = option(0.1, Number(0, 1e12), "PENALTY", "The regression's penalty.")
    intercept: bool = option(True, SWITCH, "", "Fit a constant. The thesis does not.")
    causal: bool = option(False, SWITCH, "", "Use no later step.")
    centrality: str = option("pagerank", _CENTRALITIES, "NAME", "How channels are ranked.")
    direction: str = option("out", OneOf("out", "in"), "out|in", "Rank drivers or receivers.")
    entropy: str = option(
        "histogram", OneOf("histogram", "vector"), "histogram|vector", "Of the centralities."
    )
    permutations: int = option(5000, PERMUTATIONS, "N", "Shuffles of trials.")
    causality_channels: Names = option(
        None, TEXTS, "NAMES", "Channels for causality.", "the six that change most"
    )
    run: object = option(
        None, TEXT, "DIR", "A state map of these inputs: give each region's network."
    )
    states: int | str | None = option(
        None, AutoOr(whole(1, 1000)), "auto|N", "Also find task states."
    )
    repeats: int = option(50, whole(1, 100_000), "N", "Splits for --states auto.")
    match: object = option(None, TEXT, "DIR", "Pair the states with this result's.")
    spikes: bool = option(False, SWITCH, "", "Group the units of one NWB file instead.")


METHOD = Method(
    NetworkSettings,
    "Find which channels drive the others, moment by moment.",
    (
        "gpukit network day1/*.edf --out day1-network --run day1-map",
        "gpukit network task.edf --out task-network --event left --event right --states auto",
    ),
    uses_device=False,
)
