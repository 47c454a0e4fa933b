"""The options of `gpukit microstates`."""

from collections.abc import Sequence
from dataclasses import dataclass

from gpukit.engine.common import Method, Seeded
from gpukit.engine.kinds import HERTZ, SPAN, SWITCH, TEXTS, Ends, Number, OneOf, whole
from gpukit.engine.options import option


@dataclass(frozen=True, kw_only=True)
class MicrostateSettings(Seeded):
    event: str | Sequence[str] | None = option(
        None, TEXTS, "NAME", "The event that starts a trial. Several are pooled.", "for Epochs, all"
    )
    band: tuple[float, float] = option((30.0, 45.0), Ends(HERTZ), "LOW HIGH", "In Hz.")
    group: bool = option(
        False, SWITCH, "", "Each input is one subject. A list of Epochs always is a group."
    )
    mode: str = option("hilbert", OneOf("hilbert", "morlet"), "hilbert|morlet", "The phases.")
    window: tuple[float, float] | None = option(
        None, SPAN, "START STOP", "Seconds from the event to analyse.", "0 0.62"
    )
    baseline: tuple[float, float] | None = option(
        None, SPAN, "START STOP", "Seconds from the event.", "-0.2 0"
    )
    keep: float = option(0.1, Number(0, 1, above=True), "SHARE", "The share of a graph's edges.")
    states: int | None = option(
        None, whole(1, 1000), "K", "How many states.", "1 to 12, by --criterion"
    )
    criterion: str = option(
        "held-out", OneOf("held-out", "cv"), "held-out|cv", "For the number. cv is the paper's."
    )
    restarts: int = option(500, whole(1, 100_000), "N", "Restarts of k-means.")
    controls: int = option(39, whole(0, 100_000), "N", "Draws of random onsets.")


METHOD = Method(
    MicrostateSettings,
    "Find the networks of phase locking that follow an event in turn, and test them.",
    (
        "gpukit microstates task.edf --event picture --band 30 45 --out task-states",
        "gpukit microstates sub-01 sub-02 sub-03 --group --event picture --band 4 8 --out group",
    ),
)
