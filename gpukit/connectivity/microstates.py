"""From phase locking to a few recurring graphs.

A graph is a row of edge weights. Labels count from 1, and an empty graph has the label 0.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Backend
from gpukit.backends.jit import kernel
from gpukit.clustering import by_appearance
from gpukit.errors import NoResult

Floats = NDArray[np.floating]
Labels = NDArray[np.int32]

#: The least time between starting graphs, and the shortest segment, in seconds.
GAP_S = 0.03
CV_CAUTION = (
    "The number of states comes from the paper's CV, whose penalty is tiny with many edges. It "
    "tends to choose too many, and does so for one constant network or for noise."
)
_ITERATIONS = 100
_NEAR_BEST = 0.01


def zscores(values: Floats, baseline: Floats) -> Floats:
    """`values` (n, n_edges) against `baseline` (m, n_edges); 0 where the baseline is constant."""
    sd = baseline.std(axis=0, ddof=1, dtype=np.float64)
    # Phase locking is at most 1, so a sd this small is rounding.
    varies = sd > 8 * np.finfo(baseline.dtype).eps
    return (values - baseline.mean(axis=0, dtype=np.float64)) / np.where(varies, sd, np.inf)


def strongest(scores: Floats, share: float = 0.1) -> Floats:
    """`scores` (n, n_edges) with zeros for the negative ones and all but each row's top `share`."""
    weak = scores.shape[1] - max(math.ceil(share * scores.shape[1] - 1e-9), 1)
    graphs = scores.clip(0)
    np.put_along_axis(graphs, np.argpartition(graphs, weak, axis=1)[:, :weak], 0, axis=1)
    return graphs


def cosines(graphs: Floats, templates: Floats) -> Floats:
    """The spatial correlation, (n, n_templates). It is not centred, and 0 if empty."""
    lengths = np.outer(np.linalg.norm(graphs, axis=1), np.linalg.norm(templates, axis=1))
    return graphs @ templates.T / np.where(lengths > 0, lengths, 1)


def back_fit(graphs: Floats, templates: Floats) -> Labels:
    """Each graph's likest template."""
    likest = cosines(graphs, templates).argmax(axis=1) + 1
    return (likest * graphs.any(axis=1)).astype(np.int32)


def existence(group: Labels, own: Labels, k: int) -> Floats:
    """For each state, the share of its samples in `group` that have the same label in `own`."""
    alike, total = (np.bincount(group, w, k + 1)[1:] for w in (own == group, None))
    return alike / np.where(total, total, np.nan)


@dataclass(frozen=True)
class Fit:
    """`templates` (k, n_edges), the graphs' `labels` (n,), and how well they fit.

    Attributes
    ----------
    gev_by_state : (k,)
        The global explained variance: the mean squared cosine, by the state that it comes from.
    weighted_gev : float
        With each graph weighted by its squared length.
    cv : float
        The cross-validation criterion. NaN unless there are over k + 1 edges.
    """

    templates: Floats
    labels: Labels
    gev_by_state: Floats
    weighted_gev: float
    cv: float

    @classmethod
    def of(cls, graphs: Floats, templates: Floats, labels: Labels) -> "Fit":
        (k, n_edges), valid = templates.shape, np.flatnonzero(labels)
        squares = cosines(graphs, templates)[valid, labels[valid] - 1] ** 2
        powers, free = np.einsum("ij,ij->i", graphs, graphs)[valid], n_edges - 1
        residual = float(powers @ (1 - squares)) / len(valid)
        return cls(
            templates,
            labels,
            np.bincount(labels[valid] - 1, squares, k) / len(valid),
            float(powers @ squares / powers.sum()),
            residual * free / (free - k) ** 2 if k < free else math.nan,
        )

    @property
    def gev(self) -> float:
        return float(self.gev_by_state.sum())

    def score(self, others: Floats) -> float:
        """The mean cosine between the template assigned at each time and `others` at that time."""
        valid = np.flatnonzero(self.labels * others.any(axis=1))
        found = cosines(others, self.templates)[valid, self.labels[valid] - 1]
        return float(found.mean()) if len(valid) else 0.0


def agreement(found: Fit, others: Floats) -> Floats:
    """The terms (n,) of `Fit.score`, with 0 where either graph is empty."""
    likeness = cosines(others, found.templates)[np.arange(len(others)), found.labels - 1]
    return likeness * (found.labels > 0)


def fit(
    graphs: Floats,
    ks: Iterable[int],
    gap: int,
    restarts: int,
    rng: np.random.Generator,
    backend: Backend,
) -> dict[int, Fit]:
    """Modified k-means for each of `ks` that has room, from starts `gap` samples apart.

    A template is a mean of graphs, so every cosine follows from the graphs' inner products. These
    are taken once, and a restart then costs the same for any number of edges.
    """
    valid = np.flatnonzero(graphs.any(axis=1))
    rows, fits = graphs[None, valid].astype(np.float64), {}
    roomy = [k for k in ks if len(valid) > (k - 1) * gap]
    backend = backend.for_products(len(valid), rows.shape[2], np.float64, len(valid) ** 2)
    inner = np.ascontiguousarray(backend.products(rows, rows)[0]) if roomy else np.empty((0, 0))
    for k in roomy:
        labels = np.zeros(len(graphs), np.int32)
        labels[valid] = by_appearance(_best(inner, starts(len(valid), k, gap, restarts, rng)))[0]
        members = labels[valid] == np.arange(1, k + 1)[:, None]
        fits[k] = Fit.of(graphs, members @ rows[0] / members.sum(axis=1)[:, None], labels)
    return fits


def starts(n: int, k: int, gap: int, restarts: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """(restarts, k) ascending numbers below `n`, `gap` or more apart, drawn uniformly."""
    keys = rng.random((restarts, n - (k - 1) * (gap - 1)))
    return np.sort(np.argpartition(keys, k - 1)[:, :k]) + (gap - 1) * np.arange(k)


def fewest_near_best(scores: Mapping[int, float]) -> int:
    """The smallest number of states whose held-out score is within 0.01 of the best."""
    return min(k for k, score in scores.items() if score >= max(scores.values()) - _NEAR_BEST)


def lowest_cv(fits: Mapping[int, Fit]) -> int:
    """The paper's rule for the number of states."""
    known = {k: one.cv for k, one in fits.items() if not math.isnan(one.cv)}
    if not known:
        raise NoResult(f"CV needs over {min(fits) + 1} edges. Give the number of states.")
    return min(known, key=known.__getitem__)


def control_p(gev: float, controls: Floats) -> float:
    """The share of all GEVs that reach `gev`. A control that is NaN counts against the states."""
    return (1 + int(np.count_nonzero(~(controls < gev - 1e-9)))) / (1 + len(controls))


def runs(labels: Labels) -> NDArray[np.int64]:
    """Start, stop and label of each run of equal labels: (n, 3)."""
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
    return np.stack([edges[:-1], edges[1:], labels[edges[:-1]]], axis=1)


def absorb(labels: Labels, likeness: Floats, shortest: int) -> Labels:
    """`labels` with each run under `shortest` joined to a neighbour, shortest first.

    It joins the one with the higher mean in `likeness` (n, k) over it. Empty graphs stay as they
    are, and so does a run with only those beside it.
    """
    labels = labels.copy()
    while True:
        rows = runs(labels)
        states, lengths = np.pad(rows[:, 2], 1), rows[:, 1] - rows[:, 0]
        short = (lengths < shortest) & (states[1:-1] > 0) & (states[:-2] + states[2:] > 0)
        if not short.any():
            return labels
        at = np.flatnonzero(short)[lengths[short].argmin()]
        span, beside = slice(*rows[at, :2]), states[[at, at + 2]]
        beside = beside[beside > 0]
        labels[span] = beside[likeness[span, beside - 1].mean(axis=0).argmax()]


@kernel
def _best(inner: Floats, seeds: NDArray[np.intp]) -> Labels:
    """Labels from 0 with the highest explained variance, of a descent from each row of `seeds`."""
    n, k = len(inner), seeds.shape[1]
    squares = np.empty(n)
    for t in range(n):
        squares[t] = inner[t, t]
    # The inner products of each cluster's sum with every graph, and with itself.
    sums, own = np.empty((k, n)), np.empty(k)
    labels, chosen, top = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n)
    best, highest = np.zeros(n, np.int32), -1.0
    for row in seeds:
        labels[:] = -1
        for c in range(k):
            own[c] = squares[row[c]]
            for t in range(n):
                sums[c, t] = inner[row[c], t]
        for step in range(_ITERATIONS):
            _choose(sums, own, squares, chosen, top)
            if not step:
                sums[:] = 0
            moved = False
            for s in range(n):
                old, new = labels[s], chosen[s]
                if old != new:
                    moved, labels[s] = True, new
                    for t in range(n):
                        sums[new, t] += inner[s, t]
                    for t in range(n if step else 0):
                        sums[old, t] -= inner[s, t]
            if not moved:
                break
            own[:] = 1e-300
            for t in range(n):
                own[labels[t]] += sums[labels[t], t]
        explained = 0.0
        for t in range(n):
            explained += sums[labels[t], t] ** 2 / (own[labels[t]] * squares[t])
        if explained > highest * (1 + 1e-12):
            highest, best = explained, labels.copy()
    return best


@kernel
def _choose(sums: Floats, own: Floats, squares: Floats, chosen: Labels, top: Floats) -> None:
    """Each graph's likest cluster. One that is left empty takes the worst-fitted graph."""
    k, n = sums.shape
    top[:], chosen[:] = -np.inf, 0
    for c in range(k):
        scale = 1 / np.sqrt(own[c])
        for t in range(n):
            value = sums[c, t] * scale
            chosen[t] = c if value > top[t] else chosen[t]
            top[t] = max(value, top[t])
    counts = np.zeros(k, np.int64)
    for t in range(n):
        counts[chosen[t]] += 1
    for c in range(k):
        if not counts[c]:
            worst, lowest = 0, np.inf
            for t in range(n):
                if counts[chosen[t]] > 1 and top[t] / np.sqrt(squares[t]) < lowest:
                    worst, lowest = t, top[t] / np.sqrt(squares[t])
            counts[chosen[worst]] -= 1
            chosen[worst], counts[c] = c, 1
