"""What the methods' reports have in common: the inputs in the title, and the closing tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from gpukit.recording.names import listing
from gpukit.report.page import Page, Section, Table
from gpukit.validation.verdicts import Finding, overall, stated
from gpukit.wording import counted, duration

if TYPE_CHECKING:
    from xarray import Dataset

#: The content of run.json, to which each method adds its own keys.
RunRecord = Mapping[str, Any]
#: Each kind of finding in run.json, and what it claims.
_CLAIMS = {
    "classes": "decoding of the classes",
    "control": "control by the mu band",
    "movement": "decoding of a target",
    "states": "distinct states",
    "timing": "states beyond the channels' power",
    "order": "graphs ordered by the event",
    "change": "more than one network",
    "hubs": "a hub",
    "baseline_hubs": "a hub in the baselines",
    "drivers": "a rise in centrality",
    "onsets": "an onset",
    "flows": "a rise in flow",
    "conditions": "a difference between conditions",
    "communities": "communities of units",
}
_MOST_STATED = 8
_UNTESTED = (
    "This result was stored without its tests, so nothing on this page is a finding. Run the "
    "command again into a new folder."
)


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
        self.warnings += [] if "findings" in self.run else [_UNTESTED]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.dataset[name].to_numpy()

    def __contains__(self, name: str) -> bool:
        return name in self.dataset

    def tested(self, kind: str) -> list[Finding]:
        stored = self.run.get("findings", {}).get(kind, [])
        return [one | {k: np.nan for k, v in one.items() if v is None} for one in stored]

    def state(self, kind: str, form: str = ".2f") -> None:
        """Add the findings of `kind` to the opening, with their numbers in the format `form`."""
        tested = self.tested(kind)
        self.findings += [stated(finding, f"z{form}") for finding in tested[:_MOST_STATED]]
        if len(tested) > _MOST_STATED:
            self.findings.append(f"run.json holds {len(tested) - _MOST_STATED:,} more like these.")

    def outcome(self, kinds: Sequence[str] = ()) -> str:
        """For the methods paragraph: which of the tests of `kinds`, or of all, found something."""
        groups: dict[str, list[str]] = {"found": [], "not found": [], "cannot tell": []}
        for kind in kinds or self.run.get("findings", {}):
            if tested := self.tested(kind):
                groups[overall(tested)].append(_CLAIMS[kind])
        said = (f"{v.capitalize()}: {'; '.join(own)}." for v, own in groups.items() if own)
        return " ".join(said) or "Nothing was tested."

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
