"""The options of `gpukit decode`."""

import os
from dataclasses import dataclass

from gpukit.engine.common import Method
from gpukit.engine.kinds import SPAN, SWITCH, TEXT, TEXTS, OneOf
from gpukit.engine.options import option
from gpukit.methods.network.settings import PERMUTATIONS, Names, Pair, PowerSettings


@dataclass(frozen=True, kw_only=True)
class DecodeSettings(PowerSettings):
    event: Names = option(None, TEXTS, "NAME", "A class. Give several; commas pool events.")
    target: str | os.PathLike[str] | None = option(
        None, TEXT, "CHANNEL|TABLE", "A channel to follow, or a table with a time column."
    )
    span: Pair = option(
        None, SPAN, "START STOP", "Seconds from the event.", "0.5 to its end, or 0 1"
    )
    baseline: Pair = option(
        None, SPAN, "START STOP", "Seconds for choosing channels.", "1.5 s before the event"
    )
    select: str = option(
        "t-test", OneOf("t-test", "threshold"), "t-test|threshold", "How channels are chosen."
    )
    control_channels: Names = option(None, TEXTS, "NAMES", "For the mu-band rule.", "C3,C4")
    cursor: bool = option(False, SWITCH, "", "Show that rule and its cursor in the report.")
    permutations: int = option(199, PERMUTATIONS, "N", "Shuffles of labels.")
    shuffle: bool = option(
        False, SWITCH, "", "As a control, shuffle the labels or shift the target."
    )


METHOD = Method(
    DecodeSettings,
    "Decode classes of events, or a continuous target, from band power.",
    (
        "gpukit decode task.edf --out task-classes --event left --event right --band 8 30",
        "gpukit decode grip.vhdr --out grip-force --target FORCE",
    ),
    uses_device=False,
)
