"""The time-stamped annotation lists (TALs) of EDF+."""

import math
import re

from gpukit.recording.decoding import decode_text
from gpukit.recording.model import Event

_STAMP = re.compile(rb"([+-]\d+\.?\d*|[+-]\.\d+)(?:\x15(\d+\.?\d*|\.\d+)?)?")


def parse_record(block: bytes) -> tuple[float, list[Event]]:
    """Read one record of an annotation signal.

    Returns
    -------
    onset : float
        When the record starts, in seconds from the header's start time; NaN if it does not say.
    events : list of Event
        On the same clock.
    """
    onset, events = math.nan, []
    for number, entry in enumerate(filter(None, block.rstrip(b"\0").split(b"\0"))):
        first, *texts = entry.split(b"\x14")
        stamp = _STAMP.fullmatch(first)
        if not stamp:
            continue
        if number == 0 and texts[:1] == [b""]:
            onset = float(stamp[1])
            # Nihon Kohden's exporter omits the zero that ends the time-keeping list.
            if any(texts[2:]) and b"." in texts[1] and (inner := _STAMP.fullmatch(texts[1])):
                stamp, texts = inner, texts[2:]
        events += [Event(float(stamp[1]), float(stamp[2] or 0), decode_text(t)) for t in texts if t]
    return onset, events
