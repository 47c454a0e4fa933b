"""A run's figures by name, with their captions."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from gpukit import plots
from gpukit.dynamics import likeliest_path
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import load_watershed
from gpukit.methods.statemap.page import opening_figures
from gpukit.methods.statemap.page.colouring import colouring
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots.frames import dotted
from gpukit.plots.sequences import MOST_EVENT_ROWS
from gpukit.regions import Watershed
from gpukit.report import Picture
from gpukit.store.folder import Folder
from gpukit.wording import counted, number

_LONGEST_PATH = 10
# By their lower edges, in Hz.
_BANDS = {0: "< 4", 4: "4–8", 8: "8–13", 13: "13–30", 30: "30–80", 80: "> 80"}


@dataclass(frozen=True, eq=False)
class StoredRun:
    """What the figures are drawn from."""

    summary: Summary
    watershed: Watershed
    states: RunStates | None = None
    folder: Folder | None = None

    @classmethod
    def load(cls, folder: Folder) -> "StoredRun":
        return cls(Summary.load(folder), load_watershed(folder), RunStates.open(folder), folder)

    @property
    def commonest(self) -> int:
        return int(self.summary.frames_in.argmax()) + 1

    def checked(self, region: int) -> int:
        if region not in range(1, self.summary.n_regions + 1):
            raise InputError(f"The regions are 1 to {self.summary.n_regions}; got {region!r}.")
        return int(region)

    def pictures(self) -> dict[str, Picture]:
        """Every figure that this run can have."""
        of_states = opening_figures.pictures(self.states) if self.states else {}
        return of_states | {
            name: FIGURES[name](self) for name in names_for(bool(self.summary.freqs))
        }


def _traces(run: StoredRun) -> Picture:
    s = run.summary
    names = [s.channels[n] for n in s.shown]
    return Picture(
        "traces",
        "The signal",
        f"The opening stretch, unfiltered, on {len(names)} of {counted(len(s.channels), 'channel')}"
        ". The shaded part, its most abrupt change, is enlarged on the right.",
        plots.traces(s.opening_time, s.opening, names, (s.change_time, s.change)),
    )


def _density(run: StoredRun) -> Picture:
    return Picture(
        "density",
        "Density on the map",
        f"All {counted(int(run.summary.frames_in.sum()), 'valid frame')}, smoothed by a Gaussian "
        f"of σ = {number(run.watershed.sigma)} map units. Dark peaks are spectra to which the "
        "signal often returns. The axes have no meaning of their own.",
        plots.density(run.watershed, run.summary.density),
    )


def _regions(run: StoredRun) -> Picture:
    return Picture(
        "regions",
        "Regions",
        f"The watershed of the fitted density gives {counted(run.summary.n_regions, 'region')}, "
        "numbered from left to right. Each keeps its colour throughout. Colours repeat, so go by "
        "the number.",
        plots.regions(run.watershed),
    )


def _dominant(run: StoredRun) -> Picture:
    s = run.summary
    if any(anatomy for _, anatomy in s.dominant):
        names = [anatomy or channel for channel, anatomy in s.dominant]
        title = "anatomy of the dominant channel"
    else:
        names = [channel for channel, _ in s.dominant]
        title = "dominant channel" if s.freqs else "largest feature"
    what = "channel with the highest mean amplitude" if s.freqs else "feature with the highest mean"
    return Picture(
        "dominant",
        title.capitalize(),
        f"Each region is coloured by its {what}. If one is always the largest, it dominates "
        "everywhere. These are not the regions' own colours.",
        plots.dominant(run.watershed, names, title),
    )


def _bands(run: StoredRun) -> Picture:
    edges, names = zip(*_BANDS.items(), strict=True)
    found = [
        names[np.searchsorted(edges, hz, side="right") - 1] if ratio > 1 else ""
        for _, hz, ratio in run.summary.raised
    ]
    return Picture(
        "bands",
        "Most raised band",
        "Each region is coloured by the frequency at which one of its channels stands furthest "
        "above the recording's mean. Grey regions are raised nowhere, or were not sampled.",
        plots.dominant(run.watershed, found, "most raised band (Hz)", names),
    )


def _wavelets(run: StoredRun, region: int | None = None) -> Picture:
    s, region = run.summary, run.commonest if region is None else run.checked(region)
    figure = plots.wavelets(
        s.profiles[region - 1],
        np.array(s.freqs) if s.freqs else None,
        s.channels,
        baseline=s.baseline,
        title=f"Region {region}",
        colour=plots.region_colours(run.watershed)[region - 1],
    )
    caption = f"From {counted(s.sampled_in[region - 1], 'sampled frame')}."
    if s.freqs:
        caption += (
            f" Above, each channel's bands run from {number(s.freqs[0])} to {number(s.freqs[-1])} "
            "Hz, left to right. Below, red is stronger than in the recording as a whole, and blue "
            "weaker."
        )
    title = f"Mean {'wavelet amplitudes' if s.freqs else 'features'} of region {region}"
    return Picture("wavelets", title, caption, figure)


def _path(run: StoredRun, regions: Sequence[int] | None = None) -> Picture:
    s = run.summary
    if regions is None:
        starts = np.argsort(-s.frames_in, kind="stable")[:_LONGEST_PATH] + 1
        routes = [likeliest_path(s.next_region, int(start), _LONGEST_PATH) for start in starts]
        regions = next((r for r in routes if len(r) > 3), max(routes, key=len))
        how = f"The likeliest route from region {regions[0]} towards the region most steps away."
    else:
        regions, how = [run.checked(region) for region in regions], "A chosen path."
    if not regions:
        raise InputError("A path needs at least one region.")
    return Picture(
        "path",
        "Spectra along a path",
        f"{how} Right, each region's mean spectrum. Below, each channel's amplitude over all "
        "bands, against its mean in the whole recording.",
        plots.path(
            run.watershed, regions, s.profiles, np.array(s.freqs), s.channels, baseline=s.baseline
        ),
    )


def _timeline(run: StoredRun) -> Picture:
    s = run.summary
    events = [(onset, length, s.event_labels[int(code)]) for onset, length, code in s.events]
    if not events and 1 < len(s.sources) <= MOST_EVENT_ROWS:
        events = [(start, length, s.sources[int(n)]) for start, length, n, _ in s.parts]
    return Picture(
        "timeline",
        "Regions over time",
        "One row a region. Deeper colour is a larger share of the time.",
        plots.timeline(s.track_time, s.track_region, plots.region_colours(run.watershed), events),
    )


def _speed(run: StoredRun) -> Picture:
    return Picture(
        "speed",
        "Speed on the map",
        "A mixture of two Gaussians, fitted to the logarithm of speed, separates resting from "
        "moving. It always gives two components: look for two humps before you trust them.",
        plots.speed(run.summary.speeds),
    )


def _arcs(run: StoredRun) -> Picture:
    return Picture(
        "arcs",
        "Transitions between regions",
        "Dots are the density's peaks. An arc is as wide as the probability of going from one to "
        "the other next, and bows out to the right of the direction of travel. Probabilities under "
        "0.01 are left out.",
        plots.arcs(run.watershed, run.summary.next_region),
    )


def _transitions(run: StoredRun) -> Picture:
    return Picture(
        "transitions",
        "Transition matrices T(τ)",
        "The probability of being in each region τ frames after being in another. Rows sum to 1. "
        "Once all rows look alike, the present says nothing about the future.",
        plots.transitions(run.summary.frames, run.summary.frame_rate),
    )


def _markov(run: StoredRun) -> Picture:
    s = run.summary
    return Picture(
        "markov",
        "The data beside a Markov model",
        "The model is T(1) raised to the power τ. Above, with self-transitions; below, without. "
        "Smoothing and drift also leave structure that only the data keeps.",
        plots.markov(s.frames, s.collapsed, s.frame_rate),
    )


def _eigenvalues(run: StoredRun) -> Picture:
    s = run.summary
    return Picture(
        "eigenvalues",
        "Eigenvalues of T(τ)",
        "Moduli of eigenvalues 2 to 6: the longer they stay high, the longer the memory. The chain "
        "simulated from T(1) has as many pairs as the data, so where its curves rise again the "
        "sample is too small to tell. A rarely visited region can make a spike. Lags with no "
        "pairs are left out.",
        plots.eigenvalues(s.frames, s.collapsed, s.frame_rate),
    )


FIGURES: dict[str, Callable[..., Picture]] = {
    "traces": _traces,
    "density": _density,
    "regions": _regions,
    "dominant": _dominant,
    "bands": _bands,
    "wavelets": _wavelets,
    "path": _path,
    "timeline": _timeline,
    "speed": _speed,
    "arcs": _arcs,
    "transitions": _transitions,
    "markov": _markov,
    "eigenvalues": _eigenvalues,
}
_NEED_A_SIGNAL = ("traces", "bands", "path")
_OF_THE_MAP = ("density", "regions", "arcs")


def names_for(signal: bool) -> list[str]:
    """The `FIGURES` of a run on a `signal`, or on features."""
    return [name for name in FIGURES if signal or name not in _NEED_A_SIGNAL]


def draw(folder: str | os.PathLike[str] | Folder, name: str, **options: object) -> Figure:
    """One of a finished run's `FIGURES`.

    "wavelets" takes `region`, and "path" takes `regions`, both numbered from 1. Figures of
    the map take a `colour`, as `colouring` does.
    """
    if name in opening_figures.FIGURES:
        return opening_figures.FIGURES[name](RunStates.required(folder), **options).figure
    if name not in FIGURES:
        raise InputError(f"There is no figure {name!r}. Choose from {', '.join(FIGURES)}.")
    run = StoredRun.load(Folder(folder))
    if name in _NEED_A_SIGNAL and not run.summary.freqs:
        raise InputError(f"The figure {name!r} needs a recording; {folder} was made from features.")
    if name not in _OF_THE_MAP or (by := options.pop("colour", None)) is None:
        return FIGURES[name](run, **options).figure
    s, found = run.summary, colouring(Folder(folder), run.summary, by)
    return dotted(FIGURES[name](run, **options).figure, s.track_place, found)
