"""Movement from firing rates or band power, by a Kalman filter (Newman 2016, §7.3.3)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats
from gpukit.networks.communities import spike_trains
from gpukit.networks.contrasts import correlation


def firing_rates(trains: Any, times: Any, window: float = 0.1) -> Floats:
    """Rates in Hz (len(times), units) over the `window` seconds up to each of `times`.

    `trains` are arrays of spike times, or an NWB file. The thesis takes a rate every 20 ms.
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

    Each trial starts from the mean, with the training `covariance`.
    """

    A: Floats
    W: Floats
    H: Floats
    Q: Floats
    covariance: Floats
    x_mean: Floats
    y_mean: Floats

    @classmethod
    def fit(cls, features: Any, target: Any, trials: Any = None) -> "Kalman":
        """By least squares, on `features` (steps, n) and `target` (steps, d).

        A trial starts wherever `trials` (steps,) changes, and no pair of steps joins two.
        """
        y, x = floats(features, "features", "steps", "channels"), _target(target, features)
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

    def filter(self, features: Any, trials: Any = None) -> tuple[Floats, Floats]:
        """Estimates (steps, d) and their covariances (steps, d, d), each from no later step."""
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


def _target(target: Any, features: Any) -> Floats:
    x = floats(
        np.reshape(target, (-1, 1)) if np.ndim(target) == 1 else target, "target", "steps", "d"
    )
    if len(x) != len(features):
        raise InputError(f"The target has {len(x)} steps, and the features {len(features)}.")
    return x


def _starts(trials: Any, steps: int) -> Any:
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
    fold: Any
    r: Floats


def decode_movement(
    features: Any,
    target: Any,
    trials: Any = None,
    *,
    folds: int = 5,
    whole_trials: bool = True,
    gap: int = 0,
    least_rate: float | None = None,
) -> Movement:
    """Estimate `target` (steps, d) from `features` (steps, n), each fold by the others' filter.

    Parameters
    ----------
    trials : array (steps,), optional
        A trial starts wherever this changes. Folds are runs of `whole_trials`; otherwise, or with
        fewer trials than folds, they are equal runs of steps.
    gap : int
        Steps on each side of a fold that are not trained on, where windows overlap.
    least_rate : float, optional
        Drop the features whose training mean is lower. The thesis drops units under 1 Hz.
    """
    y, x = floats(features, "features", "steps", "channels"), _target(target, features)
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
    features: Any,
    target: Any,
    groups: Mapping[str, Any],
    sizes: Sequence[int],
    trials: Any = None,
    *,
    draws: int = 20,
    seed: int = 0,
    **options: Any,
) -> Floats:
    """Mean r (groups, sizes, draws) of `decode_movement` on random subsets of each group's units.

    `groups` gives each name's columns; find them on other data than these. NaN where a group is
    too small.
    """
    y, rng = floats(features, "features", "steps", "channels"), np.random.default_rng(seed)
    out = np.full((len(groups), len(sizes), draws), np.nan)
    for index, members in enumerate(groups.values()):
        columns = np.arange(y.shape[1])[members]
        for at, draw in np.ndindex(len(sizes), draws):
            if sizes[at] <= len(columns):
                subset = y[:, rng.choice(columns, sizes[at], replace=False)]
                out[index, at, draw] = decode_movement(subset, target, trials, **options).r.mean()
    return out
