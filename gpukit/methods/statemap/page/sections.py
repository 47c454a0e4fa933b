"""The report of a state map: what goes on the page, and in which order."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from gpukit.engine.helpers import Helpers
from gpukit.errors import InputError
from gpukit.methods.statemap import findings
from gpukit.methods.statemap.page import (
    drawing,
    evidence,
    explorer,
    opening,
    opening_figures,
    prose,
    stay,
    verdicts,
)
from gpukit.methods.statemap.page.figures import FIGURES, StoredRun, names_for
from gpukit.methods.statemap.summary_store import Summary
from gpukit.report import Item, Markup, Page, Section, Table, render
from gpukit.report.analysis import RunRecord, closing_tables
from gpukit.store.folder import Folder
from gpukit.validation.records import Findings
from gpukit.wording import duration, number, percent


def write_report(
    folder: str | os.PathLike[str] | Folder, regions: bool = True, helpers: Helpers | None = None
) -> Path | str:
    """Write report.html and figures/*.png from a run's summary, and return the page's location.

    Without `regions`, the figures that show no states stay as they are. `helpers` of a
    `drawing.Painter` share the drawing.
    """
    folder = Folder(folder)
    record = folder.find_json("run.json")
    if record is None:
        raise InputError(f"{folder} holds no run: its run.json is missing or damaged.")
    run = StoredRun.load(folder)
    names = names_for(bool(run.summary.freqs))
    names += opening_figures.names_for(run.states) if run.states else []
    if helpers:
        drawing.offer(helpers, names)
    scripts = explorer.scripts(run)
    pictures: Mapping[str, Item] = (
        dict(zip(names, helpers.results(names, drawing.Painter(folder, run.states)), strict=True))
        if helpers
        else run.pictures()
    )
    page = _page(run, record, findings.load(folder), pictures, scripts)
    return page.write(folder, () if regions else FIGURES)


def _page(
    run: StoredRun,
    record: RunRecord,
    validation: Findings | None,
    pictures: Mapping[str, Item],
    scripts: Markup,
) -> Page:
    s = run.summary

    def shown(*names: str) -> list[Item]:
        return [pictures[name] for name in names if name in pictures]

    warnings, checks = prose.notices(s, record)
    first, of_regions, of_states = prose.findings(s, record), [], []
    if run.states:
        first, of_regions = opening.findings(run.states, record), first
        faults, sound = opening.notices(run.states)
        warnings, checks = [*faults, *warnings], [*sound, *checks]
        of_states = [*opening.sections(run.states, record, pictures), *stay.sections(run.states)]
    between_states = shown("state_transitions", "state_markov", "state_eigenvalues")
    return Page(
        title=title_of(s.sources),
        subtitle=prose.subtitle(s, record),
        findings=[
            *first,
            *verdicts.novelty(record),
            *(verdicts.sentences(validation, s) if validation else [verdicts.UNTESTED]),
        ],
        warnings=warnings,
        checks=checks,
        sections=[
            *of_states,
            Section("Explore", [render("explorer.html", explorer.PACKAGE)]),
            Section("From signal to map", shown("traces", "density", "regions")),
            Section(
                "Regions",
                [*of_regions, *shown("dominant", "bands", "wavelets", "path"), _regions(s)],
            ),
            Section("Movement", shown("timeline", "speed", "arcs")),
            Section("Memory", [*between_states, *shown("transitions", "markov", "eigenvalues")]),
            *([evidence.section(validation, s)] if validation else []),
            Section("Methods", _methods(s, record)),
        ],
        ending=scripts,
    )


def title_of(sources: list[str]) -> str:
    if len(sources) > 2:
        return f"State map of {sources[0]} and {len(sources) - 1:,} more files"
    return f"State map of {' and '.join(sources)}" if sources else "State map"


def _regions(s: Summary) -> Table:
    columns: dict[str, Iterable[object]] = {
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
        f"{row.argmax() + 1} ({percent(row.max())})" if row.any() else None for row in s.next_region
    ]
    return Table(
        "All regions",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        "gpukit export writes this table, and those of visits and frames.",
        folded=True,
    )


def _methods(s: Summary, record: RunRecord) -> list[Item]:
    paragraph = prose.methods(s, record)
    cited = render("references.html", explorer.PACKAGE, references=prose.references(paragraph))
    more = {"back end": record.get("backend", {}).get("description")}
    if not record["map"]["fitted"]:
        more["map"] = record["map"].get("from")
    files = []
    for start, length, source, _ in s.parts if s.sources else ():
        clock = s.clock_at(start)
        when = clock and f"{clock:%H:%M:%S}"
        files.append((s.sources[int(source)], f"{start:,.3f}", duration(length), when))
    return [paragraph, cited, *closing_tables(record, more, files)]
