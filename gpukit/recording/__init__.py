"""Files in; one lazy `Recording` out."""

from gpukit.recording.model import Electrode, Event, Part, Segment
from gpukit.recording.reading import read
from gpukit.recording.recording import Recording

__all__ = [
    "Electrode",
    "Event",
    "Part",
    "Recording",
    "Segment",
    "read",
]
