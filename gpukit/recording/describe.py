"""A recording's description, for programs and for people."""

from collections import Counter
from dataclasses import asdict
from textwrap import fill

from gpukit.recording.names import listing
from gpukit.recording.recording import Recording


def as_dict(recording: Recording) -> dict[str, object]:
    """What ``gpukit info --json`` prints."""
    return {
        "sfreq": recording.sfreq,
        "channels": recording.channels,
        "excluded": recording.excluded,
        "segments": [{"start": s.start, "duration": s.duration} for s in recording.segments],
        "sources": list(recording.sources),
        "start_time": recording.start_time and recording.start_time.isoformat(),
        "reference": recording.reference,
        "events": [asdict(event) for event in recording.events],
        "electrodes": {name: asdict(place) for name, place in recording.electrodes.items()},
        "warnings": list(recording.warnings),
    }


def as_text(recording: Recording) -> str:
    """What ``gpukit info`` prints."""
    seconds = recording.n_samples / recording.sfreq
    spans = [f"{s.start:.8g} to {s.start + s.duration:.8g} s" for s in recording.segments]
    labels = Counter(event.label for event in recording.events).most_common()
    left_out: dict[str, list[str]] = {}
    for name, reason in recording.excluded.items():
        left_out.setdefault(reason, []).append(name)
    bad = int((recording.bad_spans[:, 1] - recording.bad_spans[:, 0]).sum()) / recording.sfreq
    rows = [
        ("Files", f"{len(recording.sources)}: {listing(recording.sources, 4)}"),
        ("Start", recording.start_time and recording.start_time.isoformat(" ")),
        ("Rate", f"{recording.sfreq:.10g} Hz"),
        ("Length", f"{seconds:,.8g} s" + f" ({seconds / 3600:.1f} h)" * (seconds >= 3600)),
        ("Segments", f"{len(spans)}: {listing(spans)}"),
        ("Channels", f"{len(recording.channels)}: {listing(recording.channels, 256)}"),
        *(("Left out", f"{listing(names, 32)} ({why})") for why, names in left_out.items()),
        ("Reference", recording.reference),
        ("Events", listing([f"{label} ({count})" for label, count in labels])),
        ("Marked bad", bad and f"{bad:,.6g} s"),
        ("Located", recording.electrodes and f"{len(recording.electrodes)} channels"),
    ]
    return "\n".join(
        fill(f"{title:<12}{text}", 100, subsequent_indent=" " * 12, break_on_hyphens=False)
        for title, text in rows
        if text
    )
