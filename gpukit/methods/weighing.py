"""What the findings of `curves`, `microstates`, `network` and `decode` are made with."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from gpukit.clustering.valleys import Valley
from gpukit.validation.inference import LEVEL, mean_interval
from gpukit.validation.verdicts import Finding, verdict_of

Floats = NDArray[np.floating]
#: An effect, and the ends of its 95 % interval.
Estimate = tuple[float, float, float]
UNKNOWN: Estimate = np.nan, np.nan, np.nan

_BLOCKS, _RESAMPLES = 20, 200
# A sine, which lingers at its ends, leaves a valley of this depth at most.
_CYCLE_DEPTH = 0.45
_FEWEST_CROSSINGS = 5


def weighed(
    measure: str,
    estimate: Estimate,
    null: str,
    caveat: str,
    *,
    p: float | None = None,
    found: bool | None = None,
    absent: bool = False,
    reason: str = "the interval holds both no effect and one that would matter",
    obstacle: str = "",
) -> Finding:
    """A finding that is `found`, by default if `p` is significant.

    `absent` says that the interval excludes an effect that matters. An `obstacle` is why no test
    of these data can tell, whatever it gives.
    """
    significant = p is not None and p <= LEVEL if found is None else found
    verdict = "cannot tell" if obstacle else verdict_of(bool(significant), bool(absent))
    effect, low, high = map(float, estimate)
    finding = Finding(
        verdict=verdict, measure=measure, effect=effect, low=low, high=high, null=null,
        caveat=caveat,
    )  # fmt: skip
    if p is not None:
        finding["p"] = float(p)
    if verdict == "cannot tell":
        finding["reason"] = obstacle or reason
    return finding


def too_few(draws: int, option: str, tests: int = 1) -> str:
    """The obstacle, if so few `draws` cannot make one of so many `tests` significant."""
    enough = tests / (1 + draws) <= LEVEL
    return "" if enough else f"p cannot reach {LEVEL} with {option} {draws}"


def mean_of(values: Floats) -> Estimate:
    """The mean of independent `values`, with Student's interval."""
    mean, low, high = mean_interval(values) if len(values) else UNKNOWN
    return (mean, low, high) if len(values) > 1 else (mean, np.nan, np.nan)


def beyond(observed: float, draws: Floats) -> Estimate:
    """`observed` less the mean of a null's `draws`, with the scatter of one draw as its error."""
    effect, n = observed - mean_of(draws)[0], len(draws)
    spread = draws.std(ddof=1) * np.sqrt(1 + 1 / n) if n > 1 else np.nan
    reach = stats.t.isf(LEVEL / 2, n - 1) * spread
    return effect, effect - reach, effect + reach


def resampled(statistic: Callable[[NDArray[np.intp]], float], n: int, seed: int) -> Estimate:
    """A `statistic` of the rows of a series, with its range over a bootstrap of 20 blocks."""
    blocks, rng = np.array_split(np.arange(n), min(_BLOCKS, n)), np.random.default_rng(seed)
    picks = rng.integers(len(blocks), size=(_RESAMPLES, len(blocks)))
    draws = [statistic(np.concatenate([blocks[at] for at in pick])) for pick in picks]
    effect, (low, high) = statistic(np.arange(n)), np.quantile(draws, [LEVEL / 2, 1 - LEVEL / 2])
    return effect, min(low, effect), max(high, effect)


def strongest(findings: Sequence[Finding]) -> list[Finding]:
    """Those that are found. If none is, the one with the most room for an effect stands for all."""
    found = [one for one in findings if one["verdict"] == "found"]
    unsure = [one for one in findings if one["verdict"] == "cannot tell"] or findings
    nearest = max(unsure, key=lambda one: one["high"]).copy()
    nearest["measure"] += f" (the most promising of {len(findings):,})" * (len(findings) > 1)
    return found or [nearest]


def distinct_states(valley: Valley, items: str) -> Finding:
    """Whether the `items` form more than one cloud, and go back and forth between them."""
    reason = "the valley is no deeper than a smooth cycle leaves"
    if not valley.parts:
        reason = f"these {items} could hide a valley"
    elif valley.crossings < _FEWEST_CROSSINGS:
        reason = (
            f"the {items} seldom cross the valley within a file, so a change of file, a step in "
            "gain or a slow drift would look the same"
        )
    return weighed(
        f"Distinct states. Depth of the valley between held-out {items}, from 0% (none) to 100%",
        (valley.depth, valley.low, valley.high),
        "one cloud, drifting or cycling smoothly",
        "an artefact that comes and goes, or another number of states",
        found=valley.low > _CYCLE_DEPTH and valley.crossings >= _FEWEST_CROSSINGS,
        absent=valley.ample and not valley.parts and valley.high < _CYCLE_DEPTH,
        reason=reason,
    )
