"""The report of `gpukit microstates`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpukit.methods.statemap.page.prose import percent
from gpukit.plots import microstates as plots
from gpukit.plots.layouts import Sites
from gpukit.plots.style import counted
from gpukit.report.analysis import Record, framed
from gpukit.report.page import Page, Picture, Section, Table

if TYPE_CHECKING:
    from xarray import Dataset

_LEVEL = 0.05


def page(data: "Dataset", run: Record) -> Page:
    """From microstates.zarr and run.json."""
    sites = Sites.stored(data.attrs)
    sections = [
        Section("States", _states(data, sites)),
        Section("Are they real?", _checks(data, run)),
        Section("Subjects", _subjects(data)),
    ]
    findings = [_summary(data, run), _verdict(data, run)]
    return framed("Connectivity microstates", run, findings, sections, _methods(data, run))


def _ms(span: Any) -> str:
    return f"{1000 * span[0]:.0f} to {1000 * span[1]:.0f} ms"


def _summary(data: "Dataset", run: Record) -> str:
    settings, trials = run["settings"], data["n_trials"].values
    how = "as asked" if settings["states"] else "chosen on held-out trials"
    return (
        f"From {_ms(settings['window'])} after {' or '.join(settings['event'])}, phase locking at "
        f"{settings['band'][0]:g} to {settings['band'][1]:g} Hz is described by "
        f"{counted(run['n_states'], 'state')} ({how}) in "
        f"{counted(data.sizes['segment'], 'segment')}. They explain {percent(run['gev'])} of its "
        f"variance, over {counted(int(trials.sum()), 'trial')} of "
        f"{counted(len(trials), 'subject')}."
    )


def _verdict(data: "Dataset", run: Record) -> str:
    p, gev = run["p_value"], data["control_gev"].values
    if p is None:
        return "No control was run. Noise gives states too, so these are untested."
    known = gev[np.isfinite(gev)]
    reach = f"{percent(known.min())} to {percent(known.max())}" if len(known) else "nothing"
    if p <= _LEVEL:
        verdict = (
            "The event orders the graphs more than chance does. That does not show that each "
            "state or border is real, and an evoked potential alone can do it."
        )
    elif 1 / (1 + len(gev)) > _LEVEL:
        verdict = "With under 19 draws it cannot reach 0.05: give more --controls."
    else:
        verdict = "Chance does as well, so this is no evidence of real states."
    return (
        f"The p-value against the control: with random onsets, as many states explain {reach} "
        f"({counted(len(gev), 'draw')}), which gives p = {p:.3g}. {verdict}"
    )


def _states(data: "Dataset", sites: Sites) -> list[Any]:
    spans, labels = data["segment_span"].values, data["segment_state"].values
    templates, graphs, names = data["template"].values, data["graph"].values, sites.names
    first, second = np.triu_indices(len(names), 1)
    peak = int(graphs.sum(axis=1).argmax())
    rows = [
        (
            n + 1,
            ", ".join(map(_ms, spans[labels == n + 1])) or "only in runs under 30 ms",
            percent(gev),
            ", ".join(
                f"{names[first[edge]]}–{names[second[edge]]}"
                for edge in np.argsort(-templates[n])[:5]
                if templates[n, edge] > 0
            ),
        )
        for n, gev in enumerate(data["state_gev"].values)
    ]
    return [
        Picture(
            "states", "States after the event",
            "Each channel's mean over trials, with the states' segments. Below are each state's "
            f"strongest edges, 60 at most. {sites.caption}",
            plots.sequence(
                sites, data["evoked_time"].values, data["evoked"].values, spans, labels, templates
            ),
        ),
        Table("States", ["state", "segments", "variance explained", "strongest edges"], rows),
        Picture(
            "phase_locking", "Phase locking at one instant",
            "When it is furthest above its baseline. Left: every pair. Right: the edges that have "
            "risen most. Near channels lock at all times, because they see the same sources.",
            plots.instant(
                sites, data["phase_locking"][peak].values, graphs[peak], float(data["time"][peak])
            ),
        ),
    ]  # fmt: skip


def _checks(data: "Dataset", run: Record) -> list[Any]:
    items: list[Any] = []
    if run["p_value"] is not None:
        how = "rotated in time" if run["inputs"]["epochs"] else "moved by up to some seconds"
        caption = f"In each draw every trial is {how}, at random. p = {run['p_value']:.3g}."
        figure = plots.control(run["gev"], data["control_gev"].values)
        items.append(Picture("control", "Against random onsets", caption, figure))
    ks = data["n_states"].values
    columns = {"held-out": "held_out", "GEV": "gev", "weighted GEV": "weighted_gev", "CV": "cv"}
    criteria = {name: data[variable].values for name, variable in columns.items()}
    if len(ks) > 1:
        caption = (
            "States fitted on half of the trials are scored on the other half. The fewest within "
            "0.01 of the best score are kept. The paper's CV, lowest for the best, tends to choose "
            "too many."
        )
        drawn = {name: values for name, values in criteria.items() if name != "weighted GEV"}
        figure = plots.choice(ks, run["n_states"], **drawn)
        items.append(Picture("choice", "How many states", caption, figure))
    rows = list(zip(ks, *criteria.values(), strict=True))
    return [*items, Table("Criteria", ["states", *criteria], rows, folded=True)]


def _subjects(data: "Dataset") -> list[Any]:
    shares, names = data["existence"].values, data.attrs["subjects"]
    caption = "Of the group's samples in a state, the share that a subject's own graphs label alike"
    rows: list[Any] = [
        (name, n, *map(percent, own))
        for name, n, own in zip(names, data["n_trials"].values, shares, strict=True)
    ]
    if len(names) > 1:
        caption += ": the mean, the standard deviation, and a dot for each subject."
        rows.append(("mean", None, *map(percent, shares.mean(axis=0))))
        rows.append(("SD", None, *map(percent, shares.std(axis=0, ddof=1))))
    else:
        caption += ". One subject is its own group, so this says nothing here."
    header = ["subject", "trials", *(f"state {n}" for n in range(1, shares.shape[1] + 1))]
    return [
        Picture("existence", "Existence of each state", caption, plots.existence(shares)),
        Table("Existence by subject", header, rows, folded=len(names) == 1),
    ]


def _methods(data: "Dataset", run: Record) -> str:
    s = run["settings"]
    phases = (
        "7-cycle Morlet wavelets" if s["mode"] == "morlet" else "a band-pass and Hilbert's phase"
    )
    return (
        f"Phase locking over trials was taken from {phases}, {data.attrs['graph_rate']:g} times a "
        f"second. Each subject's edges were z-scored against {_ms(s['baseline'])}, the strongest "
        f"{percent(s['keep'])} of each graph were kept if positive, and subjects were averaged. "
        f"Graphs were clustered by their cosine, with the best of {s['restarts']:,} runs of "
        "k-means. Runs under 30 ms joined a neighbour. After A. Mheich, M. Hassan, M. Khalil, "
        "C. Berrou and F. Wendling (2015), A new algorithm for spatiotemporal analysis of brain "
        "functional connectivity, Journal of Neuroscience Methods 242, 77–81."
    )
