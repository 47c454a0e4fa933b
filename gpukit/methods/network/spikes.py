"""Communities of the units in an NWB file, for `gpukit network --spikes`."""

import numpy as np

from gpukit.engine.analysis import Output
from gpukit.networks.checks import Floats
from gpukit.networks.communities import SURROGATES, WIDTHS, spike_communities

_RASTER_S, _RASTER_SPIKES = 30.0, 50_000


def put_communities(
    output: Output, ids: list[int], trains: list[Floats], span: tuple[float, float], seed: int
) -> None:
    with output.stage("Finding communities", len(WIDTHS) * (1 + SURROGATES), "partitions") as step:
        found = spike_communities(trains, span=span, seed=seed, progress=step)
    output.put("unit", "unit", np.array(ids), "id in the units table")
    output.put("community", "unit", found.labels, "from 1")
    output.put("strength", "unit", found.strength, "of membership")
    output.put("rate", "unit", [len(train) / (span[1] - span[0]) for train in trains], "Hz")
    output.put("width", "width", found.widths, "of a bin, in seconds")
    output.put("delta_q", "width", found.delta_qs, "Q less the best surrogate's")
    times = np.concatenate(trains)
    shown = np.argsort(times, kind="stable")[:_RASTER_SPIKES]
    shown = shown[times[shown] <= times.min() + _RASTER_S]
    output.put("raster_time", "spike", times[shown], "the first spikes, for the report")
    output.put("raster_unit", "spike", np.repeat(range(len(ids)), list(map(len, trains)))[shown])
    scores = {name: getattr(found, name) for name in ("q", "modularity", "delta_q", "width")}
    output.note(communities=scores | {"span": list(span)})
