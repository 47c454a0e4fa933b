"""What the reports of the methods besides the state map have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from gpukit.methods.statemap.page.sections import spelled
from gpukit.plots.style import counted, duration
from gpukit.recording.names import listing
from gpukit.report.page import Page, Section, Table

Record = Mapping[str, Any]


def framed(
    title: str, run: Record, findings: Sequence[str], sections: Sequence[Section], methods: str
) -> Page:
    """A page that names its inputs, repeats the warnings of `run`, and ends with its settings."""
    inputs = run["inputs"]
    tables: list[tuple[str, list[str], list[Any]]] = [
        ("Settings", ["setting", "value"], [(n, spelled(v)) for n, v in run["settings"].items()]),
        ("Channels left out", ["channel", "reason"], list(inputs["excluded"].items())),
        ("Versions", ["package", "version"], list(run["versions"].items())),
    ]
    records = [Table(name, header, rows, folded=True) for name, header, rows in tables if rows]
    return Page(
        title=f"{title} of {listing(inputs['sources'], 2)}",
        subtitle=f"{counted(len(inputs['channels']), 'channel')} at {inputs['sfreq']:g} Hz, "
        f"{duration(inputs['duration_s'])} in {counted(inputs['n_segments'], 'segment')}.",
        findings=findings,
        warnings=run["warnings"],
        sections=[*sections, Section("Methods", [methods, *records])],
    )
