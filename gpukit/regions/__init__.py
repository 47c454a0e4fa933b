"""Density, watershed and region profiles."""

from gpukit.regions.grid import Grid, histogram
from gpukit.regions.profiles import dominant_channels, mean_amplitudes, most_raised
from gpukit.regions.watershed import Watershed, cut, density_of

__all__ = [
    "Grid",
    "Watershed",
    "cut",
    "density_of",
    "dominant_channels",
    "histogram",
    "mean_amplitudes",
    "most_raised",
]
