"""Microstates of graphs that were made elsewhere."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from gpukit.backends import get_backend
from gpukit.connectivity.microstates import CV_CAUTION, GAP_S, Fit, fit, lowest_cv
from gpukit.errors import InputError

_PAPER_COUNTS = range(3, 13)


def graph_microstates(
    graphs: ArrayLike, rate: float, states: int | None = None, *, restarts: int = 500, seed: int = 0
) -> Fit:
    """Cluster a series of graphs by their cosine, as Mheich et al. (2015) do. It tests nothing.

    Parameters
    ----------
    graphs : array (times, edges) or (times, channels, channels)
        Edge weights. Of matrices, the part above the diagonal is read.
    rate : float
        Graphs a second. The starts of k-means lie 30 ms apart or more.
    states : int, optional
        By default the paper's rule, with a warning: the lowest CV from 3 to 12 states.
    restarts, seed : int
        The runs of k-means for each number of states, and their seed.

    Returns
    -------
    Fit
        `labels` (times,) from 1, with 0 for an empty graph; `templates` (states, edges); the
        explained variance `gev`; and `cv`.

    Examples
    --------
    >>> graphs = np.repeat(np.eye(2, 6), 3, axis=0)
    >>> gpukit.graph_microstates(graphs, rate=100, states=2).labels.tolist()
    [1, 1, 1, 2, 2, 2]
    """
    rows = np.asarray(graphs, np.float64)
    if rows.ndim == 3 and rows.shape[1] == rows.shape[2]:
        rows = rows[:, *np.triu_indices(rows.shape[1], 1)]
    if rows.ndim != 2 or not np.isfinite(rows).all():
        raise InputError(
            "`graphs` must be finite, and (times, edges) or (times, channels, channels); got "
            f"{np.shape(graphs)}."
        )
    if not 0 < rate < math.inf or restarts < 1 or (states is not None and states < 1):
        raise InputError("`rate`, `states` and `restarts` must be positive.")
    ks, gap = [states] if states else _PAPER_COUNTS, max(math.ceil(GAP_S * rate - 1e-9), 1)
    fits = fit(rows, ks, gap, restarts, np.random.default_rng(seed), get_backend("cpu"))
    if not fits:
        raise InputError(
            f"{len(rows)} graphs, less the empty ones, have no room for {ks[0]} states that start "
            f"{gap} graphs apart."
        )
    if states:
        return fits[states]
    warnings.warn(CV_CAUTION, stacklevel=2)
    return fits[lowest_cv(fits)]
