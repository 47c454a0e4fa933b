"""What a report opens with: the states, when they occur, the contacts, and what is unusual."""

from collections.abc import Mapping

import numpy as np

from gpukit.methods.statemap.page import explorer
from gpukit.methods.statemap.page.opening_figures import colours
from gpukit.methods.statemap.states import tables
from gpukit.methods.statemap.states.describing import (
    describe_cause,
    descriptions,
    lasting,
    moment,
)
from gpukit.methods.statemap.states.names import unnamed
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.recording.names import listing
from gpukit.report import Item, Section, Table, render
from gpukit.report.analysis import RunRecord
from gpukit.states import Fault
from gpukit.wording import counted, duration, number, percent

_MOST_ROWS = 10
_FEWEST_CONTACTS = 3
# What happened to a contact, and what the states were spared.
_FAULTS = {
    "dead": ("fell to amplifier noise", "masked"),
    "noisy": ("turned noisy", "masked"),
    "hum": ("picked up mains hum", "masked from 30 Hz up"),
    "gain": ("changed in gain", "step taken out"),
}


def findings(states: RunStates, record: RunRecord) -> list[str]:
    """The opening paragraphs."""
    s, model, naming, visits = states.summary, states.model, states.naming, states.bouts()
    if not len(visits):
        return ["No part of this recording has a state."]
    facts, n, free = record["states"], model.n_states, int((model.reserved < 0).sum())
    seconds = tables.totals(states)[0]
    if not facts["found_here"]:
        text = (
            f"Of the map's {counted(len(naming.labels), 'state')}, this recording visits "
            f"{np.count_nonzero(seconds)}."
        )
    elif "states" in facts["set"]:
        text = f"The recording was divided into {counted(n, 'state')}, as --states asked."
    elif free == 1:
        text = (
            f"At a time scale of {lasting(s, model.timescale_s)}, no second state was found that "
            "lasts and stands apart. That does not show that there is none."
        )
    else:
        text = (
            f"The recording was divided into {free} lasting states, a number chosen from the data."
        )
    if facts["found_here"] and "states" not in facts["set"] and free < n:
        text += f" Reserved labels add {n - free}."
    if facts["found_here"] and len(naming.labels) < n:
        text += f" Under their names, they count as {len(naming.labels)}."
    if np.count_nonzero(seconds) > 1:
        top = int(seconds.argmax())
        text += (
            f" A visit lasts {lasting(s, visits['duration'].mean())} on average. The commonest is "
            f"{naming.labels[top]}, with {percent(seconds[top] / seconds.sum())} of the time."
        )
    if naming.dropped:
        lost = states.bouts(merged=False)["duration"].sum() - seconds.sum()
        text += f" Dropped: {listing(naming.dropped)} ({lasting(s, max(lost, 0))})."
    if not (unusual := states.unusual()):
        return [text]
    first = unusual[0]
    causes = "; ".join(map(describe_cause, first["causes"]))
    return [
        text,
        f"The most unusual stretch begins at {moment(states, first['start'])} and lasts "
        f"{lasting(s, first['duration'])}."
        + f" Against the state that it is most like: {causes}."
        * bool(causes),
    ]


def _grouped(states: RunStates) -> list[tuple[list[str], Fault]]:
    """Faults of one kind that begin and end together, with the first of them."""
    groups: list[tuple[list[int], Fault]] = []
    for fault in states.contacts.faults:
        for channels, first in groups:
            apart = max(abs(fault.start - first.start), abs(fault.duration - first.duration))
            if (
                first.kind == fault.kind
                and apart < 60
                and abs(np.log(fault.gain / first.gain)) < 0.2
            ):
                channels.append(fault.channel)
                break
        else:
            groups.append(([fault.channel], fault))
    return [([states.channels[n] for n in sorted(own)], first) for own, first in groups]


def _what(fault: Fault) -> str:
    return _FAULTS[fault.kind][0] + (f" (×{fault.gain:.2g})" if fault.kind == "gain" else "")


def notices(states: RunStates) -> tuple[list[str], list[str]]:
    """Warnings about contacts, and the check that found none."""
    if not states.freqs:
        return [], []
    if len(states.channels) < _FEWEST_CONTACTS:
        return [], ["Contacts were not checked: that takes three channels or more."]
    groups = _grouped(states)
    warnings = [
        f"{listing(names, 8)} {_what(fault)} from {moment(states, fault.start)}."
        for names, fault in groups[:_MOST_ROWS]
    ]
    if len(groups) > _MOST_ROWS:
        warnings.append(f"The table of contacts lists {len(groups) - _MOST_ROWS:,} more faults.")
    return warnings, [] if groups else ["No lasting fault was seen in any contact."]


def sections(states: RunStates, record: RunRecord, pictures: Mapping[str, Item]) -> list[Section]:
    def shown(*names: str) -> list[Item]:
        return [pictures[name] for name in names if name in pictures]

    naming = states.naming
    rows = zip(naming.labels, colours(states), descriptions(states), strict=True)
    listed = [
        (name, colour, text, "" if name == unnamed(own[0]) and len(own) == 1 else own)
        for name, colour, text in rows
        if (own := naming.members(name))
    ]
    nameless = all(name == unnamed(n) for n, name in enumerate(naming.names, 1))
    key = render("states.html", explorer.PACKAGE, states=listed, nameless=nameless)
    found = [Section("States", [key, *shown("hypnogram"), _days(states)])]
    if states.freqs:
        found.append(Section("Contacts", [*_faults(states), *shown("contacts")]))
    return [
        *found,
        Section("Unusual stretches", [_unusual(states), *_novel(states, record)]),
        Section("States on the map", shown("states", "state_spectra", "state_choices")),
    ]


def _days(states: RunStates) -> Table:
    numbers, seconds, _ = tables.by_day(states)
    unit, length = ("Minutes", 60) if states.summary.timed else ("Frames", 1)
    rows = np.column_stack([seconds, seconds.sum(axis=1)]) / length
    return Table(
        f"{unit} of each state",
        ["day", *states.naming.labels, "in all"],
        [(day, *(f"{one:,.1f}" for one in row)) for day, row in zip(numbers, rows, strict=True)],
    )


def _faults(states: RunStates) -> list[Item]:
    rows = [
        (
            ", ".join(names),
            _what(fault),
            moment(states, fault.start),
            moment(states, fault.start + fault.duration),
            _FAULTS[fault.kind][1],
        )
        for names, fault in _grouped(states)
    ]
    header = ["contacts", "fault", "from", "to", "for the states"]
    note = "The map and its regions are made from the signal as it was recorded."
    return [Table("Contacts that failed", header, rows, note)] if rows else []


def _events_in(states: RunStates, start: float, length: float) -> str:
    s = states.summary
    onset, lasts, code = s.events.T
    near = (onset <= start + length) & (onset + lasts >= start)
    return listing(list(dict.fromkeys(s.event_labels[int(n)] for n in code[near])), 3)


def _unusual(states: RunStates) -> Item:
    s, found = states.summary, states.unusual()
    if not found:
        return "No stretch lies far from every common state."
    rows = [
        (
            rank,
            moment(states, one["start"]),
            lasting(s, one["duration"]),
            number(float(f"{one['peak']:.2g}")),
            "; ".join(map(describe_cause, one["causes"])),
            _events_in(states, one["start"], one["duration"]),
        )
        for rank, one in enumerate(found[:_MOST_ROWS], 1)
    ]
    header = ["rank", "from", "for", "peak (SD)", "against the nearest state", "events"]
    width = len(header) - (not len(s.events))
    return Table(
        "The most unusual stretches",
        header[:width],
        [row[:width] for row in rows],
        "Ranked by how far, and for how long, they lie from every common state, once the faults "
        "of contacts are taken out. Seizures and artefacts both come here: look at the signal.",
    )


def _novel(states: RunStates, record: RunRecord) -> list[Item]:
    """For a run whose frames were not all in the map's fit."""
    novel = record["novel"]
    if (record["map"]["fitted"] and not record["settings"].get("withhold")) or not novel["causes"]:
        return []
    both = sorted(zip(novel["stretches"], novel["causes"], strict=True), key=lambda n: -n[0][1])
    rows = [
        (moment(states, start), duration(length), "; ".join(map(describe_cause, causes)))
        for (start, length), causes in both[:_MOST_ROWS]
    ]
    note = "They lie beyond the map's training set. A failed contact can be the cause."
    return [
        Table(
            "The longest novel stretches", ["from", "for", "against the nearest state"], rows, note
        )
    ]
