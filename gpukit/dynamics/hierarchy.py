"""Groups of states: those that are slow to be left, and those that predict the same future."""

from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from gpukit.dynamics.transitions import normalise

Groups = NDArray[np.intp]

_MOST_GROUPS = 12
_STARTS, _ROUNDS = 400, 50
_BETAS = 0.5, 500.0


def metastable_groups(counts: NDArray[np.number], n_groups: int | None = None) -> Groups:
    """Each state's group from 1, by the slow eigenvectors of `counts` (K, K); 0 if it has no count.

    The counts are made symmetric, so that the eigenvectors are real and a state that is never left
    still has a place. States then lie in a simplex, and each goes to its nearest corner (Deuflhard
    & Weber 2005). By default there are as many groups as come before the widest eigenvalue gap.
    """
    from scipy.linalg import qr

    both = (counts + counts.T).astype(np.float64)
    seen = np.flatnonzero(both.any(axis=1))
    groups, root = np.zeros(len(counts), np.intp), np.sqrt(both.sum(axis=1)[seen])
    if len(seen) < 3:
        groups[seen] = np.arange(len(seen)) + 1
        return groups
    values, vectors = np.linalg.eigh(both[np.ix_(seen, seen)] / root / root[:, None])
    n = n_groups or int(np.argmin(np.diff(values[::-1][1 : _MOST_GROUPS + 1].clip(0)))) + 2
    slow = vectors[:, ::-1][:, :n]
    # Corners are sought with each state weighted by its use, or the rarest would be chosen.
    corners = qr(slow.T, mode="r", pivoting=True)[1][:n]
    places = slow / root[:, None]
    groups[seen] = _in_order(np.linalg.solve(places[corners].T, places.T).argmax(axis=0))
    return groups


class Partition(TypedDict):
    """States in `groups`, with the groups' entropy and what they tell of the future, in bits."""

    groups: Groups
    entropy: float
    information: float


def bottleneck(counts: NDArray[np.number], seed: int = 0) -> list[Partition]:
    """The deterministic information bottleneck's trade-off (Berman, Bialek & Shaevitz 2016).

    From many random starts, states are grouped to minimise H(group) − β I(group; later state) under
    `counts` (K, K). The partitions that no other beats on both are returned, the simplest first.
    """
    seen = np.flatnonzero(counts.any(axis=1))
    joint, rng = counts[seen] / counts.sum(), np.random.default_rng(seed)
    futures, found = normalise(joint), []
    for _ in range(_STARTS):
        beta = np.exp(rng.uniform(*np.log(_BETAS)))
        own = _in_order(rng.integers(rng.integers(2, 2 * _MOST_GROUPS + 1), size=len(seen)))
        for _ in range(_ROUNDS):
            merged = _merged(joint, own)
            fit = futures @ np.log(normalise(merged).clip(1e-300)).T
            before, own = own, _in_order((np.log(merged.sum(axis=1)) + beta * fit).argmax(axis=1))
            if np.array_equal(before, own):
                break
        groups, merged = np.zeros(len(counts), np.intp), _merged(joint, own)
        groups[seen] = own
        bits = entropy(merged.sum(axis=1))
        found.append(Partition(groups=groups, entropy=bits, information=information(merged)))
    front: list[Partition] = []
    for partition in sorted(found, key=lambda p: (round(p["entropy"], 9), -p["information"])):
        if not front or partition["information"] > front[-1]["information"] + 1e-9:
            front.append(partition)
    return front


def information(counts: NDArray[np.number]) -> float:
    """The mutual information between the rows and columns of `counts`, in bits."""
    joint = counts / counts.sum()
    return max(entropy(joint.sum(axis=0)) + entropy(joint.sum(axis=1)) - entropy(joint), 0.0)


def entropy(shares: NDArray[np.floating]) -> float:
    """In bits."""
    return float(abs((shares[shares > 0] * np.log2(shares[shares > 0])).sum()))


def _merged(joint: NDArray[np.floating], groups: Groups) -> NDArray[np.floating]:
    return (groups == np.arange(1, groups.max() + 1)[:, None]) @ joint


def _in_order(groups: NDArray[np.integer]) -> Groups:
    """The same groups, numbered from 1 by their first members."""
    _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse] + 1
