"""A recording at a glance: its spectrogram, each channel's loudness, and its unusual stretches."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpukit.backends.threads import one_blas_thread, slices
from gpukit.states.coarse import Coarse, Rows, Times, sums_by
from gpukit.states.contacts import Contacts, Fault
from gpukit.states.model import StateModel

_SHORTEST_STEP_S, _MOST_BINS, _PIECE_VALUES = 1.0, 12_000, 1 << 20
# A state is common if it has this share of the time, or a third of an equal share.
_COMMON = 0.04
# An unusual step lies this many standard deviations from every common state, and as many robust
# deviations above the recording's typical step.
_LEAST_DISTANCE, _DEVIATIONS = 2.5, 5.0
_EDGE_S, _BRIDGED_STEPS, _MOST_LISTED = 10.0, 2, 100


@dataclass(frozen=True)
class Unusual:
    """A stretch, in seconds, that is far from every common state.

    A step's distance is the root mean square, in standard deviations, over the tenth of the
    channels that depart most. `peak` is the largest, and `score` is the integral in seconds of
    its square, less the threshold's.
    """

    start: float
    duration: float
    score: float
    peak: float


@dataclass(frozen=True, eq=False)
class Overview:
    """Made by `overview`. Levels are natural logarithms, relative to each channel's usual ones.

    Attributes
    ----------
    limits : (n_bins, 2)
        Start and stop in seconds.
    spectrogram : (n_bins, n_bands)
        The mean over channels, with their faults mended.
    loudness : (n_bins, n_channels)
        The mean over bands, as recorded.
    unusual : list of Unusual
        By falling score.
    """

    limits: Times
    spectrogram: Rows
    loudness: Rows
    unusual: list[Unusual]


def overview(
    model: StateModel, coarse: Coarse, contacts: Contacts, freqs: Sequence[float] = ()
) -> Overview:
    """One pass over `coarse`, as recorded, whose bands are `freqs` in Hz.

    Examples
    --------
    >>> overview(model, coarse, check_contacts(coarse), freqs).unusual[0].start  # doctest: +SKIP
    """
    edges = coarse.bins(max(model.timescale_s, _SHORTEST_STEP_S))
    limits = coarse.limits(edges)
    step = float(np.median(np.diff(limits)))
    number = np.arange(len(limits))
    fresh = np.append(True, limits[1:, 0] - limits[:-1, 1] > step / 2)
    within = number - np.maximum.accumulate(number * fresh)
    opens = within % -(-len(limits) // _MOST_BINS) == 0
    owner, (n_channels, n_bands) = opens.cumsum() - 1, coarse.levels.shape[1:]
    sums, counts = np.zeros((2, owner[-1] + 1, n_bands + n_channels), np.float32)
    distance, careful = np.empty(len(limits)), _masked_at_edges(contacts, step + _EDGE_S)

    def measure(part: slice) -> Rows:
        recorded = coarse.means(edges[part.start : part.stop + 1])
        steps = Coarse(recorded, limits[part].mean(axis=1), step)
        mended = careful.mend(steps, freqs).read(slice(None))
        distance[part] = _distance(model, mended)
        mended -= contacts.reference
        recorded -= contacts.reference
        return np.hstack([_mean(mended, 1), _mean(recorded, 2)])

    parts = slices(len(limits), max(_PIECE_VALUES // coarse.n_features, 1))
    with one_blas_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        for part, rows in zip(parts, coarse.each(measure, parts), strict=True):
            own = owner[part]
            total, seen = sums_by(rows, own - own[0])
            sums[own[0] : own[-1] + 1] += total
            counts[own[0] : own[-1] + 1] += seen
    means = sums / np.where(counts > 0, counts, np.nan)
    bins = np.column_stack([limits[opens, 0], limits[np.roll(opens, -1), 1]])
    return Overview(bins, means[:, :n_bands], means[:, n_bands:], _unusual(distance, limits, step))


def _mean(values: Rows, axis: int) -> Rows:
    """Of `values` (n, n_channels, n_bands) along `axis`, less NaN, which it sets to zero."""
    kept, lost = "nb" if axis == 1 else "nc", np.isnan(values)
    if not lost.any():
        return np.einsum(f"ncb->{kept}", values) / np.float32(values.shape[axis])
    np.copyto(values, 0, where=lost)
    seen = np.einsum(f"ncb->{kept}", (~lost).astype(np.float32))
    return np.einsum(f"ncb->{kept}", values) / np.where(seen > 0, seen, np.nan)


def _masked_at_edges(contacts: Contacts, seconds: float) -> Contacts:
    """A step in which a fault begins or ends is only partly mended."""
    edges = [
        Fault(fault.channel, "dead", edge - seconds, 2 * seconds)
        for fault in contacts.faults
        for edge in (fault.start, fault.start + fault.duration)
    ]
    return replace(contacts, faults=(*contacts.faults, *edges))


def _distance(model: StateModel, levels: Rows) -> Times:
    """Of each step (n, n_channels, n_bands) from the nearest common state; NaN if it is invalid."""
    shares = model.hmm.shares * (model.reserved < 0)
    common = shares >= min(_COMMON, shares.max(), 1 / (3 * len(shares)))
    usual = np.nan_to_num(np.nanmean(model.spectra[common], axis=0))
    states = np.nan_to_num((model.spectra[common] - usual) / model.spread)
    scores = levels - usual
    scores /= model.spread
    lost = np.isnan(scores) | np.isnan(model.spectra[common]).all(axis=0)
    np.copyto(scores, 0, where=lost)
    seen, flat = ~lost.reshape(len(levels), -1), states.reshape(len(states), -1)
    nearest = (seen @ np.square(flat).T - scores.reshape(seen.shape) @ (2 * flat.T)).argmin(axis=1)
    scores -= states[nearest]
    np.copyto(scores, 0, where=lost)
    squares = np.einsum("ncb,ncb->nc", scores, scores) / scores.shape[2]
    worst = np.sort(squares, axis=1)[:, -max(round(squares.shape[1] / 10), 1) :]
    return np.where(seen.any(axis=1), np.sqrt(worst.mean(axis=1)), np.nan)


def _unusual(distance: Times, limits: Times, step: float) -> list[Unusual]:
    if np.isnan(distance).all():
        return []
    middle = np.nanmedian(distance)
    threshold = middle + _DEVIATIONS * 1.4826 * np.nanmedian(np.abs(distance - middle))
    at = np.flatnonzero(distance > (threshold := max(threshold, _LEAST_DISTANCE)))
    apart = limits[at[1:], 0] - limits[at[:-1], 1] > (_BRIDGED_STEPS + 0.5) * step
    found = []
    for run in np.split(at, np.flatnonzero(apart) + 1) if len(at) else ():
        start, stop = max(float(limits[run[0], 0]), 0), float(limits[run[-1], 1])
        score = (np.square(distance[run]) - threshold**2) @ np.diff(limits[run])[:, 0]
        found.append(Unusual(start, stop - start, float(score), float(distance[run].max())))
    return sorted(found, key=lambda one: -one.score)[:_MOST_LISTED]
