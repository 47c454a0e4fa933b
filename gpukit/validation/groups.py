"""Two groups of patients, or two sessions of each, by permutation. The patient is the unit.

A measure that a patient lacks is NaN, and moves with that patient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from gpukit.validation.inference import LEVEL, familywise
from gpukit.validation.verdicts import Finding, verdict_of

Floats = NDArray[np.float64]

_DRAWS = 4999


@dataclass(frozen=True)
class Endpoint:
    """`matters` is the least difference that would, or the least factor if it is a `ratio`."""

    name: str
    matters: float
    ratio: bool = False


def between_groups(
    first: Floats, second: Floats, measures: Sequence[Endpoint], families: int = 1, seed: int = 0
) -> list[Finding]:
    """How `second` (n, m) differs from `first` (n', m) in each of m `measures`.

    The statistic is Welch's t. The p-values hold for all the measures together, and for so many
    `families` of them. A ratio's values are positive, and its means are geometric.

    Examples
    --------
    >>> low, high = np.random.default_rng(0).normal([[[0.2]], [[0.5]]], 0.05, (2, 6, 1))
    >>> between_groups(low, high, [Endpoint("share", 0.1)])[0]["verdict"]
    'found'
    """
    values = _scaled(np.vstack([second, first]), measures)
    n, k = len(values), len(second)
    if (ways := math.comb(n, k)) <= _DRAWS:
        chosen = np.zeros((ways, n), bool)
        np.put_along_axis(chosen, np.array(list(combinations(range(n), k))), True, axis=1)
    else:
        own = np.arange(n) < k
        others = np.random.default_rng(seed).permuted(np.tile(own, (_DRAWS, 1)), axis=1)
        chosen = np.vstack([own, others])
    (one, spread, count), (other, its_spread, its_count) = (
        _moments(values, side.astype(float)) for side in (chosen, ~chosen)
    )
    variance = spread + its_spread + np.finfo(float).tiny
    freedom = 1 / (
        (spread[0] / variance[0]) ** 2 / (count[0] - 1).clip(1)
        + (its_spread[0] / variance[0]) ** 2 / (its_count[0] - 1).clip(1)
    ).clip(1e-9)
    null = "the patients shuffled between the groups"
    caveat = "that the groups differ in their implants, or in when they were recorded"
    least = (2 if 2 * k == n else 1) / ways
    return _findings(one - other, variance, freedom, least, measures, families, null, caveat)


def within_patients(
    first: Floats, second: Floats, measures: Sequence[Endpoint], families: int = 1, seed: int = 0
) -> list[Finding]:
    """As `between_groups`, where row i of `first` and of `second` is one patient: a paired t."""
    changes = _scaled(second, measures) - _scaled(first, measures)
    if 2 ** len(changes) <= _DRAWS:
        signs = np.array(list(product([1.0, -1.0], repeat=len(changes))))
    else:
        signs = np.random.default_rng(seed).choice([1.0, -1.0], (1 + _DRAWS, len(changes)))
        signs[0] = 1
    mean, variance, count = _moments(changes, signs)
    null = "each patient's two sessions swapped at random"
    caveat = "an effect of the sessions' order, or of their time of day"
    least = 2.0 ** (1 - len(changes))
    return _findings(mean, variance, count[0] - 1, least, measures, families, null, caveat)


def _scaled(values: Floats, measures: Sequence[Endpoint]) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where([one.ratio for one in measures], np.log(values), values)
    return np.where(np.isfinite(values), values, np.nan)


def _moments(values: Floats, signs: Floats) -> tuple[Floats, Floats, Floats]:
    """Under each row of `signs` (0 leaves a patient out): the means, their variances and counts."""
    known = np.nan_to_num(values)
    count = np.abs(signs) @ np.isfinite(values)
    n = np.where(count > 1, count, np.nan)
    mean = signs @ known / n
    return mean, (np.abs(signs) @ known**2 / n - mean**2).clip(0) / (n - 1), count


def _findings(
    effects: Floats,
    variances: Floats,
    freedom: Floats,
    least_p: float,
    measures: Sequence[Endpoint],
    families: int,
    null: str,
    caveat: str,
) -> list[Finding]:
    """Row 0 of `effects` and `variances` (1 + n_null, m) is the data."""
    # This rises with |t| and stays below 1, so a measure that few patients have cannot swamp all.
    sizes = np.abs(effects) / np.sqrt(effects**2 + 20 * variances + 1e-18)
    p = np.minimum(familywise(np.nan_to_num(sizes)) * families, 1)
    reach = stdtrit(freedom.clip(1), 1 - LEVEL / 2) * np.sqrt(variances[0])
    found = []
    for one, effect, half, own in zip(measures, effects[0], reach, p, strict=True):
        matters = math.log(one.matters) if one.ratio else one.matters
        reason = ""
        if np.isnan(effect):
            reason = "fewer than two patients have this measure on one side"
        elif least_p * families > LEVEL:
            reason = (
                f"with so few patients, no p-value can fall below {min(least_p * families, 1):.2g}"
            )
        elif abs(effect) + half >= matters:
            reason = f"the interval allows a {'factor' if one.ratio else 'difference'} "
            reason += f"of {one.matters:g}"
        elif abs(effect) > half:
            reason = "it would be a difference if it were the only measure"
        ends = np.array([effect, effect - half, effect + half])
        size, low, high = (np.exp(ends.clip(-50, 50)) if one.ratio else ends).tolist()
        finding: Finding = {
            "verdict": verdict_of(bool(own <= LEVEL), not reason),
            "measure": one.name,
            "effect": size,
            "low": low,
            "high": high,
            "null": null,
            "caveat": caveat,
            "p": float(own),
        }
        if finding["verdict"] == "cannot tell":
            finding["reason"] = reason
        found.append(finding)
    return found
