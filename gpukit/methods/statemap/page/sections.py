"""The report of a state map: what goes on the page, and in which order."""

import os
from pathlib import Path
from typing import Any

from gpukit.errors import InputError
from gpukit.methods.statemap import findings
from gpukit.methods.statemap.page import evidence, explorer, prose, verdicts
from gpukit.methods.statemap.page.figures import Run
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots.style import duration, number
from gpukit.report.page import Markup, Page, Section, Table
from gpukit.store.folder import Folder


def write_report(folder: str | os.PathLike[str] | Folder) -> Path | str:
    """Write report.html and figures/*.png from a run's summary, and return the page's location."""
    folder = Folder(folder)
    record = folder.find_json("run.json")
    if record is None:
        raise InputError(f"{folder} holds no run: its run.json is missing or damaged.")
    return _page(Run.load(folder), record, findings.load(folder)).write(folder)


def _page(run: Run, record: prose.Record, validation: verdicts.Part | None) -> Page:
    s, pictures = run.summary, run.pictures()

    def shown(*names: str) -> list[Any]:
        return [pictures[name] for name in names if name in pictures]

    warnings, checks = prose.notices(s, record)
    return Page(
        title=_title(s.sources),
        subtitle=prose.subtitle(s, record),
        findings=[
            *prose.findings(s, record),
            *verdicts.novelty(record),
            *(verdicts.sentences(validation, s) if validation else [verdicts.UNTESTED]),
        ],
        warnings=warnings,
        checks=checks,
        sections=[
            Section("Explore", [explorer.body()]),
            Section("From signal to map", shown("traces", "density", "regions")),
            Section("Regions", [*shown("dominant", "bands", "wavelets", "path"), _regions(s)]),
            Section("Movement", shown("timeline", "speed", "arcs")),
            Section("Memory", shown("transitions", "markov", "eigenvalues")),
            *([evidence.section(validation, s)] if validation else []),
            Section("Methods", [*_methods(s, record), *_records(s, record)]),
        ],
        ending=explorer.scripts(run),
    )


def _title(sources: list[str]) -> str:
    if len(sources) > 2:
        return f"State map of {sources[0]} and {len(sources) - 1:,} more files"
    return f"State map of {' and '.join(sources)}" if sources else "State map"


def _methods(s: Summary, record: prose.Record) -> list[str | Markup]:
    paragraph = prose.methods(s, record)
    return [paragraph, Markup(f'<p class="note">{"<br>".join(prose.references(paragraph))}</p>')]


def _regions(s: Summary) -> Table:
    columns: dict[str, Any] = {
        "region": range(1, s.n_regions + 1),
        "time": [f"{share:.2%}" for share in s.shares],
        "visits": s.visits_to,
        "mean visit": [
            prose.lasting(s, frames / visits) if visits else None
            for frames, visits in zip(s.frames_in, s.visits_to, strict=True)
        ],
        "dominant channel" if s.freqs else "largest feature": [name for name, _ in s.dominant],
    }
    if any(s.anatomy):
        columns["its anatomy"] = [anatomy for _, anatomy in s.dominant]
    if s.freqs:
        columns["most raised"] = [
            name and f"{name} at {number(hz)} Hz, ×{number(ratio)}" for name, hz, ratio in s.raised
        ]
    columns["most often leads to"] = [
        f"{row.argmax() + 1} ({prose.percent(row.max())})" if row.any() else None
        for row in s.next_region
    ]
    return Table(
        "All regions",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        "gpukit export writes this table, and those of visits and frames.",
        folded=True,
    )


def _records(s: Summary, record: prose.Record) -> list[Table]:
    settings = [(name, spelled(value)) for name, value in record["settings"].items()]
    settings.append(("back end", record.get("backend", {}).get("description")))
    if not record["map"]["fitted"]:
        settings.append(("map", record["map"].get("from")))
    files = []
    for start, length, source, _ in s.parts if s.sources else ():
        clock = s.clock_at(start)
        when = clock and f"{clock:%H:%M:%S}"
        files.append((s.sources[int(source)], f"{start:,.3f}", duration(length), when))
    excluded = list(record["inputs"].get("excluded", {}).items())
    tables: list[tuple[str, list[str], list[Any]]] = [
        ("Settings", ["setting", "value"], settings),
        ("Files", ["file", "starts at (s)", "lasts", "by its clock"], files),
        ("Channels left out", ["channel", "reason"], excluded),
        ("Versions", ["package", "version"], list(record.get("versions", {}).items())),
    ]
    return [Table(title, header, rows, folded=True) for title, header, rows in tables if rows]


def spelled(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(spelled, value))
    return f"{value:g}" if isinstance(value, float) else "none" if value is None else str(value)
