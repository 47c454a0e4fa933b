"""What can be read from a recording: classes, cursor commands and movement (Newman 2016)."""

from gpukit.decoding.burg import mu_power
from gpukit.decoding.control import ControlRule, chance_level, steer
from gpukit.decoding.groups import compare_unit_groups
from gpukit.decoding.kalman import Kalman, decode_movement, firing_rates, unit_curve
from gpukit.decoding.lda import decode_classes
from gpukit.decoding.online import OnlineDecoder

__all__ = [
    "ControlRule",
    "Kalman",
    "OnlineDecoder",
    "chance_level",
    "compare_unit_groups",
    "decode_classes",
    "decode_movement",
    "firing_rates",
    "mu_power",
    "steer",
    "unit_curve",
]
