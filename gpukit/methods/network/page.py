"""The report of `gpukit network`, from its store alone."""

import numpy as np
from xarray import Dataset

from gpukit.methods.network.page_parts import (
    features_method,
    spikes_page,
    states_method,
    states_section,
)
from gpukit.networks.contrasts import ALPHA, correlation
from gpukit.networks.dbn import graph_of
from gpukit.plots import networks as plots
from gpukit.plots.layouts import Sites
from gpukit.report import Item, Page, Picture, Section, Table
from gpukit.report.analysis import Draft, RunRecord
from gpukit.wording import counted, duration, time_unit

_REGIONS_DRAWN = 12
_FEW_TRIALS = 20


def page(dataset: Dataset, run: RunRecord) -> Page:
    data = Draft(dataset, run)
    if "community" in dataset:
        return spikes_page(data)
    sites, sections = Sites.stored(dataset.attrs), []
    if "lag" in dataset:
        sections += [_events(data, sites), _signals(data)]
        if "pair_distance" in dataset:
            sections.append(_conditions(data))
    if "network" in dataset:
        sections.append(_whole(data, sites))
    if "region_network" in dataset:
        sections.append(_regions(data, sites))
    if "centroid" in dataset:
        sections.append(states_section(data, sites))
    data.checks.append(
        "An edge means that one channel's band power helps to predict another's, a step later. "
        "A source that was not recorded, or the shared reference, can make such edges too."
    )
    methods = (
        "They are z-scored against the baseline. At each step they are regressed on the step "
        f"before, with a Gaussian kernel, a ridge penalty set to {data.settings['ridge']:g} and "
        f"{'a' if data.settings['intercept'] else 'no'} constant. The coefficients' magnitudes are "
        "the edges; around events, each is first z-scored against its own baseline."
        f"{states_method(data)} {data.outcome()}"
    )
    return data.page("Directed network", sections, f"{features_method(data)} {methods}")


def _role(data: Draft) -> str:
    return "driver" if data.settings["direction"] == "out" else "receiver"


def _whole(data: Draft, sites: Sites) -> Section:
    ranks, halves, steps = data["network_centrality"], data["half_centrality"], data.run["steps"]
    order, hub, measure = (
        np.argsort(-ranks, kind="stable"),
        data["hub"],
        data.settings["centrality"],
    )
    shares = ranks / ranks.mean()
    data.state("hubs")
    if np.isfinite(agreement := correlation(*halves)):
        data.checks.append(
            f"The mean networks of two interleaved halves give centralities with r = "
            f"{agreement:.2f}. Near 0, the ranking is noise."
        )
    if lost := steps["total"] - steps["valid"] - data.run["inputs"]["n_segments"]:
        data.checks.append(f"{counted(lost, 'step')} of {steps['total']:,} are masked.")

    unit, length = time_unit(float(np.ptp(data["overview_time"])))
    times, x = data["overview_time"] / length, f"time ({unit})"
    power, moving = data["overview_power"][None], data["overview_centrality"][None]
    rows = [(data.channels[at], ranks[at], *halves[:, at], bool(hub[at])) for at in order]
    return Section("The whole recording", [
        Picture("network", "The mean network",
                f"Its strongest edges, on channels sized by their {measure}. {sites.caption}",
                plots.graphs(graph_of(data["network"])[None], ranks[None], sites, [""])),
        Picture("hubs", "Centrality of the mean network", "As a multiple of the channels' mean.",
                plots.site_maps(shares[None], sites, [""], measure, signed=False)),
        Picture("power", "Band power", "In standard deviations of the baseline. Grey is masked.",
                plots.channel_time(power, times, data.channels, label="z", x=x)),
        Picture("centrality", "Centrality over time",
                "Each step has a network of its own, which is far noisier than the mean.",
                plots.channel_time(moving, times, data.channels, label=measure, signed=False, x=x)),
        Picture("entropy", "Entropy of the centralities", _entropy_caption(data),
                plots.entropy([data["overview_entropy"][None]], times, [""], x)),
        Table("Channels", ["channel", measure, "one half", "the other", "hub"], rows, folded=True),
    ])  # fmt: skip


def _entropy_caption(data: Draft) -> str:
    way = "rises" if data.settings["entropy"] == "histogram" else "falls"
    return f"It {way} when some channels stand out from the others."


def _regions(data: Draft, sites: Sites) -> Section:
    seconds, ranks = data["region_seconds"], data["region_centrality"]
    visited = [at for at in np.argsort(-seconds, kind="stable") if seconds[at] > 0]
    if not visited:
        return Section("Regions", ["The state map has no valid frame at these times."])
    rows = []
    for at in visited:
        top, shares = np.argsort(-ranks[at])[:3], ranks[at] / ranks[at].mean()
        hubs = ", ".join(f"{data.channels[channel]} ({shares[channel]:.1f})" for channel in top)
        rows.append((int(at) + 1, duration(seconds[at]), hubs))
    drawn = visited[:_REGIONS_DRAWN]
    titles, networks = [f"region {at + 1}" for at in drawn], graph_of(data["region_network"][drawn])
    return Section("Regions of the state map", [
        Picture("regions", "Mean networks of the most visited regions",
                "A step's network spans about half a second, so brief visits blur together.",
                plots.graphs(networks, ranks[drawn], sites, titles)),
        Table("Each region's channels", ["region", "time", "most central (× the mean)"], rows,
              "Untested: some channel always comes first, and a few seconds give a noisy network."),
    ])  # fmt: skip


def _events(data: Draft, sites: Sites) -> Section:
    names, lags, measure = data.conditions, data["lag"], data.settings["centrality"]
    significant, driver_p, rows = data["p"] <= ALPHA, data["driver_p"], []
    counts = np.bincount(data["trial_condition"])
    for index, name in enumerate(names):
        found = [at for at in np.argsort(driver_p[index]) if data["driver"][index, at]]
        drivers = [f"{data.channels[at]} (p = {driver_p[index, at]:.1g})" for at in found]
        central = [data.channels[at] for at in np.flatnonzero(data["central"][index])]
        rows.append(
            (name, counts[index], ", ".join(drivers) or "none", ", ".join(central) or "none")
        )
    data.state("drivers")
    data.state("onsets")
    if aligned := data.settings["align"]:
        data.checks.append(f"Times count from the next {aligned}, and not from the cue.")
    data.state("baseline_hubs")
    if counts.min() < _FEW_TRIALS:
        data.warnings.append(
            f"With {counts.min()} trials in a condition, only strong effects show."
        )

    entropies = [data["trial_entropy"][data["trial_condition"] == at] for at in range(len(names))]
    items: list[Item] = [
        Table("Conditions", ["condition", "trials", f"{_role(data)}s", "central set"], rows,
              f"A {_role(data)}'s centrality rises from its baseline, with p corrected for all "
              "channels and conditions. The central set is the thesis's: any step that differs, "
              "up or down, at a false discovery rate of 0.05. It does not "
              "allow for spread."),
        Picture("event_power", "Band power", "The mean over trials, in deviations of the baseline.",
                plots.channel_time(data["mean_power"], lags, data.channels, names, "z")),
        Picture("event_centrality", "Change of centrality",
                "Faded where it is not significant. Red is a rise, and one rise forces falls. "
                "One unfaded step in twenty may be false, so the first is no onset.",
                plots.channel_time(data["change"], lags, data.channels, names, measure,
                                   mask=significant)),
        Picture("event_entropy", "Entropy of the centralities",
                f"The mean and its standard error. {_entropy_caption(data)}",
                plots.entropy(entropies, lags, names)),
        Picture("baseline", "The network before the events",
                f"The strongest edges of the baselines' mean network. {sites.caption}",
                plots.graphs(graph_of(data["baseline_network"])[None],
                             data["baseline_network_centrality"][None], sites, [""])),
        Picture("correlation", "Does centrality follow power?",
                "Each channel's correlation over time. Near 1, the network adds little to power.",
                plots.correlations(data["power_correlation"], names)),
    ]  # fmt: skip
    if data["driver"].any():
        figure = plots.site_marks(data["driver"], sites, names)
        items.append(Picture("drivers", f"The {_role(data)}s", sites.caption, figure))
    if significant.any():
        items.append(Picture("central", "The central sets", sites.caption,
                             plots.site_marks(data["central"], sites, names)))  # fmt: skip
    if "onset" in data and np.isfinite(data["onset"]).any():
        figure = plots.site_maps(data["onset"], sites, names, plots.LAG, signed=False)
        caption = f"Where a {_role(data)}'s sustained rise reaches half its height."
        items.append(Picture("onsets", "Onsets", caption, figure))
    if significant.any() and len(names) > 1:
        figure = plots.channel_time(
            significant.sum(axis=0)[None], lags, data.channels, label="conditions", signed=False
        )
        items.append(Picture("counts", "Conditions with a significant change", "", figure))
    return Section("Around the events", items)


def _signals(data: Draft) -> Section:
    channels, names = [data.channels[at] for at in data["signal_channel"]], data.conditions
    chosen = "were asked for" if data.settings["causality_channels"] else "change most"
    items: list[Item] = [f"These are the raw signals of the channels that {chosen}."]
    if "spectrogram" in data:
        decibels, against = data["spectrogram"][0], "its baseline"
        if len(names) > 1:
            decibels, against = (
                decibels - data["spectrogram"][1],
                f"{names[1]}, each against baseline",
            )
        axes = data["spectrogram_lag"], data["spectrogram_freq"]
        figure = plots.spectrograms(decibels, *axes, channels)
        items.append(Picture("spectrograms", "Spectrograms", f"{names[0]} less {against}.", figure))
    if "causality" in data:
        change, p = data["causality_change"], data["causality_p"]
        caption = (
            "Each edge's largest change of direct flow from the baseline. A star marks p ≤ 0.05 in "
            "a permutation test of our own, within one condition, which does not allow for how "
            "channels were chosen. The flows are normalised, so others fall when one rises."
        )
        figure = plots.causality(change, p, channels, names)
        items.append(Picture("causality", "Event-related causality", caption, figure))
        data.state("flows")
    return Section("Spectra and causality", items)


def _conditions(data: Draft) -> Section:
    names = data.conditions
    columns = [
        data[f"pair_{n}"] for n in ("distance", "distance_p", "correlation", "correlation_p")
    ]
    pairs = list(zip(*np.triu_indices(len(names), 1), strict=True))
    rows = [(names[a], names[b], *(column[a, b] for column in columns)) for a, b in pairs]
    data.state("conditions")
    titles = ["distance of central sets", "correlation of maps"]
    return Section("Conditions compared", [
        Picture("pairs", "Do the conditions differ?",
                f"From {data.settings['permutations']:,} shuffles of trials, after Bonferroni.",
                plots.pair_tests(columns[1::2], names, titles)),
        Table("Pairs", ["condition", "condition", "distance", "p", "correlation", "p"], rows),
    ])  # fmt: skip
