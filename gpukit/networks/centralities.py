"""Which nodes of a weighted, directed graph matter most (Newman 2016, §2.1, §4.4.2, §8.2.2)."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.sparse.csgraph import connected_components

from gpukit.backends.jit import kernel
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, one_of
from gpukit.networks.communities import modular_groups

DAMPING = 0.85
DIRECTIONS = ("out", "in")
MEASURES = ("pagerank", "degree", "eigenvector", "katz", "closeness", "betweenness")
_TOLERANCE = 1e-13
_BINS = 16


def pagerank(
    weights: ArrayLike,
    direction: str | None = None,
    *,
    damping: float = DAMPING,
    seeds: ArrayLike | None = None,
    start: ArrayLike | None = None,
    iterations: int | None = None,
) -> Floats:
    """PageRank of weighted, directed graphs.

    Parameters
    ----------
    weights : array (..., source, target)
        Not negative, as from `graph_of`.
    direction : {"out", "in"}, optional
        "out" ranks drivers, and is the default. "in" ranks receivers; with `seeds` it is the
        default, and shows where they send their influence.
    damping : float
        The chance that the walk follows an edge and does not restart, between 0 and 1.
    seeds : list of int, optional
        The nodes at which the walk restarts (personalised PageRank). By default, all.
    start : array (n,), optional
        Where the iteration begins, such as the previous step's result.
    iterations : int, optional
        Stop after so many, with an L1 error of at most ``2 * damping**iterations``. By default
        it goes on until the error is under 1e-12.

    Returns
    -------
    float64 (..., n)
        Shares that sum to 1. A graph that holds a NaN gives NaN.

    Examples
    --------
    >>> star = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]  # Node 0 drives the others.
    >>> gpukit.networks.pagerank(star).round(2).tolist()
    [0.57, 0.21, 0.21]
    """
    graphs = _oriented(weights, direction or ("out" if seeds is None else "in"))
    n = graphs.shape[-1]
    if not 0 < damping < 1:
        raise InputError(f"damping must lie between 0 and 1; got {damping}.")
    restart = np.ones(n)
    if seeds is not None:
        restart = np.isin(np.arange(n), seeds).astype(np.float64)
        if not 0 < restart.sum() == len(np.unique(seeds)):
            raise InputError(f"seeds must be node numbers from 0 to {n - 1}; got {seeds}.")
    restart /= restart.sum()
    first = restart if start is None else floats(start, "start", "n")
    if len(first) != n or first.min() < 0 or not first.any():
        raise InputError(f"start must be {n} shares, none of them negative.")
    tolerance = _TOLERANCE if iterations is None else 0.0
    most = math.ceil(math.log(_TOLERANCE, damping)) if iterations is None else iterations
    stack = np.ascontiguousarray(graphs).reshape(-1, n, n)
    out = np.empty((len(stack), n))
    _walk(stack, restart, first / first.sum(), damping, most, tolerance, out)
    return out.reshape(graphs.shape[:-1])


@kernel
def _walk(
    graphs: Floats,
    restart: Floats,
    start: Floats,
    damping: float,
    most: int,
    tolerance: float,
    out: Floats,
) -> None:
    """Iterate c ← α Sᵀ c + (1 − α) v. A dense graph settles in a dozen products, in the cache."""
    n = len(restart)
    totals, after = np.empty(n), np.empty(n)
    for index in range(len(graphs)):
        graph, ranks = graphs[index], out[index]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += graph[i, j]
            totals[i], ranks[i] = total, start[i]
        for _ in range(most):
            restarting = 1 - damping
            for j in range(n):
                after[j] = 0.0
            for i in range(n):
                if totals[i] == 0:
                    restarting += damping * ranks[i]
                    continue
                share = damping * ranks[i] / totals[i]
                for j in range(n):
                    after[j] += share * graph[i, j]
            change = 0.0
            for j in range(n):
                rank = after[j] + restarting * restart[j]
                change += abs(rank - ranks[j])
                ranks[j] = rank
            if not change > tolerance:
                break


def cluster_pagerank(
    weights: ArrayLike, clusters: ArrayLike | None = None, direction: str = "out"
) -> Floats:
    """PageRank within each cluster of nodes, ignoring the edges between clusters.

    Parameters
    ----------
    weights : array (..., source, target)
        Not negative, as from `graph_of`.
    clusters : array (n,), optional
        Each node's label. By default, the modules of the mean graph.
    direction : {"out", "in"}
        Whether to rank drivers or receivers.

    Returns
    -------
    float64 (..., n)
        Shares that sum to 1 within each cluster.

    Examples
    --------
    >>> gpukit.networks.cluster_pagerank(1 - np.eye(3), [1, 1, 2]).round(2).tolist()
    [0.5, 0.5, 1.0]
    """
    graphs = _oriented(weights, "in")
    n = graphs.shape[-1]
    if clusters is None:
        mean = np.nanmean(graphs.reshape(-1, n, n), axis=0)
        clusters = modular_groups((mean + mean.T) / 2).labels
    if np.shape(clusters) != (n,):
        raise InputError(f"clusters must label each of {n} nodes; got {np.shape(clusters)}.")
    out = np.empty(graphs.shape[:-1])
    for label in np.unique(clusters):
        nodes = np.flatnonzero(np.asarray(clusters) == label)
        out[..., nodes] = pagerank(graphs[..., nodes[:, None], nodes], direction)
    return out


def centrality(weights: ArrayLike, measure: str = "pagerank", direction: str = "out") -> Floats:
    """One of six measures of how much each node of a graph matters.

    Parameters
    ----------
    weights : array (..., source, target)
        Not negative, as from `graph_of`. An edge's length is 1 over its weight.
    measure : {"pagerank", "degree", "eigenvector", "katz", "closeness", "betweenness"}
        Betweenness counts ordered pairs.
    direction : {"out", "in"}
        Whether to rank drivers or receivers.

    Returns
    -------
    float64 (..., n)
        A graph that holds a NaN gives NaN.

    Examples
    --------
    >>> gpukit.networks.centrality([[0, 1, 2], [0, 0, 1], [0, 0, 0]], "degree").tolist()
    [3.0, 1.0, 0.0]
    """
    one_of(measure, "The centrality", MEASURES)
    if measure == "pagerank":
        return pagerank(weights, direction)
    graphs = _oriented(weights, direction)
    whole = np.isfinite(graphs).all(axis=(-1, -2))
    out = np.full(graphs.shape[:-1], np.nan)
    if not whole.any():
        return out
    if measure == "degree":
        out[whole] = graphs[whole].sum(axis=-2)
    elif measure == "eigenvector":
        out[whole] = _eigenvector(graphs[whole])
    elif measure == "katz":
        out[whole] = _katz(graphs[whole])
    else:
        out[whole] = [_by_paths(graph, measure) for graph in graphs[whole]]
    return out


def _oriented(weights: ArrayLike, direction: str) -> Floats:
    """The graphs in which the nodes to be ranked highly are those that receive."""
    one_of(direction, "The direction", DIRECTIONS)
    graphs = floats(weights, "weights", "...", "source", "target", gaps=True)
    if not 0 < graphs.shape[-1] == graphs.shape[-2]:
        raise InputError(f"The graphs must be square; got the shape {graphs.shape}.")
    if np.fmin.reduce(graphs, axis=None, initial=0) < 0:
        raise InputError("Weights must not be negative: `graph_of` makes them from coefficients.")
    return graphs.mT if direction == "out" else graphs


def _eigenvector(graphs: Floats) -> Floats:
    if any(connected_components(graph > 0, connection="strong")[0] > 1 for graph in graphs):
        raise InputError(
            "Eigenvector centrality needs a path from every node to every other. Use PageRank."
        )
    values, vectors = np.linalg.eig(graphs.mT)
    return np.abs(vectors[np.arange(len(graphs)), :, values.real.argmax(axis=1)])


def _katz(graphs: Floats) -> Floats:
    radius = np.abs(np.linalg.eigvals(graphs)).max(axis=1)
    factor = DAMPING / np.where(radius > 1e-12 * graphs.max(axis=(1, 2)), radius, 1)
    n = graphs.shape[-1]
    return np.linalg.solve(np.eye(n) - factor[:, None, None] * graphs.mT, np.ones(n))


def _by_paths(weights: Floats, measure: str) -> Floats:
    import networkx as nx

    lengths = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    graph = nx.from_numpy_array(lengths, create_using=nx.DiGraph, edge_attr="length")
    if measure == "closeness":
        found = nx.closeness_centrality(graph, distance="length")
    else:
        found = nx.betweenness_centrality(graph, normalized=False, weight="length")
    return np.array([found[node] for node in range(len(weights))])


def centrality_entropy(
    values: ArrayLike, kind: str = "histogram", limits: tuple[float, float] | None = None
) -> Floats:
    """The entropy of the channels' centralities. Missing channels are left out.

    Parameters
    ----------
    values : array (..., n)
        Centralities, with NaN for a missing channel.
    kind : {"histogram", "vector"}
        "histogram" counts the values in 16 equal bins, and rises when a hub appears. "vector"
        takes them as shares, and falls.
    limits : (low, high), optional
        The histogram's ends. By default, the range of all `values`.

    Returns
    -------
    float64 (...)
        In nats.

    Examples
    --------
    >>> gpukit.networks.centrality_entropy([[0.5, 0.5], [1, 0]], "vector").round(2).tolist()
    [0.69, 0.0]
    """
    one_of(kind, "The entropy", ("histogram", "vector"))
    ranks = floats(values, "centralities", "...", "channels", gaps=True)
    rows = ranks.reshape(-1, ranks.shape[-1])
    present = np.isfinite(rows)
    if kind == "vector" or not present.any():
        shares = np.where(present, rows, 0)
    else:
        low, high = limits or (rows[present].min(), rows[present].max())
        scale = _BINS / (high - low) if high - low > 1e-12 * abs(high) else 0
        bins = np.clip((rows[present] - low) * scale, 0, _BINS - 1).astype(np.int64)
        cells = np.nonzero(present)[0] * _BINS + bins
        shares = np.bincount(cells, minlength=len(rows) * _BINS).reshape(-1, _BINS)
    with np.errstate(invalid="ignore"):
        return stats.entropy(shares, axis=1).reshape(ranks.shape[:-1])
