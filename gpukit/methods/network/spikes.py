"""Communities of the units in an NWB file, for `gpukit network --spikes`."""

from dataclasses import dataclass

import numpy as np

from gpukit.engine.analysis import Output
from gpukit.engine.budget import Needs
from gpukit.engine.kept import Found
from gpukit.methods.network.findings import community_finding
from gpukit.networks.checks import Floats
from gpukit.networks.communities import WIDTHS, Communities, spike_communities

_RASTER_S, _RASTER_SPIKES = 30.0, 50_000


@dataclass(frozen=True)
class SpikeJob:
    ids: list[int]
    trains: list[Floats]
    span: tuple[float, float]
    seed: int

    def needs(self) -> Needs:
        spikes, less = sum(map(len, self.trains)), "a shorter time, with --start and --stop"
        return Needs(40 * spikes, 100 * (spikes + len(self.trains) ** 2), advice=less)

    def _at_width(self, width: float, _: object) -> Found:
        """The seed gives every width the same surrogates."""
        return vars(spike_communities(self.trains, width, span=self.span, seed=self.seed))

    def __call__(self, output: Output) -> None:
        results = output.tasks("Finding communities", SpikeJob._at_width, WIDTHS, unit="widths")
        tried = [Communities(**one) for one in results]
        found, gains = max(tried, key=lambda one: one.delta_q), [one.delta_q for one in tried]
        counts, (start, stop) = np.array(list(map(len, self.trains))), self.span
        output.put("unit", "unit", self.ids, "id in the units table")
        output.put("community", "unit", found.labels, "from 1")
        output.put("strength", "unit", found.strength, "of membership")
        output.put("rate", "unit", counts / (stop - start), "Hz")
        output.put("width", "width", WIDTHS, "of a bin, in seconds")
        output.put("delta_q", "width", gains, "Q less the best surrogate's")
        times = np.concatenate(self.trains)
        shown = np.argsort(times, kind="stable")[:_RASTER_SPIKES]
        shown = shown[times[shown] <= times.min() + _RASTER_S]
        output.put("raster_time", "spike", times[shown], "the first spikes, for the report")
        output.put("raster_unit", "spike", np.repeat(range(len(counts)), counts)[shown])
        scores = {name: getattr(found, name) for name in ("q", "modularity", "delta_q", "width")}
        output.note(communities=scores | {"span": [start, stop]})
        modularities = np.hstack([one.modularities for one in tried])
        output.claim("communities", community_finding(modularities))
