"""The report of `gpukit curves`."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import squareform
from xarray import Dataset

from gpukit.curves.splines import spline
from gpukit.curves.windows import group_channels
from gpukit.plots import curves as plots
from gpukit.plots import timeline
from gpukit.plots.layouts import Sites
from gpukit.plots.style import colour_of
from gpukit.recording.names import listing
from gpukit.report import Item, Page, Picture, Section, Table
from gpukit.report.analysis import Draft, RunRecord
from gpukit.wording import counted, duration, number, percent

_MOST_PANELS = 12
_MOST_ROWS = 200


def page(dataset: Dataset, run: RunRecord) -> Page:
    """From curves.zarr and run.json."""
    data = Draft(dataset, run)
    sites = Sites.stored(data.attrs, unused=True)
    sections = [
        Section("States", _states(data, sites)),
        Section("Control with shifted channels", _control(data)),
        *([Section("Regions of the state map", _regions(data, sites))] if "region" in data else []),
        Section("Inside a window", _windows(data, sites)),
    ]
    data.findings.append(_count(data))
    data.state("states", ".0%")
    data.state("timing")
    return data.page("Curve clustering", sections, _methods(data))


def _count(data: Draft) -> str:
    k, length = data.run["n_states"], data.attrs["window_samples"] / data.run["inputs"]["sfreq"]
    windows = f"{counted(data.run['windows']['valid'], 'window')} of {duration(length)}"
    if data.settings["states"]:
        return f"{windows} are cut into {counted(k, 'state')}, a number that was set."
    if k == 1 < data.run.get("g3_states", 1):
        return (
            f"{windows} are counted as 1 state, since no valley was found among them. G3 alone "
            f"would cut them into {data.run['g3_states']}, which --states draws."
        )
    return f"{windows} are cut into {counted(k, 'state')}, a number that was tuned by G3."


def _members(data: Draft, labels: NDArray[np.integer]) -> str:
    names = np.array(data.channels)
    clusters = (names[labels == label].tolist() for label in range(1, labels.max() + 1))
    return "; ".join(f"{n}: {listing(own, 12)}" for n, own in enumerate(clusters, 1))


def _states(data: Draft, sites: Sites) -> list[Item]:
    k, state, clusters = data.run["n_states"], data["state"], data["state_clusters"]
    sampled, mapped = data["sampled_window"], data["mapped_window"]
    counts, visits = np.bincount(state, minlength=k + 1)[1:], data["visits"]
    step = data.attrs["step_samples"] / data.run["inputs"]["sfreq"]
    colours = [colour_of(label) for label in range(1, k + 1)]
    in_time = timeline(data["time"], state, colours, data.attrs["events"])
    in_time.axes[-1].set_ylabel("state")
    rows = [
        (
            n + 1,
            percent(counts[n] / counts.sum()),
            visits[n],
            duration(counts[n] * step / visits[n]),
            f"{moves.argmax() + 1} ({percent(moves.max())})" if moves.any() else None,
            _members(data, clusters[n]),
        )
        for n, moves in enumerate(data["transitions"])
    ]
    header = ["state", "windows", "visits", "mean visit", "most often leads to", "channel clusters"]
    titles = [f"State {label}" for label in range(1, min(k, _MOST_PANELS) + 1)]
    stress = data["stress"]
    return [
        Picture(
            "timeline", "States in time",
            "Each window's state. Windows that overlap are alike for that reason alone.", in_time,
        ),
        *_mantel(data),
        Picture(
            "groupings", "Each state's clusters of channels",
            "From the mean distances over the state's windows. Colours and symbols mark clusters "
            f"within one panel. G3 cuts unrelated channels too. {sites.caption}",
            plots.groupings(sites, titles, clusters[: len(titles)]),
        ),
        Picture(
            "window_tree", "The tree of windows",
            f"Ward's clustering of {counted(len(sampled), 'window')}, cut at the dashed line.",
            plots.dendrogram(data["tree"], state[sampled], [*map(str, sampled)], "window"),
        ),
        Picture(
            "window_map", "The map of windows",
            f"Non-metric scaling of {counted(len(mapped), 'window')}, coloured by state. Some show "
            "their number, from 0. Only the order of the distances has a meaning.",
            plots.windows(data["place"], mapped, state[mapped], stress[1]),
        ),
        Picture(
            "criteria", "How many states, and how true a map",
            "G3 is lowest for the best cut; the line marks the one in use. A map with a stress "
            "under 0.05 is good.",
            plots.criteria(data["g3"], k, stress),
        ),
        Table("States", header, rows),
        *_by_file(data, state, k),
    ]  # fmt: skip


def _mantel(data: Draft) -> list[Item]:
    if "mantel_r" not in data:
        return []
    caption = (
        "Left: each window with the one before, which it may overlap. Right: the mapped windows, "
        "in order of time."
    )
    figure = plots.mantel(data["time"], data["mantel_r"], data["mapped_mantel"])
    return [Picture("mantel", "Mantel's r between windows", caption, figure)]


def _by_file(data: Draft, state: NDArray[np.integer], k: int) -> list[Table]:
    sources = data.attrs["sources"]
    if not 1 < len(sources) <= _MOST_ROWS:
        return []
    counts = np.zeros((len(sources), k + 1), int)
    np.add.at(counts, (data["source"], state), 1)
    header = ["file", *(f"state {label}" for label in range(1, k + 1)), "invalid"]
    rows = [(name, *np.roll(row, -1)) for name, row in zip(sources, counts, strict=True)]
    return [Table("Windows by file", header, rows, folded=len(rows) > 12)]


def _control(data: Draft) -> list[Item]:
    sampled = data["sampled_window"]
    figure = plots.control(
        data["time"][sampled],
        data["state"][sampled],
        data["control_state"],
        data["control_agreement"],
    )
    return [
        "Each channel is rotated within each window by a random time of its own. It keeps its mean "
        "and its power there, and loses its timing against the others. Then the windows are "
        "clustered anew. A window's distances have a mean Mantel r of "
        f"{data.run['control']['mantel']:.2f} with those of its shifted copy.",
        Picture(
            "control", "States with shifted channels",
            "Left: the states in both cases, each coloured in order of appearance. Right: how far "
            "the two agree, for every number of states. What agrees is due to power and means.",
            figure,
        ),
    ]  # fmt: skip


def _regions(data: Draft, sites: Sites) -> list[Item]:
    clusters, state = data["region_clusters"], data["state"]
    counts = np.zeros((len(clusters) + 1, state.max() + 1), int)
    np.add.at(counts, (data["region"], state), 1)
    counts = counts[1:, 1:]
    totals = counts.sum(axis=1)
    if not totals.any():
        return ["No valid window has its middle in a region of the state map."]
    shown = np.sort(np.argsort(-totals, kind="stable")[: min(_MOST_PANELS, (totals > 0).sum())])
    rows = [
        (n + 1, totals[n], f"{counts[n].argmax() + 1} ({percent(counts[n].max() / totals[n])})",
         _members(data, clusters[n]))
        for n in np.flatnonzero(totals)
    ]  # fmt: skip
    titles = [f"Region {n + 1}, {counted(totals[n], 'window')}" for n in shown]
    return [
        Picture(
            "regions", "Each region's typical clusters of channels",
            "From the mean distances over the windows whose middle lies in the region, for the "
            "commonest regions. A window may be longer than a visit to a region.",
            plots.groupings(sites, titles, clusters[shown]),
        ),
        Table(
            "All regions", ["region", "windows", "commonest state", "channel clusters"], rows,
            folded=len(rows) > _MOST_PANELS,
        ),
    ]  # fmt: skip


def _windows(data: Draft, sites: Sites) -> list[Item]:
    settings, sfreq, names = data.settings, data.run["inputs"]["sfreq"], data.channels
    numbers, samples = data["typical_window"], data["typical_samples"][0]
    labels = np.stack([data.dataset["channel_cluster"][n].to_numpy() for n in numbers])
    times = data["time"][numbers]
    titles = [f"State {n}, at {time:,.2f} s" for n, time in enumerate(times, 1)]
    kept, coefficients = np.flatnonzero(labels[0]), data["typical_spline"][0]
    fine = np.linspace(0, samples.shape[1] - 1, 400)
    curves, ms = spline(coefficients)(fine).T, fine * 1000 / sfreq
    _, tree = group_channels(data["typical_distance"][0], len(names), settings["linkage"])
    assert tree is not None  # A typical window is a valid one.
    likeness = squareform(np.corrcoef(curves[kept]), checks=False)
    one, other = (kept[side[np.nanargmin(likeness)]] for side in np.triu_indices(len(kept), 1))
    where = f"the typical window of state 1, at {times[0]:,.2f} s"
    return [
        Picture(
            "windows", "A typical window of each state",
            "Its clusters of channels, beside their map by non-metric scaling.",
            plots.window_maps(
                sites, titles, labels, data["typical_place"], data["typical_stress"]
            ),
        ),
        Picture(
            "channel_tree", "The tree of channels", f"In {where}, cut at the dashed line.",
            plots.dendrogram(tree.merges, labels[0, kept], [names[n] for n in kept], "channel"),
        ),
        Picture(
            "clusters", "The curves of each cluster", f"The splines in {where}.",
            plots.cluster_curves(ms, curves, labels[0], names),
        ),
        Picture(
            "electrodes", "The channels", f"{sites.caption} Any that are left out are hollow.",
            plots.electrodes(sites, len(names)),
        ),
        Picture(
            "mirror", "A curve and its mirror image",
            f"The most opposed channels in that window (r = {np.nanmin(likeness):.2f}). With "
            "--mirror, a curve is at no distance from its mirror image.",
            plots.mirror(ms, curves[one], curves[other], [names[one], names[other]]),
        ),
        Picture(
            "spline", "From samples to a curve",
            f"A cubic smoothing spline with λ = {settings['smoothing']:g}, in that window.",
            plots.fitted(samples[kept[0]], spline(coefficients[:, kept[0]]), sfreq, names[kept[0]]),
        ),
        Picture(
            "basis", "The B-splines", "A curve is a weighted sum of these. Every sample is a knot.",
            plots.basis(),
        ),
    ]  # fmt: skip


def _methods(data: Draft) -> str:
    s, attrs, windows = data.settings, data.attrs, data.run["windows"]
    tolerated = [f"delays of up to {number(1000 * s['max_delay'])} ms"] * bool(s["max_delay"])
    tolerated += ["both signs"] * s["mirror"]
    counts, asked = data["n_channel_clusters"], s["channel_clusters"]
    cut = f"The number of clusters was set to {asked}"
    if not asked:
        cut = (
            "The number of clusters was tuned by G3, which cannot answer 1, to a median of "
            f"{np.median(counts[counts > 0]):g}"
        )
    rest = (
        " The others joined the nearest cluster." if windows["sampled"] < windows["valid"] else ""
    )
    return (
        f"Each channel was fitted with a cubic smoothing spline (λ set to {s['smoothing']:g}). In "
        f"windows of {attrs['window_samples']} samples, {attrs['step_samples']} apart, channels "
        f"were compared by the L2 distance of their {'z-scored ' * s['zscore']}"
        f"{'derivatives' if s['derivative'] else 'curves'}"
        f"{', least over ' * bool(tolerated)}{' and '.join(tolerated)}, and clustered by "
        f"{s['linkage'].replace('ward', 'Ward')} linkage. {cut}. Windows were compared by "
        "√(2(1 − r)), with r the "
        f"{'Spearman' if s['spearman'] else 'Pearson'} Mantel statistic of their distances, and "
        f"{windows['sampled']:,} were clustered by Ward's method.{rest} {_count(data)} "
        f"{data.outcome()} After O. Vsevolozhskaya "
        "(2009), Analysis of localized brain activity, Montana State University."
    )
