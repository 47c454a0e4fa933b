"""Which label, if any, each state agrees with."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

#: The share of a state's time that a label must cover to give it its name.
AGREEMENT = 0.6
# Labels that cover this much of a recording are a scoring, and what they leave out was not scored.
_SCORING, _LEAST_SCORED = 0.4, 0.25


def covered(limits: NDArray[np.floating], times: NDArray[np.floating]) -> NDArray[np.float64]:
    """The seconds up to each of `times` that lie within any of the stretches `limits` (n, 2)."""
    starts, stops = np.sort(limits, axis=0).T
    # Sorted apart, the ends still bound the same union. This leaves no overlap.
    starts = np.maximum(starts, np.append(-np.inf, stops[:-1]))
    total = np.repeat(np.append(0, np.cumsum(stops - starts)), 2)[1:-1]
    return np.interp(times, np.column_stack([starts, stops]).ravel(), total)


def agreeing_labels(
    visits: np.ndarray, events: Sequence[tuple[float, float, str]], partly_scored: bool = True
) -> dict[int, str]:
    """The label that covers `AGREEMENT` of each state's time. Of several, the rarest.

    Parameters
    ----------
    visits : array of `BOUT`
    events : list of (onset, duration, label)
        In seconds.
    partly_scored : bool
        Whether, if the labels cover 40 % of the recording, the time outside them is left out. A
        quarter of a state's time must then lie inside.

    Examples
    --------
    >>> from gpukit.states import BOUT
    >>> visits = np.array([(1, 0, 100), (2, 100, 10), (1, 110, 100)], BOUT)
    >>> agreeing_labels(visits, [(98, 11, "seizure")])
    {2: 'seizure'}
    """
    if not len(visits) or not events:
        return {}
    ends = np.column_stack([visits["start"], visits["start"] + visits["duration"]])
    limits = np.array([(onset, onset + length) for onset, length, _ in events])
    labels = np.array([label for *_, label in events], object)

    def within(own: NDArray) -> NDArray:
        return np.bincount(visits["state"], np.diff(covered(own, ends))[:, 0])

    whole, scored = np.bincount(visits["state"], visits["duration"]), within(limits)
    if partly_scored and scored.sum() >= _SCORING * whole.sum():
        whole = np.where(scored >= _LEAST_SCORED * whole, scored, whole)
    seconds = {label: within(limits[labels == label]) for label in dict.fromkeys(labels)}
    found: dict[int, str] = {}
    for label, own in sorted(seconds.items(), key=lambda item: -item[1].sum()):
        agrees = np.flatnonzero((own > 0) & (own >= AGREEMENT * whole))
        found |= dict.fromkeys(agrees.tolist(), label)
    return dict(sorted(found.items()))
