"""Movement from firing rates or band power, by a Kalman filter (Newman 2016, §7.3.3)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats
from gpukit.networks.communities import Trains, spike_trains
from gpukit.networks.contrasts import correlation


def firing_rates(trains: Trains, times: ArrayLike, window: float = 0.1) -> Floats:
    """Each unit's rate over a trailing window.

    Parameters
    ----------
    trains : list of arrays, or the path of an NWB file
        Spike times in seconds.
    times : array (steps,)
        The windows' ends, in seconds. The thesis takes one every 20 ms.
    window : float
        In seconds.

    Returns
    -------
    float64 (steps, units)
        In Hz.

    Examples
    --------
    >>> gpukit.decoding.firing_rates([[0.1, 0.2, 0.9]], [0.5, 1.0], window=0.5).tolist()
    [[4.0], [2.0]]
    """
    ends = floats(times, "times", "steps")
    if not window > 0:
        raise InputError(f"The window must be a positive number of seconds; got {window}.")
    counts = [
        np.searchsorted(train, ends, "right") - np.searchsorted(train, ends - window, "right")
        for train in spike_trains(trains)[0]
    ]
    return np.stack(counts, axis=1) / window


@dataclass(frozen=True)
class Kalman:
    """x(t) = A x(t − 1) + N(0, W) and y(t) = H x(t) + N(0, Q), about the training means.

    Parameters
    ----------
    A, W, covariance : arrays (d, d)
        The target's motion, its noise, and the uncertainty with which each trial starts.
    H, Q : arrays (n, d) and (n, n)
        How the features follow the target, and their noise.
    x_mean, y_mean : arrays (d,) and (n,)
        The means of the target and of the features. `fit` finds all seven.

    Examples
    --------
    >>> hand = np.sin(np.arange(200) / 10)
    >>> rates = np.random.default_rng(0).normal(np.outer(hand, [3, -3]), 0.1)
    >>> gpukit.decoding.Kalman.fit(rates, hand).H.round().tolist()
    [[3.0], [-3.0]]
    """

    A: Floats
    W: Floats
    H: Floats
    Q: Floats
    covariance: Floats
    x_mean: Floats
    y_mean: Floats

    @classmethod
    def fit(
        cls, features: ArrayLike, target: ArrayLike, trials: ArrayLike | None = None
    ) -> "Kalman":
        """Fit the filter by least squares.

        Parameters
        ----------
        features : array (steps, n)
            Such as firing rates in Hz.
        target : array (steps,) or (steps, d)
            The movement, in any unit.
        trials : array (steps,), optional
            A trial starts wherever this changes, and no pair of steps joins two.

        Returns
        -------
        Kalman

        Examples
        --------
        >>> hand = np.sin(np.arange(200) / 10)
        >>> rates = np.random.default_rng(0).normal(np.outer(hand, [3, -3]), 0.1)
        >>> gpukit.decoding.Kalman.fit(rates, hand).A.round(1).tolist()
        [[1.0]]
        """
        y, x = _paired(features, target)
        joined = ~_starts(trials, len(x))[1:]
        if len(x) <= y.shape[1] + x.shape[1] or joined.sum() <= x.shape[1]:
            raise InputError(
                f"{len(x)} steps, of which {joined.sum()} follow another in its trial, are too few "
                f"to fit {y.shape[1]} channels to {x.shape[1]} target(s)."
            )
        x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
        x, y = x - x_mean, y - y_mean
        motion, sensing = _regress(x[:-1][joined], x[1:][joined]), _regress(x, y)
        return cls(*motion, *sensing, x.T @ x / len(x), x_mean, y_mean)

    def filter(self, features: ArrayLike, trials: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """Estimate the target at each step, from no later step.

        Parameters
        ----------
        features : array (steps, n)
            As in the fit.
        trials : array (steps,), optional
            The filter starts again from the mean wherever this changes.

        Returns
        -------
        estimates : float64 (steps, d)
            In the target's unit.
        covariances : float64 (steps, d, d)

        Examples
        --------
        >>> hand = np.sin(np.arange(200) / 10)
        >>> rates = np.random.default_rng(0).normal(np.outer(hand, [3, -3]), 0.1)
        >>> estimates, _ = gpukit.decoding.Kalman.fit(rates[:150], hand[:150]).filter(rates[150:])
        >>> bool(abs(estimates[:, 0] - hand[150:]).mean() < 0.2)
        True
        """
        y = floats(features, "features", "steps", "channels")
        if y.shape[1] != len(self.H):
            raise InputError(f"The filter was fitted on {len(self.H)} channels; got {y.shape}.")
        # In this form of the update, the n channels enter once and each step solves only d × d.
        weighed = self.H.T @ _inverse(self.Q)
        evidence, precision = (y - self.y_mean) @ weighed.T, weighed @ self.H
        d, identity = len(self.A), np.eye(len(self.A))
        states, covariances = np.empty((len(y), d)), np.empty((len(y), d, d))
        # The covariances depend on the step within a trial alone, and soon stop changing.
        updated, prior, settled, age = list[Floats](), self.covariance, False, 0
        for step, starts in enumerate(_starts(trials, len(y))):
            age = 0 if starts else age + 1
            if age == len(updated) and not settled:
                updated.append(np.linalg.solve(identity + prior @ precision, prior))
                prior = self.A @ updated[-1] @ self.A.T + self.W
                settled = age > 0 and np.allclose(updated[-1], updated[-2], rtol=1e-14, atol=0)
            covariances[step] = covariance = updated[min(age, len(updated) - 1)]
            guess = np.zeros(d) if starts else self.A @ states[step - 1]
            states[step] = guess + covariance @ (evidence[step] - precision @ guess)
        return states + self.x_mean, covariances


def _paired(features: ArrayLike, target: ArrayLike) -> tuple[Floats, Floats]:
    y = floats(features, "features", "steps", "channels")
    columns = np.reshape(target, (-1, 1)) if np.ndim(target) == 1 else target
    x = floats(columns, "target", "steps", "d")
    if len(x) != len(y):
        raise InputError(f"The target has {len(x)} steps, and the features {len(y)}.")
    return y, x


def _starts(trials: ArrayLike | None, steps: int) -> NDArray[np.bool_]:
    ids = np.zeros(steps) if trials is None else np.asarray(trials)
    if ids.shape != (steps,):
        raise InputError(f"trials must label each of the {steps} steps; got {ids.shape}.")
    return np.concatenate([[True], ids[1:] != ids[:-1]])[:steps]


def _regress(given: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    scale = np.abs(given).max(axis=0).clip(1e-300)
    weights = np.linalg.lstsq(given / scale, wanted)[0] / scale[:, None]
    residuals = wanted - given @ weights
    return weights.T, residuals.T @ residuals / len(given)


def _inverse(covariance: Floats) -> Floats:
    """Silent and repeated channels get no weight, whatever the others' units."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.outer(*[np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)] * 2)
    return np.linalg.pinv(covariance * scale, 1e-12, hermitian=True) * scale


@dataclass(frozen=True)
class Movement:
    """Held-out `estimates` and their `sd` (steps, d), each step's `fold`, and `r` (d,)."""

    estimates: Floats
    sd: Floats
    fold: NDArray[np.integer]
    r: Floats


def decode_movement(
    features: ArrayLike,
    target: ArrayLike,
    trials: ArrayLike | None = None,
    *,
    folds: int = 5,
    whole_trials: bool = True,
    gap: int = 0,
    least_rate: float | None = None,
) -> Movement:
    """Cross-validate the Kalman filter: each fold is estimated by the others' filter.

    Parameters
    ----------
    features : array (steps, n)
        Such as firing rates in Hz.
    target : array (steps,) or (steps, d)
        The movement, in any unit.
    trials : array (steps,), optional
        A trial starts wherever this changes.
    folds : int
        2 or more.
    whole_trials : bool
        Make folds of whole trials. Otherwise, or with too few trials, they are equal runs of steps.
    gap : int
        Steps on each side of a fold that are not trained on, where windows overlap.
    least_rate : float, optional
        Drop the features whose training mean is lower. The thesis drops units under 1 Hz.

    Returns
    -------
    Movement
        `estimates` and `sd` (steps, d) in the target's unit, `fold` (steps,), and `r` (d,).

    Examples
    --------
    >>> hand = np.sin(np.arange(200) / 10)
    >>> rates = np.random.default_rng(0).normal(np.outer(hand, [3, -3]), 0.1)
    >>> gpukit.decoding.decode_movement(rates, hand).r.round(1).tolist()
    [1.0]
    """
    y, x = _paired(features, target)
    if not 2 <= folds <= len(x) // 2:
        raise InputError(f"{len(x)} steps cannot be cut into {folds} folds.")
    trial, steps = np.cumsum(_starts(trials, len(x))) - 1, np.arange(len(x))
    units = trial if whole_trials and trial[-1] + 1 >= folds else steps
    fold = units * folds // (units[-1] + 1)
    estimates, sd = np.empty((2, *x.shape))
    for index in range(folds):
        test = np.flatnonzero(fold == index)
        train = (steps < test[0] - gap) | (steps > test[-1] + gap)
        kept = np.ones(y.shape[1], bool)
        if least_rate is not None and not (kept := y[train].mean(axis=0) >= least_rate).any():
            raise InputError(f"No unit's mean rate reaches {least_rate:g}. Lower least_rate.")
        model = Kalman.fit(y[np.ix_(train, kept)], x[train], (2 * trial + (steps > test[0]))[train])
        estimates[test], covariances = model.filter(y[np.ix_(test, kept)], trial[test])
        sd[test] = np.sqrt(np.einsum("tii->ti", covariances).clip(0))
    return Movement(estimates, sd, fold, correlation(estimates, x))


def unit_curve(
    features: ArrayLike,
    target: ArrayLike,
    groups: Mapping[str, Sequence[int] | NDArray[np.integer | np.bool_]],
    sizes: Sequence[int],
    trials: ArrayLike | None = None,
    *,
    draws: int = 20,
    seed: int = 0,
    folds: int = 5,
    whole_trials: bool = True,
    gap: int = 0,
    least_rate: float | None = None,
) -> Floats:
    """How well `decode_movement` does on random subsets of each group's units.

    Parameters
    ----------
    features, target
        As for `decode_movement`: (steps, n), and (steps,) or (steps, d).
    groups : dict
        Each name's columns of `features`. Find them on other data than these.
    sizes : list of int
        Units in a subset.
    trials, folds, whole_trials, gap, least_rate
        As for `decode_movement`.
    draws, seed : int
        The number of subsets of each size, and their seed.

    Returns
    -------
    float64 (groups, sizes, draws)
        Pearson's r, averaged over the target's columns. NaN where a group is too small.

    Examples
    --------
    >>> hand = np.sin(np.arange(200) / 10)
    >>> rates = np.random.default_rng(0).normal(np.outer(hand, [3, -3]), 0.1)
    >>> gpukit.decoding.unit_curve(rates, hand, {"all": [0, 1]}, [1, 2], draws=3).shape
    (1, 2, 3)
    """
    y, rng = floats(features, "features", "steps", "channels"), np.random.default_rng(seed)
    decode = partial(
        decode_movement, folds=folds, whole_trials=whole_trials, gap=gap, least_rate=least_rate
    )
    out = np.full((len(groups), len(sizes), draws), np.nan)
    for index, members in enumerate(groups.values()):
        columns = np.arange(y.shape[1])[members]
        for at, draw in np.ndindex(len(sizes), draws):
            if sizes[at] <= len(columns):
                subset = y[:, rng.choice(columns, sizes[at], replace=False)]
                out[index, at, draw] = decode(subset, target, trials).r.mean()
    return out


def interpolated(known: Floats, values: Floats, times: Floats) -> Floats:
    """`values` (n, d) at the `known` times, taken at `times`; NaN in a gap or beyond the ends."""
    columns = [np.interp(times, known, column, np.nan, np.nan) for column in values.T]
    gaps = np.diff(known)
    around = gaps[(np.searchsorted(known, times) - 1).clip(0, len(gaps) - 1)]
    return np.where((around > 10 * np.median(gaps))[:, None], np.nan, np.stack(columns, axis=1))
