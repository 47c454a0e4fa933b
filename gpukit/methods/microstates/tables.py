"""What the numbers in microstates.zarr stand for in exported tables."""

from gpukit.export.datasets import Legend

LEGEND = Legend(from_one=("of_state", "next_state"))
