"""What the signal is like in each region."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray


def mean_amplitudes(
    chunks: Iterable[tuple[NDArray[np.integer], NDArray[np.floating]]],
    shape: tuple[int, int, int],
) -> NDArray[np.float32]:
    """Each region's mean amplitude, of `shape` (n_regions, n_channels, n_freqs).

    A chunk is a pair: regions (n,), from 1, and amplitudes (n, n_channels, n_freqs). Region 0 and
    NaN amplitudes are skipped. The mean of nothing is NaN.
    """
    sums, counts = np.zeros(shape), np.zeros(shape)
    for regions, amplitudes in chunks:
        order = np.argsort(regions, kind="stable")[np.count_nonzero(regions <= 0) :]
        found, starts = np.unique(regions[order], return_index=True)
        rows = amplitudes[order]
        if not (whole := (present := np.isfinite(rows)).all()):
            rows[~present] = 0
        for region, (first, stop) in zip(found, pairwise([*starts, len(rows)]), strict=True):
            alone = stop - first == 1
            sums[region - 1] += rows[first] if alone else rows[first:stop].sum(0, np.float64)
            counts[region - 1] += stop - first if whole else present[first:stop].sum(axis=0)
    return np.divide(sums, counts, out=np.full(shape, np.nan), where=counts > 0).astype(np.float32)


def dominant_channels(profiles: NDArray[np.floating]) -> NDArray[np.intp]:
    """For each region, the channel whose mean over bands is highest; -1 without a profile."""
    loudness = np.nan_to_num(mean_present(profiles, axis=2), nan=-np.inf)
    return np.where(np.isfinite(loudness).any(axis=1), loudness.argmax(axis=1), -1)


def mean_present(values: NDArray[np.floating], axis: int) -> NDArray[np.float64]:
    """The mean of the finite `values` along `axis`; NaN, and no warning, where there is none."""
    present = np.isfinite(values)
    sums, counts = values.sum(axis, np.float64, where=present), present.sum(axis)
    return np.divide(sums, counts, out=np.full(np.shape(sums), np.nan), where=counts > 0)


def most_raised(
    profiles: NDArray[np.floating], baseline: NDArray[np.floating]
) -> tuple[NDArray[np.floating], NDArray[np.intp]]:
    """For each region and channel, the highest ratio to `baseline` (channels, freqs), and its band.

    Loud channels dominate every region, so this tells regions apart where `dominant_channels` does
    not. The ratio is 0 without a profile.
    """
    usable = np.isfinite(profiles) & (baseline > 0)
    ratios = np.divide(profiles, baseline, out=np.zeros(profiles.shape), where=usable)
    return ratios.max(axis=2), ratios.argmax(axis=2)


def overall_mean(
    profiles: NDArray[np.floating], counts: NDArray[np.integer]
) -> NDArray[np.float32]:
    """The mean (channels, freqs) over all frames, of which each region has `counts`."""
    weights = counts[:, None, None] * np.isfinite(profiles)
    with np.errstate(invalid="ignore"):
        return ((np.nan_to_num(profiles) * weights).sum(0) / weights.sum(0)).astype(np.float32)


def ranked_channels(
    profiles: NDArray[np.floating], baseline: NDArray[np.floating]
) -> NDArray[np.intp]:
    """For each region its dominant channel, and then the others from the most raised on."""
    ratios = most_raised(profiles, baseline)[0]
    ratios[np.arange(len(ratios)), dominant_channels(profiles).clip(0)] = np.inf
    return np.argsort(-ratios, axis=1, kind="stable")
