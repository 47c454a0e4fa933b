"""What the numbers in decode.zarr stand for in exported tables."""

from gpukit.export.datasets import Legend

LEGEND = Legend(
    indexes=dict.fromkeys(["trial_condition", "trial_predicted"], "condition")
    | {"control_channel": "channel"},
    repeated=("time", "trial_onset", "trial_condition"),
)
