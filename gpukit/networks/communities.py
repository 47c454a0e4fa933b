"""Groups of spike trains that fire together (Newman 2016, §7.3.2)."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats

#: Spike times in seconds: an array for each train, perhaps by name, or the path of an NWB file.
Trains = Iterable[ArrayLike] | Mapping[str, ArrayLike] | str | os.PathLike[str]
Span = tuple[float | None, float | None]

WIDTHS = tuple(np.geomspace(0.01, 0.5, 12).tolist())
SURROGATES = 20
_CUTOFF = 1e-10


@dataclass(frozen=True)
class Groups:
    """`labels` (n,) from 1; their `q`; that over the total weight; and each node's `strength`."""

    labels: NDArray[np.int32]
    q: float
    modularity: float
    strength: Floats


def modular_groups(similarity: Floats, seed: int = 0) -> Groups:
    """The k-means partition of the modularity matrix's eigenvectors that has the largest Q."""
    from gpukit.clustering import kmeans

    n = len(similarity)
    weights = similarity * (1 - np.eye(n))
    degrees, total = weights.sum(axis=1), weights.sum()
    best = Groups(np.ones(n, np.int32), 0.0, 0.0, np.ones(n))
    if not total > 0:
        return best
    excess = weights - np.outer(degrees, degrees) / total
    values, vectors = np.linalg.eigh(excess)
    points = vectors[:, values > _CUTOFF * np.abs(values).max()]
    for k in range(2, points.shape[1] + 2):
        labels, centres = kmeans(points, k, seed)
        q = float(excess[labels[:, None] == labels].sum())
        if q > best.q + _CUTOFF * total:
            squares = ((points - centres[labels - 1]) ** 2).sum(axis=1)
            # A lone member lies on its centroid. The floor is a hundredth of a typical square.
            best = Groups(labels, q, q / total, 1 / squares.clip(0.01 * points.shape[1] / n))
    return best


@dataclass(frozen=True)
class Communities:
    """Groups of spike trains.

    Attributes
    ----------
    labels, strength : arrays (n,)
        Each train's group, from 1, and its inverse squared distance to that group's centroid.
    q, modularity, delta_q : float
        Q at the chosen bin width; Q over the total weight; and Q less the best surrogate's. All
        trains form one group unless `delta_q` is positive, which is no significance test.
    width : float
        The bin width in seconds with the largest ΔQ, among `widths`, whose ΔQ are `delta_qs`.
    rates : array (groups,)
        The members' mean rate in Hz.
    modularities : array (1 + surrogates, widths)
        Of the real trains, and then of each surrogate.
    """

    labels: NDArray[np.int32]
    strength: Floats
    q: float
    modularity: float
    delta_q: float
    width: float
    widths: Floats
    delta_qs: Floats
    rates: Floats
    span: tuple[float, float]
    modularities: Floats


def spike_trains(
    trains: Trains, span: Span | None = None
) -> tuple[list[Floats], tuple[float, float]]:
    """Sorted times from arrays, a mapping or an NWB file, within `span` (by default, of all)."""
    if isinstance(trains, str | os.PathLike):
        from gpukit.recording.spikes import read_units

        trains = read_units(trains)
    listed = trains.values() if isinstance(trains, Mapping) else trains
    times = [np.sort(floats(np.ravel(train), "Spike times", "spikes")) for train in listed]
    fired = [train for train in times if len(train)]
    if not fired:
        raise InputError("There are no spikes.")
    first, last = min(train[0] for train in fired), max(train[-1] for train in fired)
    start, stop = (
        float(default if edge is None else edge)
        for edge, default in zip((None, None) if span is None else span, (first, last), strict=True)
    )
    if not -math.inf < start < stop < math.inf or start > last or stop < first:
        raise InputError(
            f"No spikes lie from {start:g} to {stop:g} s. They span {first:g} to {last:g} s."
        )
    return [train[(train >= start) & (train <= stop)] for train in times], (start, stop)


def likeness(trains: Sequence[Floats], span: tuple[float, float], width: float) -> Floats:
    """The share (n, n) of bins in which two trains both fire or are both silent."""
    bins = max(math.ceil((span[1] - span[0]) / width - 1e-9), 1)
    columns = [np.unique(np.minimum((t - span[0]) // width, bins - 1).astype(int)) for t in trains]
    fired = np.array([len(column) for column in columns])
    used, packed = np.unique(np.concatenate(columns), return_inverse=True)
    matrix = sparse.csr_array(
        (np.ones(len(packed)), packed, np.cumsum([0, *fired])), (len(trains), len(used) + 1)
    )
    return 1 - (fired[:, None] + fired - 2 * (matrix @ matrix.T).toarray()) / bins


def spike_communities(
    trains: Trains,
    widths: float | Sequence[float] = WIDTHS,
    *,
    span: Span | None = None,
    surrogates: int = SURROGATES,
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Communities:
    """Group spike trains by the bins in which they agree, against trains with shuffled intervals.

    Parameters
    ----------
    trains : list of arrays, or the path of an NWB file
        Spike times in seconds: of different units, or of one unit's trials.
    widths : float or list of float
        Bin widths to try, in seconds. By default, twelve from 10 to 500 ms.
    span : (start, stop), optional
        Seconds. By default, from the first spike to the last.
    surrogates, seed : int
        The number of shuffled sets of trains, and their seed.
    progress : function, optional
        Is told of each partition: 1 + `surrogates` for each width.

    Returns
    -------
    Communities
        `labels` (trains,) from 1, each train's `strength`, the chosen `width` in seconds, and
        `delta_q`, the modularity beyond the best surrogate's.

    Examples
    --------
    >>> first, second = np.random.default_rng(0).uniform(0, 10, (2, 50))
    >>> trains = [first, first, first, second, second, second]
    >>> gpukit.networks.spike_communities(trains, 0.05, surrogates=2).labels.tolist()
    [1, 1, 1, 2, 2, 2]
    """
    times, limits = spike_trains(trains, span)
    tried = floats(np.atleast_1d(widths), "widths", "widths")
    if len(times) < 2 or not len(tried) or tried.min() < 1e-6 or surrogates < 1:
        raise InputError("Communities need two trains, a surrogate, and widths of 1 µs or more.")
    rng = np.random.default_rng(seed)
    found, control = [], np.zeros(len(tried))
    modularities = np.empty((surrogates + 1, len(tried)))
    for surrogate in range(surrogates + 1):
        shuffled = [np.cumsum([*t[:1], *rng.permutation(np.diff(t))]) for t in times]
        for index, width in enumerate(tried):
            groups = modular_groups(likeness(shuffled if surrogate else times, limits, width), seed)
            modularities[surrogate, index] = groups.modularity
            if surrogate:
                control[index] = max(control[index], groups.q)
            else:
                found.append(groups)
            if progress:
                progress(1)
    gains = np.array([groups.q for groups in found]) - control
    at = int(gains.argmax())
    best = found[at]
    labels, strength = best.labels, best.strength
    if gains[at] <= 0:
        labels, strength = np.ones_like(labels), np.ones_like(strength)
    rates = np.array([len(train) for train in times]) / (limits[1] - limits[0])
    means = np.bincount(labels - 1, rates) / np.bincount(labels - 1)
    scores = best.q, best.modularity, float(gains[at]), float(tried[at])
    return Communities(labels, strength, *scores, tried, gains, means, limits, modularities)
