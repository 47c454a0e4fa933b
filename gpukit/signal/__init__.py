"""From samples to frames: the bands, the mains frequency, validity, amplitudes."""

from gpukit.signal.features import Features, default_freqs, frame_step
from gpukit.signal.mains import detect_line_freq
from gpukit.signal.morlet import morlet_amplitudes
from gpukit.signal.stretch import Stretch

__all__ = [
    "Features",
    "Stretch",
    "default_freqs",
    "detect_line_freq",
    "frame_step",
    "morlet_amplitudes",
]
