"""What the numbers in curves.zarr stand for in exported tables."""

from gpukit.export.datasets import Legend

LEGEND = Legend(
    from_one=("of_state", "next_state", "of_region", "dimensions"),
    repeated=("time", "sampled_window", "mapped_window", "typical_window"),
)
