"""Bad marks on one channel, wherever they come from. Their labels end in ``@@name``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpukit.recording.events import is_bad
from gpukit.recording.model import Event
from gpukit.recording.names import NameIndex, listing
from gpukit.recording.track import SampleTrack


def with_channel_marks(
    track: SampleTrack,
    events: Sequence[Event],
    names: Sequence[str],
    origins: Sequence[float],
    warnings: list[str],
) -> SampleTrack:
    """The track, with NaN wherever one of `events` marks one of the channels `names` bad.

    The events are on the result's axis, on which the clock of file i starts at `origins[i]`.
    """
    index = NameIndex(names)
    marks, unknown = [], set()
    for event in events:
        if (name := event.label.partition("@@")[2]) and is_bad(event.label):
            # A mark on a bipolar pair is on both of its contacts.
            for found in (index.match([name]), index.match(name.split("-"))):
                if None not in found:
                    end = event.onset + event.duration
                    marks += [(column, event.onset, end) for column in found]
                    break
            else:
                unknown.add(name)
    if unknown:
        warnings.append(
            f"Bad marks on {len(unknown)} channel(s) that the recording lacks mask nothing. "
            f"Its channels are {listing(names, 4)}."
        )
    if not marks:
        return track
    _, begins, ends = np.array(marks).T
    pieces = []
    for piece in track.pieces:
        origin = origins[piece.index]
        holes = [
            (piece.rows[column], begin - origin, end - origin)
            for at in np.flatnonzero((begins < piece.end) & (ends > piece.time))
            for column, begin, end in [marks[at]]
            if column in piece.rows
        ]
        source = replace(piece.source, holes=piece.source.holes + holes) if holes else piece.source
        pieces.append(replace(piece, source=source))
    return SampleTrack(pieces)
