"""Which channels and bands make a stretch unlike the states that are known."""

from dataclasses import dataclass

import numpy as np

from gpukit.states.coarse import Coarse, Rows
from gpukit.states.model import StateModel

_UNUSUAL = 3.0


@dataclass(frozen=True)
class Departure:
    """In `channel`, `first_band` to `last_band` are `factor` times their usual amplitude.

    Channels and bands count from 0. `score` is the signed peak, in standard deviations of a step,
    and `share` is the channel's part in the whole departure. For a table, go by `score` alone.
    """

    channel: int
    first_band: int
    last_band: int
    factor: float
    score: float
    share: float


def departures(
    model: StateModel, coarse: Coarse, start: float, duration: float, most: int = 5
) -> list[Departure]:
    """The channels that depart from the nearest state in a stretch, the furthest first.

    Parameters
    ----------
    coarse : Coarse
        As recorded, to see faults among the causes; or mended, to see the brain alone.
    start, duration : float
        In seconds.
    most : int
        The longest list. Channels within three standard deviations are left out, save the first.

    Examples
    --------
    >>> top = departures(model, coarse, start=1250, duration=60)[0]  # doctest: +SKIP
    >>> channels[top.channel], freqs[top.first_band], freqs[top.last_band]  # doctest: +SKIP
    """
    cells = coarse.between(start - coarse.cell_s / 2, start + duration + coarse.cell_s / 2)
    if cells.stop <= cells.start:
        return []
    shifts: Rows = coarse.means(np.array([cells.start, cells.stop])) - model.spectra
    scores = np.nan_to_num(shifts / model.spread)
    # By absolute values, so that the few channels that depart do not choose the state.
    state = np.abs(scores).sum(axis=(1, 2)).argmin()
    weights, found = np.square(scores[state]).sum(axis=1), []
    for rank, channel in enumerate(np.argsort(-weights, kind="stable")[:most].tolist()):
        own = scores[state, channel]
        peak = int(np.abs(own).argmax())
        if not own[peak] or (rank and abs(own[peak]) < _UNUSUAL):
            continue
        weak = np.flatnonzero(own / own[peak] < 0.5)
        first, stop = weak[weak < peak].max(initial=-1) + 1, weak[weak > peak].min(initial=len(own))
        factor = np.exp(shifts[state, channel, first:stop].mean(dtype=float).clip(-700, 700))
        share = weights[channel] / weights.sum()
        found.append(
            Departure(channel, int(first), int(stop - 1), *map(float, (factor, own[peak], share)))
        )
    return found
