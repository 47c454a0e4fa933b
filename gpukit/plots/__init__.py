"""One function a figure: data in, a matplotlib figure out.

The figures are those of Yang (2018). They belong to no pyplot state: save one with `savefig`, or
leave it as the last line of a notebook's cell.
"""

from gpukit.plots.maps import arcs, density, dominant, regions
from gpukit.plots.sequences import eigenvalues, markov, speed, timeline, transitions
from gpukit.plots.signals import path, traces, wavelets
from gpukit.plots.style import region_colours

__all__ = [
    "arcs",
    "density",
    "dominant",
    "eigenvalues",
    "markov",
    "path",
    "region_colours",
    "regions",
    "speed",
    "timeline",
    "traces",
    "transitions",
    "wavelets",
]
