"""The report of `gpukit decode`, from its store alone."""

from dataclasses import replace

import numpy as np
from xarray import Dataset

from gpukit.decoding.burg import WINDOW_S
from gpukit.methods.network.page_parts import features_method
from gpukit.plots import decoding as plots
from gpukit.plots.layouts import Sites
from gpukit.plots.networks import site_maps
from gpukit.report import Page, Picture, Section, Table
from gpukit.report.analysis import Draft, RunRecord

_STEPS_DRAWN, _TARGETS_DRAWN = 4000, 6
_POOLS = {"all": "all channels", "power": "power-modulated", "central": "central"}
_METHODS = {
    "classes": "Classes come from a linear discriminant, in up to ten folds. Its shrinkage, its "
    "scaling and the pools of channels were tuned within each training fold.",
    "control": "The control rule takes mu power from Burg spectra of order 15, every half second. "
    "Its weights and its gate were tuned within each training fold.",
    "movement": "A Kalman filter was tuned by least squares on four of five runs of time in turn, "
    "from windows that end at each step.",
}


def page(dataset: Dataset, run: RunRecord) -> Page:
    data, shown = Draft(dataset, run), dataset.attrs.get("show_cursor", False)
    parts = {"classes": _classes, "control": _control, "movement": _movement}
    names = [name for name in parts if name in run and (shown or name != "control")]
    sections = [parts[name](data) for name in names]
    methods = [features_method(data), *(_METHODS[name] for name in names), data.outcome(names)]
    made = data.page("Decoding", sections, " ".join(methods))
    return replace(made, aside=[_cursor(data)]) if "control" in run and not shown else made


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"


def _classes(data: Draft) -> Section:
    facts, names, labels = data.run["classes"], data.conditions, data["trial_condition"]
    sites, shuffled = Sites.stored(data.attrs), data["shuffled_accuracy"]
    data.state("classes", ".0%")
    data.checks.append(
        f"With {len(shuffled)} shuffles of the labels, the mean accuracy is "
        f"{_percent(shuffled.mean())}. Channels are chosen and scaled inside each training fold."
    )
    if data.run.get("schedule", {}).get("overlapping"):
        data.checks.append("Trials overlap, so none that touches a tested one is trained on.")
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


def _cursor(data: Draft) -> Picture:
    names = data.conditions
    figure = plots.cursor(data["command"], data["trial_condition"], names, WINDOW_S)
    caption = f"Held-out trials, and their means. {names[0]} is upwards."
    return Picture("cursor", "The cursor", caption, figure)


def _control(data: Draft) -> Section:
    facts, names, labels = data.run["control"], data.conditions, data["trial_condition"]
    channels = [data.channels[at] for at in data["control_channel"]]
    data.state("control", ".0%")
    task = f"Trials of {facts['windows']} windows are too short for the cursor task."
    if cursor := facts.get("cursor"):
        task = (
            f"It reaches its target, 7 steps away, in {cursor['successes']} of {len(labels)} "
            f"trials. Independent commands would in {_percent(cursor['chance'])}, and a slow drift "
            "in more, so that count is no test."
        )
    text = (
        f"The rule moves the cursor in {_percent(facts['moved'])} of windows, and "
        f"{_percent(facts['accuracy'])} of its moves are right. {task}"
    )
    power = data["mu_power"]
    rows = [(name, *np.nanmean(power[labels == at], axis=(0, 1))) for at, name in enumerate(names)]
    return Section("The mu-band control rule", [
        text,
        _cursor(data),
        Table("Mean power from 8 to 12 Hz (dB)", ["class", *channels], rows),
    ])  # fmt: skip


def _movement(data: Draft) -> Section:
    names, r, by_fold = data.attrs["targets"], data["r"], data["fold_r"]
    data.state("movement")
    data.checks.append(
        "The five folds are runs of time, and no training window overlaps a tested one."
    )
    shown = data.dataset.isel(step=slice(_STEPS_DRAWN), target=slice(_TARGETS_DRAWN))
    arrays = [shown[name].to_numpy() for name in ("time", "actual", "estimate", "estimate_sd")]
    figure = plots.movement(arrays[0], arrays[1], arrays[2], arrays[3], names[:_TARGETS_DRAWN])
    header = ["target", "all folds", *(f"fold {at + 1}" for at in range(len(by_fold)))]
    return Section("The continuous target", [
        Picture("movement", "Actual and decoded",
                f"Up to {_STEPS_DRAWN:,} steps. The band is the filter's own standard deviation.",
                figure),
        Table("Pearson's r", header, list(zip(names, r, *by_fold, strict=True)),
              "With the trends left in, and untested: two slow series often correlate by chance."),
    ])  # fmt: skip
