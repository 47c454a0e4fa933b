"""What `gpukit network` claims, from arrays."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from gpukit.methods.weighing import Floats, beyond, mean_of, strongest, too_few, weighed
from gpukit.networks.causality import Causality
from gpukit.networks.contrasts import Comparison, against_baseline, t_values
from gpukit.networks.onsets import Onset
from gpukit.networks.summaries import hubs
from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.verdicts import Finding

# Effects that matter: in multiples of the mean centrality, in ζ, and in r or Jaccard's distance.
_SHARE, _FLOW, _LIKENESS = 0.25, 0.1, 0.2
_FEWEST_BLOCKS = 5
_FOLLOWS_R, _FOLLOWS_P = 0.7, 0.01
_SHARED = "a source that was not recorded, volume conduction or the reference"


def hub_findings(
    subjects: Sequence[str], by_half: Floats, shares: Floats
) -> tuple[NDArray[np.bool_], list[Finding]]:
    """The hubs (n,), and what is said of them.

    `by_half` (2, n) are centralities, and `shares` (blocks, 2, n) are from `shifted_shares`.
    """
    excess = (shares[:, 0] - shares[:, 1])[np.isfinite(shares).all(axis=(1, 2))]
    (blocks, n), prominent = excess.shape, hubs(by_half)
    few = blocks < _FEWEST_BLOCKS
    p = np.ones(n) if few else np.minimum(n * stats.t.sf(t_values(excess), blocks - 1), 1)
    findings = [
        weighed(
            f"{subjects[at]} beyond that of shifted channels, in multiples of the mean",
            mean_of(excess[:, at]),
            f"channels shifted apart in time, which keep their spread, in {blocks} blocks",
            _SHARED,
            p=p[at],
            found=prominent[at] and p[at] <= LEVEL,
            absent=not (few or prominent[at]) and mean_of(excess[:, at])[2] < _SHARE,
            reason="it stands out in the mean network, but its spread may be why"
            if prominent[at]
            else "no channel stands out in both halves of the data, but a weak hub could hide",
            obstacle=few * f"the test needs {_FEWEST_BLOCKS} blocks",
        )
        for at in np.argsort(-by_half.mean(axis=0), kind="stable")
    ]
    return prominent & (p <= LEVEL), strongest(findings)


def rise_p(blocks: Floats, resting: Floats, dealt: Floats, conditions: int) -> Floats:
    """p (n,) that a centrality exceeds both its baseline and that of channels `dealt` anew.

    Each is (trials, blocks, n), from `Ranking.of_blocks`.
    """
    p = np.maximum(*(against_baseline(blocks, other).rise_p for other in (resting, dealt)))
    return np.minimum(p * conditions, 1)


def driver_findings(
    subjects: Sequence[str], blocks: Floats, resting: Floats, p: Floats
) -> list[Finding]:
    """For one condition, with `p` from `rise_p`."""
    during, before = (np.mean(one**3, axis=1) for one in (blocks, resting))
    rises = (during - before) / (before.mean() or 1)
    return strongest([
        weighed(
            f"{subjects[at]}, in multiples of the mean",
            mean_of(rises[:, at]),
            "its baseline, and channels dealt anew among the trials, which keep their spread",
            _SHARED,
            p=p[at],
            absent=mean_of(rises[:, at])[2] < _SHARE,
            reason="no channel's rise beats both, but one that matters could hide",
        )
        for at in np.argsort(p, kind="stable")
    ])  # fmt: skip


def onset_finding(subject: str, onset: Onset, lags: Floats, window: float) -> Finding:
    """The interval is widened by half a `window`, which no number of trials can resolve."""
    return weighed(
        f"{subject}, in seconds",
        (lags[onset.step], lags[onset.low] - window / 2, lags[onset.high] + window / 2),
        "no sustained rise",
        "a weaker rise that begins earlier",
        p=onset.p,
        reason="single steps are too noisy to date the rise",
        obstacle=(onset.low == 0) * "the rise may begin before the span does",
    )


def flow_findings(
    name: str, channels: Sequence[str], found: Causality, swaps: int, conditions: int
) -> list[Finding]:
    """For each edge, its largest rise after the event `name`."""
    change, p = found.change.max(axis=(0, 1)), np.where(found.change > 0, found.p, 1).min((0, 1))
    return strongest([
        weighed(
            f"After {name}, the largest rise of direct flow ζ in the raw signal, "
            f"{channels[source]} → {channels[target]}",
            (rise := change[target, source], rise - found.margin, rise + found.margin),
            "windows swapped with the baseline",
            f"{_SHARED}, a change in one channel's spectrum, or the choice of these channels",
            p=min(p[target, source] * conditions, 1),
            absent=rise + found.margin < _FLOW,
            obstacle=too_few(swaps, "--permutations", conditions),
        )
        for target, source in np.argwhere(~np.eye(len(channels), dtype=bool))
    ])  # fmt: skip


def condition_findings(
    names: Sequence[str], found: Comparison, permutations: int, obstacle: str = ""
) -> list[Finding]:
    """For each pair of conditions, by whichever of the two measures has the lower p."""
    findings, pairs = [], list(combinations(range(len(names)), 2))
    measures = {
        "Jaccard distance of their central sets above": (found.distance_p, 0),
        "correlation of their maps below": (found.correlation_p, 1),
    }
    for a, b in pairs:
        words, (p, at) = min(reversed(measures.items()), key=lambda item: item[1][0][a, b])
        excess, reach = found.excess[at, a, b], found.margin[at, a, b]
        findings.append(
            weighed(
                f"Centralities after {names[a]} and {names[b]}: the {words} that of shuffles",
                (excess, excess - reach, excess + reach),
                "trials shuffled between the two",
                "a difference in the channels' power or spread, or a drift",
                p=min(2 * p[a, b], 1),
                absent=excess + reach < _LIKENESS,
                obstacle=obstacle or too_few(permutations, "--permutations", 2 * len(pairs)),
            )
        )
    return strongest(findings)


def community_finding(modularity: Floats) -> Finding:
    """`modularity` (1 + surrogates, widths) has the real trains' in its first row."""
    p = familywise(modularity)
    at = int(np.lexsort([modularity[1:].mean(axis=0) - modularity[0], p])[0])
    return weighed(
        "Communities. Modularity beyond the surrogates' mean, at the clearest bin width",
        beyond(modularity[0, at], modularity[1:, at]),
        "trains with shuffled intervals, corrected for the widths",
        "rates that drift alike, or a stimulus that the units share",
        p=p[at],
        reason="the method misses small or weak groups",
    )


def spread_warning(r: float, n: int) -> str:
    """A warning if the steps' centralities follow the `n` channels' spread with this `r`."""
    if not abs(r) >= _FOLLOWS_R or n < 4:
        return ""
    if 2 * stats.t.sf(abs(r) * np.sqrt((n - 2) / max(1 - r * r, 1e-12)), n - 2) > _FOLLOWS_P:
        return ""
    return (
        f"The centrality of single steps follows each channel's spread of power (r = {r:.2f}). "
        "Read no driver from its figures or tables: only the findings allow for spread."
    )
