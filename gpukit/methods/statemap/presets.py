"""All that differs between the presets."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gpukit.engine.stages import Stages
from gpukit.engine.workers import Task
from gpukit.methods.statemap import robust, tasks
from gpukit.methods.statemap.marks import Runs
from gpukit.methods.statemap.sources import RecordingSource, Source
from gpukit.signal.smoothing import CELL_RATE, LEAK_S


@dataclass(frozen=True)
class Preset:
    """What a frame is, and how a training set of such frames is drawn.

    Attributes
    ----------
    source : class
        Makes frames of a recording.
    draw : task
        Draws a block's training frames.
    defaults : dict
        Settings that take the place of the declared defaults.
    learn : function
        Stores what the source must learn before it can make a frame, and gives its checksums.
    most_training : function
        The largest default training set for so many seconds.
    frames_read : function, optional
        How many frames the training set takes reading, if that is all that it costs.
    reach_s : float
        How much further than the wavelets a frame looks, each way.
    stored_bytes : function
        What the frames take on disk, if they are made once for a training set of this size and for
        placing. `draw` is then told so.
    """

    source: type[RecordingSource]
    draw: Task
    defaults: Mapping[str, object] = field(default_factory=dict)
    learn: Callable[[Stages[tasks.MapJob], str, list[tuple[Runs, int]]], dict[str, str]] = (
        lambda *_: {}
    )
    most_training: Callable[[float], float] = lambda _: math.inf
    frames_read: Callable[[Source, int], float] | None = None
    reach_s: float = 0.0
    stored_bytes: Callable[[Source, int], int] = lambda *_: 0


PRESETS = {
    "published": Preset(RecordingSource, tasks.draw_block),
    "robust": Preset(
        robust.RobustSource,
        robust.draw_evenly,
        {"metric": "euclidean", "rate": CELL_RATE},
        robust.whiten,
        robust.default_size,
        robust.frames_read,
        LEAK_S,
        robust.stored_bytes,
    ),
}
