"""`read`: from the user's inputs and options to a `Recording`."""

from pathlib import Path
from typing import Any

import numpy as np

from gpukit.recording.formats import open_file
from gpukit.recording.formats.arrays import from_array
from gpukit.recording.montage import Lead, bipolar_leads
from gpukit.recording.quality import judge
from gpukit.recording.recording import Recording
from gpukit.recording.selection import Names, commonest, match_channels, rates_of, resolve
from gpukit.recording.source import Hints
from gpukit.recording.timeline import in_order, lay_out


def read(
    inputs: Any,
    sfreq: float | None = None,
    *,
    channels: Names = None,
    exclude: Names = None,
    reference: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    **later: Any,
) -> Recording:
    """Open files or an array as one lazy recording."""
    if isinstance(inputs, Recording):
        return inputs
    hints = Hints(sfreq=sfreq)
    sources, starts = in_order(
        [
            from_array(x, "array", hints) if hasattr(x, "shape") else open_file(Path(x), hints)
            for x in (inputs if isinstance(inputs, list | tuple) else [inputs])
        ]
    )
    roster = match_channels(sources)
    names = roster.names
    forced = resolve(channels, names, "--channels", sources[0].name)
    reasons = (
        {c: "not chosen" for c in range(len(names)) if c not in forced}
        if forced
        else dict(roster.rejected)
    )
    reasons |= dict.fromkeys(resolve(exclude, names, "--exclude", sources[0].name), "excluded")
    kept = [c for c in range(len(names)) if c not in reasons]
    line = lay_out(sources, starts, roster.rows, kept, commonest(rates_of(roster, sources, kept)))
    track = line.track.between(
        *line.track.samples_before(np.array([start or 0, stop or 1e11])).tolist()
    )
    if not forced:
        reasons |= judge(track, {c: roster.channels[c] for c in kept})
    contacts = {c: names[c] for c in kept if c not in reasons}
    leads = (
        bipolar_leads(contacts)
        if reference == "bipolar"
        else [Lead(n, (c,)) for c, n in contacts.items()]
    )
    return Recording(
        excluded={names[c]: why for c, why in reasons.items()},
        warnings=tuple(line.warnings),
        sources=tuple(s.name for s in sources),
        files=tuple(s.path for s in sources if s.path),
        reference=reference,
        events=tuple(
            type(e)(e.onset + o, e.duration, e.label)
            for s, o in zip(sources, line.origins, strict=True)
            for e in s.events
        ),
        start_time=sources[0].start_time,
        bad_spans=np.empty((0, 2), np.int64),
        anonymized=False,
        _track=track,
        _leads=tuple(leads),
        _spares=(),
        _derivation=reference,
    )
