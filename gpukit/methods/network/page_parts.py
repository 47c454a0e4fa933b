"""What the reports of `network` and `decode` share, and the pages' parts on states and spikes."""

import numpy as np

from gpukit.networks.states import occupancy
from gpukit.plots import decoding, networks, task_states
from gpukit.plots.layouts import Sites
from gpukit.recording.names import listing
from gpukit.report import Item, Page, Picture, Section, Table
from gpukit.report.analysis import Draft
from gpukit.wording import counted, duration

_MODELS = {"state": "k-means", "hidden_state": "hidden Markov"}


def features_method(data: Draft) -> str:
    """The first sentence of the methods paragraph."""
    (low, high), window, step = (data.settings[name] for name in ("band", "window", "step"))
    estimator = "Welch" if data.settings.get("estimator") == "welch" else "multitaper"
    return (
        f"After Newman (2016), the features were set to log {estimator} power from {low:g} to "
        f"{high:g} Hz, in windows of {duration(window)} every {duration(step)} (reference: "
        f"{data.run['inputs']['reference'] or 'as recorded'})."
    )


def states_method(data: Draft) -> str:
    """How the number of task states came about, if there are any."""
    if "centroid" not in data:
        return ""
    k = len(data["centroid"])
    if "disagreement" not in data:
        return f" The number of task states was set to {k}."
    if k == 1:
        return (
            " Band power is counted as 1 state, since no valley was found in it. The most stable "
            f"cut would give {data.run['most_stable']}, which --states draws."
        )
    return f" The number of task states was tuned to {k}, by the agreement of two halves."


def states_section(data: Draft, sites: Sites) -> Section:
    centroids = data["centroid"]
    k, items = len(centroids), list[Item]([states_method(data).strip()])
    data.state("states", ".0%")
    if "disagreement" in data:
        caption = "The lowest median is the most stable. Noise has a most stable number too."
        figure = task_states.stability(
            data["state_count"], data["disagreement"], data["null_disagreement"]
        )
        items.append(Picture("stability", "How many states?", caption, figure))
    titles = [f"state {state + 1}" for state in range(k)]
    figure = networks.site_maps(centroids, sites, titles, "z")
    items.append(Picture("centroids", "The states' band power", sites.caption, figure))

    if "trial_state" in data:
        labels, lags = np.stack([data[f"trial_{name}"] for name in _MODELS]), data["lag"]
        conditions, delays = data["trial_condition"], data["trial_delay"]
        order = np.argsort(conditions, kind="stable")
        caption, cues = f"Trials run downwards by condition: {listing(data.conditions)}.", None
        if delays.any():
            caption, cues = (
                "Trials are sorted by response time; the line is the cue.",
                -delays[order],
            )
        figure = task_states.trial_states(labels[:, order], lags, list(_MODELS.values()), cues)
        items.append(Picture("trial_states", "States in each trial", caption, figure))
        cases = [(c, m) for c in range(len(data.conditions)) for m in range(len(_MODELS))]
        shares = np.stack([occupancy(labels[m, conditions == c], k) for c, m in cases])
        names = [f"{('k-means', 'HMM')[m]}: {data.conditions[c]}" for c, m in cases]
        items.append(
            Picture("occupancy", "Occupancy", "", task_states.occupancy(shares, lags, names))
        )
    leaving = (1 - np.diag(data["hidden_transitions"])).clip(1e-9)
    stays = [duration(data.settings["step"] / share) if k > 1 else None for share in leaving]
    percents = [[f"{100 * share:.1f} %" for share in data[f"{name}_share"]] for name in _MODELS]
    rows = list(zip(range(1, k + 1), *percents, stays, strict=True))
    caption = "Windows overlap, so no stay can be much shorter than one."
    items.append(Table("States", ["state", *_MODELS.values(), "mean stay (HMM)"], rows, caption))

    if "match_pair" in data:
        pairs, distances, match = data["match_pair"], data["match_distance"], data.run["match"]
        unmatched = [listing(list(map(str, states))) or "none" for states in match["unmatched"]]
        items.append(
            f"The states are paired with those of {listing(match['sources'], 2)} at a mean "
            f"distance of {distances.mean():.2f}. Left over there: {unmatched[0]}; here: "
            f"{unmatched[1]}. Any two sets can be paired, so this is no test of their likeness."
        )
        changes = networks.site_maps(
            data["match_change"], sites, [f"{a} → {b}" for a, b in pairs], "standard deviations"
        )
        bars = task_states.matches(pairs, distances)
        items.append(Picture("matches", "Matched states", "The line is the mean.", bars))
        items.append(
            Picture("changes", "What changed", "This recording less the earlier.", changes)
        )
    return Section("Task states", items)


def spikes_page(data: Draft) -> Page:
    labels, names, found = (
        data["community"],
        [str(u) for u in data["unit"]],
        data.run["communities"],
    )
    data.state("communities", ".2g")
    methods = (
        f"After Newman (2016), {len(labels)} units were cut by modularity into "
        f"{counted(labels.max(), 'group')}, in bins that were tuned to {duration(found['width'])}. "
        f"That rule often cuts independent trains too. {data.outcome()}"
    )
    times, units = data["raster_time"], data["raster_unit"]
    trains = [times[units == at] for at in range(len(labels))]
    rows = [
        (group, data["rate"][labels == group].mean(), ", ".join(np.array(names)[labels == group]))
        for group in range(1, labels.max() + 1)
    ]
    section = Section("Communities", [
        Picture("raster", "The first spikes", "Sorted and coloured by community.",
                decoding.raster(trains, labels, names)),
        Picture("membership", "Membership", "A larger unit lies nearer its community's centre.",
                decoding.membership(labels, data["strength"], Sites.of(names))),
        Picture("widths", "The bin width", "Q less that of the best of 20 surrogates.",
                decoding.bin_widths(data["width"], data["delta_q"])),
        Table("Communities", ["community", "mean rate (Hz)", "units"], rows),
    ])  # fmt: skip
    title = f"Spike-train communities of {data.run['inputs']['sources'][0]}"
    sections = [section, Section("Methods", [methods])]
    return Page(title=title, findings=data.findings, warnings=data.warnings, sections=sections)
