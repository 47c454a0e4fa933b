"""The report of `gpukit decode`, from its store alone."""

import numpy as np
from xarray import Dataset

from gpukit.decoding.burg import WINDOW_S
from gpukit.methods.network.page_parts import features_method
from gpukit.networks.contrasts import ALPHA
from gpukit.plots import decoding as plots
from gpukit.plots.layouts import Sites
from gpukit.plots.networks import site_maps
from gpukit.recording.names import listing
from gpukit.report import Page, Picture, Section, Table
from gpukit.report.analysis import Draft, RunRecord

_STEPS_DRAWN, _TARGETS_DRAWN = 4000, 6
_POOLS = {"all": "all channels", "power": "power-modulated", "central": "central"}
_METHODS = {
    "classes": "Classes come from a linear discriminant with shrinkage, in up to ten folds.",
    "control": "The control rule takes mu power from Burg spectra of order 15, every half second.",
    "movement": "The Kalman filter is fitted by least squares, on windows that end at each step.",
}


def page(dataset: Dataset, run: RunRecord) -> Page:
    data = Draft(dataset, run)
    parts = {"classes": _classes, "control": _control, "movement": _movement}
    sections = [section(data) for name, section in parts.items() if name in run]
    methods = [features_method(data), *(_METHODS[name] for name in parts if name in run)]
    return data.page("Decoding", sections, " ".join(methods))


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _classes(data: Draft) -> Section:
    facts, names, labels = data.run["classes"], data.conditions, data["trial_condition"]
    sites, shuffled = Sites.stored(data.attrs), data["shuffled_accuracy"]
    verdict = "better than" if facts["p"] <= ALPHA else "no clear gain on"
    data.findings.append(
        f"From all channels, {len(labels)} held-out trials of {listing(names)} are told apart with "
        f"a balanced accuracy of {_percent(facts['accuracy'])}. That is {verdict} chance, "
        f"{_percent(facts['chance'])} (p = {facts['p']:.2g})."
    )
    data.checks.append(
        f"With {len(shuffled)} shuffles of the labels, the mean accuracy is "
        f"{_percent(shuffled.mean())}. Channels are chosen and scaled inside each training fold."
    )
    pools = [_POOLS[name] for name in data.attrs["pools"]]
    predicted, chosen = data["trial_predicted"], data["chosen"]
    confusion = [
        (name, *np.bincount(predicted[labels == at], minlength=len(names)))
        for at, name in enumerate(names)
    ]
    members = [
        (pool, ", ".join(np.array(data.channels)[shares >= 0.5]) or "none")
        for pool, shares in zip(pools[1:], chosen[1:], strict=True)
    ]
    change = np.stack([data["trial_change"][labels == at].mean(axis=0) for at in range(len(names))])
    return Section("Classes", [
        Picture("accuracy", "Accuracy against the number of channels",
                "The mean and standard deviation over random subsets of each pool. They share "
                "their trials, so the bands are no confidence intervals.",
                plots.by_count(data["accuracy"], data["size"], pools, chance=facts["chance"])),
        Picture("shuffles", "Against shuffled labels", "From all channels.",
                plots.shuffles(shuffled, facts["accuracy"])),
        Picture("power", "Band power against the baseline", sites.caption,
                site_maps(change * 10 / np.log(10), sites, names, "dB")),
        Table("Held-out trials", ["class", *(f"taken for {name}" for name in names)], confusion),
        Table("Pools", ["pool", "channels"], members, "Those chosen in half of the folds or more."),
    ])  # fmt: skip


def _control(data: Draft) -> Section:
    facts, names, labels = data.run["control"], data.conditions, data["trial_condition"]
    channels = [data.channels[at] for at in data["control_channel"]]
    data.findings.append(
        f"The mu-band rule on {listing(channels)} moves the cursor in {_percent(facts['moved'])} "
        f"of windows, and {_percent(facts['accuracy'])} of its moves are right. It ends on the "
        f"right side in {facts['won']} of the {facts['decided']} trials that end on a side "
        f"(p = {facts['p']:.2g})."
    )
    text = (
        f"Trials of {facts['windows']} windows are too short for the cursor task, in which random "
        f"commands reach 7 within 30 steps in {_percent(facts['chance'])} of trials."
    )
    if cursor := facts.get("cursor"):
        text = (
            f"The cursor reaches its target, 7 steps away, in {cursor['successes']} of "
            f"{len(labels)} trials. Independent commands through the same gate would in "
            f"{_percent(cursor['chance'])} (p = {cursor['p']:.2g}); slow drifts raise that level."
        )
        data.findings.append(text)
    power = data["mu_power"]
    rows = [(name, *np.nanmean(power[labels == at], axis=(0, 1))) for at, name in enumerate(names)]
    return Section("The mu-band control rule", [
        text,
        Picture("cursor", "The cursor", f"Held-out trials, and their means. {names[0]} is upwards.",
                plots.cursor(data["command"], labels, names, WINDOW_S)),
        Table("Mean power from 8 to 12 Hz (dB)", ["class", *channels], rows),
    ])  # fmt: skip


def _movement(data: Draft) -> Section:
    names, r, by_fold = data.attrs["targets"], data["r"], data["fold_r"]
    scores = [f"{name} with r = {value:.2f}" for name, value in zip(names, r, strict=True)]
    data.findings.append(f"On held-out data, a Kalman filter follows {listing(scores)}.")
    data.checks.append(
        "The five folds are runs of time, and no training window overlaps a tested one. A slow "
        "target can correlate by chance: --shuffle shows by how much."
    )
    shown = data.dataset.isel(step=slice(_STEPS_DRAWN), target=slice(_TARGETS_DRAWN))
    arrays = [shown[name].to_numpy() for name in ("time", "actual", "estimate", "estimate_sd")]
    figure = plots.movement(arrays[0], arrays[1], arrays[2], arrays[3], names[:_TARGETS_DRAWN])
    header = ["target", "all folds", *(f"fold {at + 1}" for at in range(len(by_fold)))]
    return Section("The continuous target", [
        Picture("movement", "Actual and decoded",
                f"Up to {_STEPS_DRAWN:,} steps. The band is the filter's own standard deviation.",
                figure),
        Table("Pearson's r", header, list(zip(names, r, *by_fold, strict=True))),
    ])  # fmt: skip
