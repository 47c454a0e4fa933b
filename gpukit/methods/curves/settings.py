"""The options of `gpukit curves`."""

from dataclasses import dataclass

from gpukit.engine.common import Method, Seeded
from gpukit.engine.kinds import MOST_SECONDS, SECONDS, SWITCH, TEXT, Number, OneOf, whole
from gpukit.engine.options import option


@dataclass(frozen=True, kw_only=True)
class CurveSettings(Seeded):
    window: float = option(0.256, SECONDS, "SECONDS", "A window's length.")
    step: float | None = option(None, SECONDS, "SECONDS", "Between windows.", "half a window")
    smoothing: float = option(0.01, Number(0, 1e12), "LAMBDA", "The splines' penalty.")
    derivative: bool = option(False, SWITCH, "", "Compare the curves' slopes.")
    zscore: bool = option(False, SWITCH, "", "Ignore each curve's mean and size.")
    max_delay: float = option(
        0.0, Number(0, MOST_SECONDS), "SECONDS", "Tolerate delays up to this, such as 0.015."
    )
    mirror: bool = option(False, SWITCH, "", "Tolerate a change of sign.")
    linkage: str | None = option(
        None,
        OneOf("ward", "average", "complete"),
        "ward|average|complete",
        "For channels.",
        "ward; with a tolerance, average",
    )
    spearman: bool = option(False, SWITCH, "", "Compare windows by ranks.")
    channel_clusters: int | None = option(
        None, whole(1, 10_000), "K", "Clusters of channels in a window.", "by G3"
    )
    states: int | None = option(None, whole(1, 6000), "K", "Clusters of windows.", "1, or by G3")
    sample: int = option(
        2000,
        whole(3, 6000),
        "N",
        "Windows in the tree, whose memory grows with its square. The rest get states too.",
    )
    run: object = option(
        None, TEXT, "DIR", "A state map of these inputs: cluster each region's channels."
    )


METHOD = Method(
    CurveSettings,
    "Find which channels move together in each window, and states of such groupings.",
    (
        "gpukit curves night/*.edf --out night-curves",
        "gpukit curves night/*.edf --out night-delays --zscore --max-delay 0.015 --mirror",
    ),
)
