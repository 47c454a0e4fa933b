"""What the numbers in network.zarr stand for in exported tables."""

from gpukit.export.datasets import Legend

LEGEND = Legend(
    indexes=dict.fromkeys(["target", "source", "signal_channel"], "channel")
    | dict.fromkeys(["signal_target", "signal_source"], "signal_channel")
    | {"trial_condition": "condition", "other_condition": "condition", "raster_unit": "unit"},
    from_one=("task_state", "next_state", "map_region"),
    repeated=("time", "overview_time", "trial_onset", "trial_condition"),
)
