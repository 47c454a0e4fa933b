"""A cursor that moves down, stays or moves up, and how often chance wins (Newman 2016, §3.3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.decoding.schedule import Folding, Indices, Schedule
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats

TARGET, STEPS, STEP_S = 7, 30, 0.5


@dataclass(frozen=True)
class ControlRule:
    """A command is the sign of ``power @ weights + bias``, or 0 unless its size passes `gate`.

    Parameters
    ----------
    weights : array (channels,)
    bias, gate : float
        In the unit of the score. `fit` finds all three.

    Examples
    --------
    >>> rule = gpukit.decoding.ControlRule(np.array([1.0, -1.0]), bias=0, gate=1)
    >>> int(rule.commands([5, 2]))
    1
    """

    weights: Floats
    bias: float
    gate: float

    @classmethod
    def fit(cls, power: ArrayLike, cues: ArrayLike) -> "ControlRule":
        """Calibrate a linear discriminant, and a gate that holds back a third of these windows.

        Parameters
        ----------
        power : array (windows, channels)
            In dB, as from `mu_power`.
        cues : array (windows,)
            +1 for relaxing, and −1 for imagery.

        Returns
        -------
        ControlRule

        Examples
        --------
        >>> rule = gpukit.decoding.ControlRule.fit([[9], [8], [2], [1]], [1, 1, -1, -1])
        >>> rule.commands([[10], [5], [0]]).tolist()
        [1, 0, -1]
        """
        rows = floats(power, "power", "windows", "channels")
        if np.shape(cues) != rows.shape[:1] or set(np.unique(cues)) != {-1, 1} or len(rows) < 3:
            raise InputError("Each window needs a cue of +1 or −1, and both must occur.")
        # Fisher's discriminant with equal priors. Its test fits thousands, so scikit-learn's, with
        # the same result, would take a minute.
        up = np.asarray(cues) > 0
        means = np.stack([rows[~up].mean(axis=0), rows[up].mean(axis=0)])
        scatter = rows - means[up.astype(int)]
        weights = np.linalg.lstsq(scatter.T @ scatter / len(rows), means[1] - means[0])[0]
        bias = -float(means.mean(axis=0) @ weights)
        return cls(weights, bias, float(np.quantile(np.abs(rows @ weights + bias), 1 / 3)))

    def commands(self, power: ArrayLike) -> NDArray[np.int64]:
        """Turn power into steps of the cursor.

        Parameters
        ----------
        power : array (..., channels)
            In dB, as in the calibration.

        Returns
        -------
        int64 (...)
            −1, 0 or +1. NaN gives 0.

        Examples
        --------
        >>> rule = gpukit.decoding.ControlRule(np.array([1.0]), bias=-5, gate=1)
        >>> rule.commands([[9], [5.5], [np.nan], [1]]).tolist()
        [1, 0, 0, -1]
        """
        scores = floats(power, "power", "...", "channels", gaps=True) @ self.weights + self.bias
        return (scores > self.gate).astype(np.int64) - (scores < -self.gate)


def held_out_commands(
    power: Floats, cues: NDArray[np.integer], folding: Folding
) -> NDArray[np.int64]:
    """Commands (trials, windows) for `power` (trials, windows, channels), each trial held out."""
    commands = np.zeros(power.shape[:2], np.int64)
    for train, test in folding:
        rows, row_cues = np.concatenate(power[train]), np.repeat(cues[train], power.shape[1])
        whole = np.isfinite(rows).all(axis=1)
        if whole.sum() > 2 and np.ptp(row_cues[whole]):
            commands[test] = ControlRule.fit(rows[whole], row_cues[whole]).commands(power[test])
    return commands


def tried_rule(
    power: Floats, schedule: Schedule, permutations: int, seed: int
) -> tuple[NDArray[np.int64], float, Floats, float]:
    """Held-out commands, upwards for class 0; their score; that of moved labels; and its p.

    The score is the share of trials that end on their side, balanced over the two classes. A trial
    that ends in the middle counts half.
    """

    def commands(classes: Indices) -> NDArray[np.int64]:
        return held_out_commands(power, 1 - 2 * classes, schedule.folds(classes, 10, seed))

    def score(classes: Indices) -> float:
        right = (1 + np.sign(commands(classes).sum(axis=1)) * (1 - 2 * classes)) / 2
        return float(np.mean(np.bincount(classes, right) / np.bincount(classes)))

    nulls, p = schedule.test(score, permutations, np.random.default_rng([seed, 2]))
    return commands(schedule.classes), score(schedule.classes), nulls, p


@dataclass(frozen=True)
class Steering:
    """The cursor's `path` (..., steps), its `success` (...), and the seconds that took, or NaN."""

    path: NDArray[np.int64]
    success: NDArray[np.bool_]
    duration: Floats


def steer(
    commands: ArrayLike,
    cue: ArrayLike,
    *,
    target: int = TARGET,
    steps: int = STEPS,
    step: float = STEP_S,
) -> Steering:
    """Move a cursor from 0 by its commands, and see whether it reaches the cued target.

    Parameters
    ----------
    commands : array (..., windows)
        −1, 0 or +1.
    cue : array (...)
        The target's side: +1 or −1.
    target, steps : int
        The distance to the target, and the commands that a trial may take.
    step : float
        Seconds from one command to the next.

    Returns
    -------
    Steering
        `path` (..., steps), `success` (...), and `duration` (...) in seconds, NaN on failure.

    Examples
    --------
    >>> trial = gpukit.decoding.steer([1, 0, 1, 1], cue=1, target=3)
    >>> bool(trial.success), float(trial.duration)
    (True, 2.0)
    """
    path = np.cumsum(np.asarray(commands, np.int64)[..., :steps], axis=-1)
    arrived = path * np.asarray(cue)[..., None] >= target
    success = arrived.any(axis=-1)
    return Steering(path, success, np.where(success, step * (arrived.argmax(axis=-1) + 1), np.nan))


@dataclass(frozen=True)
class Chance:
    """The `probability` that random commands succeed, and their mean `duration` in s if they do."""

    probability: float
    duration: float

    def p_value(self, successes: int, trials: int) -> float:
        """The probability of at least so many successes by chance.

        Parameters
        ----------
        successes, trials : int
            The trials that reached their target, and all trials.

        Returns
        -------
        float

        Examples
        --------
        >>> gpukit.decoding.chance_level((0.5, 0, 0.5), target=1, steps=1).p_value(2, 2)
        0.25
        """
        from scipy.stats import binomtest

        return float(binomtest(successes, trials, self.probability, "greater").pvalue)


def chance_level(
    probabilities: Sequence[float] = (1 / 3, 1 / 3, 1 / 3),
    *,
    target: int = TARGET,
    steps: int = STEPS,
    step: float = STEP_S,
) -> Chance:
    """How often independent random commands reach the target in time, exactly.

    Parameters
    ----------
    probabilities : (away, still, towards)
        Of each command. They sum to 1.
    target, steps : int
        The distance to the target, and the commands that a trial may take.
    step : float
        Seconds from one command to the next.

    Returns
    -------
    Chance
        `probability`, the mean `duration` of a success in seconds, and
        ``p_value(successes, trials)``.

    Examples
    --------
    >>> gpukit.decoding.chance_level((0.5, 0, 0.5), target=2, steps=2)
    Chance(probability=0.25, duration=1.0)
    """
    moves = floats(probabilities, "probabilities", "3")
    if len(moves) != 3 or moves.min() < 0 or abs(moves.sum() - 1) > 1e-9 or min(target, steps) < 1:
        raise InputError(
            "Chance needs three probabilities that sum to 1, and a positive target and number of "
            f"steps; got {probabilities}, {target} and {steps}."
        )
    places, arrivals = np.zeros(steps + target + 1), np.empty(steps)
    places[steps] = 1
    for index in range(steps):
        places = np.convolve(places, moves, "same")
        arrivals[index], places[-1] = places[-1], 0
    total = float(arrivals.sum())
    mean = float(arrivals @ np.arange(1, steps + 1)) / total if total else np.nan
    return Chance(total, step * mean)


def control_scores(commands: NDArray[np.int64], cues: NDArray[np.integer]) -> dict[str, object]:
    """How well `commands` (trials, windows) follow `cues` (trials,), as plain values.

    Trials that are long enough for the cursor task are scored on that too.
    """
    count, moved = commands.shape[1], float(np.mean(commands != 0))
    right = (commands * cues[:, None] > 0).sum() / max((commands != 0).sum(), 1)
    # Windows of one trial are not independent, so the test counts trials.
    votes = np.sign(commands.sum(axis=1)) * cues
    won, decided = int((votes > 0).sum()), int((votes != 0).sum())
    coin = chance_level((0.5, 0, 0.5), target=1, steps=1)
    scores: dict[str, object] = {"moved": moved, "accuracy": float(right), "windows": count}
    scores |= {"won": won, "decided": decided, "p": coin.p_value(won, decided) if decided else 1.0}
    scores["chance"] = chance_level().probability
    if count >= 2 * TARGET:
        run = steer(commands, cues)
        chance = chance_level((moved / 2, 1 - moved, moved / 2), steps=count)
        hits = int(run.success.sum())
        scores["cursor"] = {
            "successes": hits,
            "duration": float(run.duration[run.success].mean()) if hits else None,
            "chance": chance.probability,
            "p": chance.p_value(hits, len(cues)),
        }
    return scores
