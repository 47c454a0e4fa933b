"""The report of `gpukit microstates`."""

from collections.abc import Sequence

import numpy as np
from xarray import Dataset

from gpukit.plots import microstates as plots
from gpukit.plots.layouts import Sites
from gpukit.report import Item, Page, Picture, Section, Table
from gpukit.report.analysis import Draft, RunRecord
from gpukit.wording import counted, percent


def page(dataset: Dataset, run: RunRecord) -> Page:
    """From microstates.zarr and run.json."""
    data = Draft(dataset, run)
    sites = Sites.stored(data.attrs)
    sections = [
        Section("States", _states(data, sites)),
        Section("Are they real?", _checks(data)),
        Section("Subjects", _subjects(data)),
    ]
    data.findings.append(_summary(data))
    data.state("order", ".0%")
    data.state("change", ".3f")
    if data.run["p_value"] is None:
        data.findings.append("No control was run. Noise gives states too, so these are untested.")
    return data.page("Connectivity microstates", sections, _methods(data))


def _ms(span: Sequence[float]) -> str:
    return f"{1000 * span[0]:.0f} to {1000 * span[1]:.0f} ms"


def _how(data: Draft) -> str:
    rule = "by the paper's CV" if data.settings.get("criterion") == "cv" else "on held-out trials"
    return "a number that was " + ("set" if data.settings["states"] else f"tuned {rule}")


def _summary(data: Draft) -> str:
    settings, trials = data.settings, data["n_trials"]
    return (
        f"From {_ms(settings['window'])} after {' or '.join(settings['event'])}, phase locking at "
        f"{settings['band'][0]:g} to {settings['band'][1]:g} Hz is described by "
        f"{counted(data.run['n_states'], 'state')} ({_how(data)}) in "
        f"{counted(data.dataset.sizes['segment'], 'segment')}. That explains "
        f"{percent(data.run['gev'])} of its variance, over "
        f"{counted(int(trials.sum()), 'trial')} of "
        f"{counted(len(trials), 'subject')}."
    )


def _states(data: Draft, sites: Sites) -> list[Item]:
    spans, labels = data["segment_span"], data["segment_state"]
    templates, graphs, names = data["template"], data["graph"], sites.names
    first, second = np.triu_indices(len(names), 1)
    peak = int(graphs.sum(axis=1).argmax())
    locking = data.dataset["phase_locking"][peak].to_numpy()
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
        for n, gev in enumerate(data["state_gev"])
    ]
    return [
        Picture(
            "states", "States after the event",
            "Each channel's mean over trials, with the states' segments. Below are each state's "
            f"strongest edges, 60 at most. {sites.caption}",
            plots.sequence(
                sites, data["evoked_time"], data["evoked"], spans, labels, templates
            ),
        ),
        Table("States", ["state", "segments", "variance explained", "strongest edges"], rows),
        Picture(
            "phase_locking", "Phase locking at one instant",
            "When it is furthest above its baseline. Left: every pair. Right: the edges that have "
            "risen most. Near channels lock at all times, because they see the same sources.",
            plots.instant(sites, locking, graphs[peak], float(data["time"][peak])),
        ),
    ]  # fmt: skip


def _checks(data: Draft) -> list[Item]:
    items: list[Item] = []
    if (p := data.run["p_value"]) is not None:
        how = "rotated in time" if data.run["inputs"]["epochs"] else "moved by up to some seconds"
        caption = f"In each draw every trial is {how}, at random. p = {p:.3g}."
        figure = plots.control(data.run["gev"], data["control_gev"])
        items.append(Picture("control", "Against random onsets", caption, figure))
    ks = data["n_states"]
    columns = {"held-out": "held_out", "GEV": "gev", "weighted GEV": "weighted_gev", "CV": "cv"}
    criteria = {name: data[variable] for name, variable in columns.items()}
    if len(ks) > 1:
        caption = (
            "States fitted on half of the trials are scored on the other half. That rule takes "
            "the fewest within 0.01 of the best score. The paper's CV, lowest for the best, tends "
            "to choose too many. The line marks the number in use."
        )
        drawn = {name: values for name, values in criteria.items() if name != "weighted GEV"}
        figure = plots.choice(ks, data.run["n_states"], **drawn)
        items.append(Picture("choice", "How many states", caption, figure))
    rows = list(zip(ks, *criteria.values(), strict=True))
    return [*items, Table("Criteria", ["states", *criteria], rows, folded=True)]


def _subjects(data: Draft) -> list[Item]:
    shares, names = data["existence"], data.attrs["subjects"]
    caption = "Of the group's samples in a state, the share that a subject's own graphs label alike"
    rows: list[Sequence[object]] = [
        (name, n, *map(percent, own))
        for name, n, own in zip(names, data["n_trials"], shares, strict=True)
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


def _methods(data: Draft) -> str:
    s = data.settings
    phases = (
        "7-cycle Morlet wavelets" if s["mode"] == "morlet" else "a band-pass and Hilbert's phase"
    )
    return (
        f"Phase locking over trials was taken from {phases}, {data.attrs['graph_rate']:g} times a "
        f"second. Each subject's edges were z-scored against {_ms(s['baseline'])}, the strongest "
        f"{percent(s['keep'])} of each graph were kept if positive, and subjects were averaged. "
        f"Graphs were clustered by their cosine, with the best of {s['restarts']:,} runs of "
        f"k-means, into {counted(data.run['n_states'], 'state')}, {_how(data)}. Runs under 30 ms "
        f"joined a neighbour. All else was set. {data.outcome()} "
        "After A. Mheich, M. Hassan, M. Khalil, "
        "C. Berrou and F. Wendling (2015), A new algorithm for spatiotemporal analysis of brain "
        "functional connectivity, Journal of Neuroscience Methods 242, 77–81."
    )
