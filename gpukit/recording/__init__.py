"""Files in; one lazy `Recording` out."""

from gpukit.recording.model import Electrode, Event, Part, Segment
from gpukit.recording.reading import read
from gpukit.recording.recording import Recording
from gpukit.recording.store import write_recording, write_signal

__all__ = [
    "Electrode",
    "Event",
    "Part",
    "Recording",
    "Segment",
    "read",
    "write_recording",
    "write_signal",
]
