"""The figures of a run's lasting states by name, with their captions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpukit import plots
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.states.describing import contrasts, lasting
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.plots import states as draw
from gpukit.plots.sequences import event_rows
from gpukit.plots.style import colour_of
from gpukit.report import Picture


def colours(states: RunStates) -> list[str]:
    """One for each of ``naming.labels``."""
    return [colour_of(n + 1) for n in range(len(states.naming.labels))]


def state_at(states: RunStates, times: NDArray[np.floating]) -> NDArray[np.int32]:
    """The number in ``naming.labels`` of the state at each of `times`; 0 where there is none."""
    visits = states.bouts()
    at = np.searchsorted(visits["start"], times + 1e-7, side="right")
    ends = np.append(-np.inf, visits["start"] + visits["duration"])
    return np.append(0, visits["state"])[at] * (times < ends[at] - 1e-7)


def _hypnogram(states: RunStates) -> Picture:
    s, days, visits = states.summary, states.days, states.bouts()
    limits = states.array("bin_limits").clip(s.span[0], s.span[1])
    events = s.events[(s.events[:, 0] < s.span[1]) & (s.events[:, :2].sum(axis=1) >= s.span[0])]
    labels, rows = event_rows([s.event_labels[int(code)] for code in events[:, 2]])
    bout, bout_day, bouts = days.cut(visits["start"], visits["duration"])
    event, event_day, marks = days.cut(events[:, 0], events[:, 1])
    row, bin_day, bins = days.cut(limits[:, 0], np.diff(limits)[:, 0])
    state, label = visits["state"][bout], np.array(rows, int)[event]
    spectrogram, names = states.array("spectrogram")[row], states.naming.labels
    shown = [
        draw.Day(
            day,
            [bouts[(bout_day == day) & (state == n + 1)] for n in range(len(names))],
            {
                labels[n]: marks[(event_day == day) & (label == n)]
                for n in np.unique(label[event_day == day])
            },
            bins[bin_day == day],
            spectrogram[bin_day == day],
        )
        for day in np.unique(bin_day).tolist()
    ]
    caption = "The states in colour"
    caption += ", the events in black" * bool(len(events))
    caption += ", and the spectrum, averaged over channels" * bool(s.freqs) + "."
    if len(shown) > 1:
        caption += " A day is 24 hours." if days.begins is None else " Days run from noon to noon."
    figure = draw.hypnogram(shown, names, colours(states), s.freqs, days.begins, s.timed)
    return Picture("hypnogram", "Hypnogram", caption, figure)


def _contacts(states: RunStates) -> Picture:
    days, (first, last) = states.days, states.summary.span
    limits = states.array("bin_limits").clip(first, last)
    bins = days.elapsed(limits[:, :1]) + limits - limits[:, :1]
    faults = []
    for fault in states.contacts.faults:
        start, end = days.elapsed([max(fault.start, 0), fault.start + fault.duration])
        faults.append(replace(fault, start=float(start), duration=float(end - start)))
    return Picture(
        "contacts",
        "Contacts over time",
        "Each channel's amplitude over all bands, as recorded, against its own usual level. A "
        "change of state runs down the picture; a fault runs along one row, and is boxed.",
        draw.contacts(bins, states.array("loudness"), faults, states.channels, days.begins),
    )


def _on_the_map(states: RunStates) -> Picture:
    s, names = states.summary, states.naming.labels
    state, watershed = state_at(states, s.track_time), load_watershed(states.folder)
    return Picture(
        "states",
        "The map, coloured by state",
        "Each dot is a frame. Grey lines bound the regions. The states are found in the "
        "amplitudes, and not on the map, so the two need not agree.",
        draw.on_the_map(watershed, s.track_place, state, names, colours(states)),
    )


def _spectra(states: RunStates) -> Picture:
    s, names = states.summary, states.naming.labels
    return Picture(
        "state_spectra",
        "Each state's spectrum" if s.freqs else "Each state's features",
        "Averaged over channels, in the recording that the states were found in."
        if s.freqs
        else "In the table that the states were found in.",
        draw.spectra(contrasts(states), s.freqs, s.channels, names, colours(states)),
    )


def _choices(states: RunStates) -> Picture:
    model, s = states.model, states.summary
    count, unit = int((model.reserved < 0).sum()), "s" if s.timed else "frames"
    return Picture(
        "state_choices",
        "The evidence for the number of states and their time scale",
        "Unless it is set, the number is the largest at which both curves are at or above what is "
        f"needed. A step, marked on the right, is {lasting(s, model.timescale_s)}. Unless it is "
        "set, it grows with the square root of the time over which the levels stay alike.",
        draw.choices(model.evidence, count, model.autocorrelation, model.timescale_s, unit),
    )


def _transitions(states: RunStates) -> Picture:
    steps, _, rate = states.memory
    return Picture(
        "state_transitions",
        "Transitions between states, T(τ)",
        "The probability of being in each state τ steps after being in another. Rows sum to 1.",
        plots.transitions(steps, rate, (1, 10, 100, 1000), states=states.naming.labels),
    )


def _markov(states: RunStates) -> Picture:
    return Picture(
        "state_markov",
        "The states beside a Markov model",
        "The model is T(1) raised to the power τ. Above, with self-transitions; below, without.",
        plots.markov(*states.memory, (100, 3), states=states.naming.labels),
    )


def _eigenvalues(states: RunStates) -> Picture:
    return Picture(
        "state_eigenvalues",
        "Eigenvalues of T(τ) between states",
        "The longer they stay high, the longer the memory. Where the simulated chain's curves "
        "rise again, the sample is too small to tell. This is no test: gpukit validate makes one.",
        plots.eigenvalues(*states.memory, states=states.naming.labels),
    )


FIGURES: dict[str, Callable[[RunStates], Picture]] = {
    "hypnogram": _hypnogram,
    "states": _on_the_map,
    "state_spectra": _spectra,
    "contacts": _contacts,
    "state_choices": _choices,
    "state_transitions": _transitions,
    "state_markov": _markov,
    "state_eigenvalues": _eigenvalues,
}
_NEED_SEVERAL = ("state_spectra", "state_transitions", "state_markov", "state_eigenvalues")


def names_for(states: RunStates) -> list[str]:
    """Of every figure that these states can have."""
    left_out = [] if len(states.naming.labels) > 1 else [*_NEED_SEVERAL]
    left_out += [] if states.freqs else ["contacts"]
    return [name for name in FIGURES if name not in left_out]


def pictures(states: RunStates) -> dict[str, Picture]:
    return {name: FIGURES[name](states) for name in names_for(states)}
