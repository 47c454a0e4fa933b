"""What the methods' reports have in common: the inputs in the title, and the closing tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from gpukit.recording.names import listing
from gpukit.report.page import Page, Section, Table
from gpukit.wording import counted, duration

if TYPE_CHECKING:
    from xarray import Dataset

#: The content of run.json, to which each method adds its own keys.
RunRecord = Mapping[str, Any]


@dataclass
class Draft:
    """A result's arrays by name, and the sentences that its sections add to the page's opening."""

    dataset: "Dataset"
    run: RunRecord
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.attrs, self.settings = self.dataset.attrs, self.run["settings"]
        self.channels: list[str] = self.attrs.get("channels", [])
        self.conditions: list[str] = self.attrs.get("conditions", [])
        self.warnings += self.run["warnings"]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.dataset[name].to_numpy()

    def __contains__(self, name: str) -> bool:
        return name in self.dataset

    def page(self, title: str, sections: Sequence[Section], methods: str) -> Page:
        """A page that names its inputs, and ends with `methods` and the settings."""
        inputs = self.run["inputs"]
        return Page(
            title=f"{title} of {listing(inputs['sources'], 2)}",
            subtitle=f"{counted(len(inputs['channels']), 'channel')} at {inputs['sfreq']:g} Hz, "
            f"{duration(inputs['duration_s'])} in {counted(inputs['n_segments'], 'segment')}.",
            findings=self.findings,
            warnings=self.warnings,
            checks=self.checks,
            sections=[*sections, Section("Methods", [methods, *closing_tables(self.run)])],
        )


def closing_tables(
    run: RunRecord, more_settings: Mapping[str, object] = {}, files: Sequence[Sequence[object]] = ()
) -> list[Table]:
    """The settings, the input `files`, the channels left out and the versions, if there are any."""
    settings = [(name, _spelled(v)) for name, v in {**run["settings"], **more_settings}.items()]
    excluded, versions = run["inputs"].get("excluded", {}), run.get("versions", {})
    tables = (
        Table("Settings", ["setting", "value"], settings, folded=True),
        Table("Files", ["file", "starts at (s)", "lasts", "by its clock"], files, folded=True),
        Table("Channels left out", ["channel", "reason"], list(excluded.items()), folded=True),
        Table("Versions", ["package", "version"], list(versions.items()), folded=True),
    )
    return [table for table in tables if table.rows]


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_spelled, value))
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)
