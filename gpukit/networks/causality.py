"""The short-time direct directed transfer function, and its change after an event (§1.2.4.1)."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from gpukit.backends.threads import slices
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, p_value

WINDOW_S = 0.2
_HIGHEST_ORDER = 10
_ROWS_A_COEFFICIENT = 3
_RANK_TOLERANCE = 1e-10


def transfer(coefficients: Floats, noise: Floats, cycles: Floats) -> Floats:
    """ζ (..., freqs, target, source) at `cycles` a sample, whose squares sum to 1.

    The model has `coefficients` (..., order, target, source) and the covariance `noise`.
    """
    order, n = coefficients.shape[-3:-1]
    phases = np.exp(-2j * np.pi * np.outer(cycles, np.arange(1, order + 1)))
    spectral = np.eye(n) - np.einsum("fj,...jkl->...fkl", phases, coefficients)
    precision = spectral.conj().mT @ np.linalg.inv(noise)[..., None, :, :] @ spectral
    own = np.sqrt(np.einsum("...kk->...k", precision).real)
    partial = np.abs(precision) / own[..., None] / own[..., None, :]
    flow = np.abs(np.linalg.inv(spectral)) * partial * (1 - np.eye(n))
    return flow / np.sqrt((flow**2).sum(axis=(-1, -2, -3), keepdims=True)).clip(1e-300)


def sddtf(trials: ArrayLike, sfreq: float, freqs: ArrayLike, order: int | None = None) -> Floats:
    """Direct flow between channels: the short-time direct directed transfer function, ζ.

    One autoregressive model is fitted to all trials, less their mean at each sample.

    Parameters
    ----------
    trials : array (trials, channels, samples)
        A few raw channels, in any one unit.
    sfreq : float
        The sample rate in Hz.
    freqs : array (freqs,)
        In Hz, up to ``sfreq / 2``.
    order : int, optional
        The model's lags, in samples. By default BIC chooses.

    Returns
    -------
    float64 (freqs, target, source)
        ζ, without a unit. Its squares sum to 1.

    Examples
    --------
    >>> trials = np.random.default_rng(0).normal(size=(20, 2, 100))
    >>> trials[:, 1, 1:] += trials[:, 0, :-1]  # Channel 0 drives channel 1.
    >>> gpukit.networks.sddtf(trials, 250, [40])[0].round().tolist()
    [[0.0, 0.0], [1.0, 0.0]]
    """
    samples = _centred(floats(trials, "trials", "trials", "channels", "samples"))
    order = _order([samples], order)
    return _fit(_grams(samples, order).sum(axis=0), samples.shape[1], _cycles(freqs, sfreq))


@dataclass(frozen=True)
class Causality:
    """Event-related causality. Arrays are (windows, freqs, target, source).

    `times` are the windows' centres, in seconds from the trials' first sample. `change` is `zeta`
    less the baseline's. `p` is corrected for all windows, frequencies and edges together, and so is
    `margin`, the half-width of a change's 95 % interval.
    """

    times: Floats
    freqs: Floats
    order: int
    zeta: Floats
    change: Floats
    p: Floats
    margin: float

    @property
    def significant(self) -> NDArray[np.bool_]:
        return self.p <= 0.05


def event_related_causality(
    trials: ArrayLike,
    baseline: ArrayLike,
    sfreq: float,
    freqs: ArrayLike,
    *,
    window: float = WINDOW_S,
    order: int | None = None,
    standardize: bool = False,
    permutations: int = 199,
    seed: int = 0,
) -> Causality:
    """How directed flow after an event differs from that in the baseline, window by window.

    The test swaps the baseline with each window, within random trials, and keeps the largest
    change. It is not the thesis's. ζ is normalised, so other edges fall when one appears.

    Parameters
    ----------
    trials, baseline : arrays (trials, channels, samples)
        A few raw channels after the event, and before it. The baseline's last window is used.
    sfreq : float
        The sample rate in Hz.
    freqs : array (freqs,)
        In Hz, up to ``sfreq / 2``.
    window : float
        In seconds. Windows lie end to end.
    order : int, optional
        The model's lags, in samples. By default BIC chooses.
    standardize : bool
        Give each channel unit variance in each window, as `gpukit network` does. Otherwise flow
        seems to rise into a channel that only grows louder.
    permutations, seed : int
        The number of random swaps, and their seed.

    Returns
    -------
    Causality
        `zeta`, `change`, `p` and `significant`, each (windows, freqs, target, source), at `times`
        in seconds.

    Examples
    --------
    >>> before, after = np.random.default_rng(0).normal(size=(2, 20, 3, 50))
    >>> after[:, 1, 1:] += after[:, 0, :-1]
    >>> found = gpukit.networks.event_related_causality(after, before, 250, [40], order=1)
    >>> bool(found.change[0, 0, 1, 0] > 0)
    True
    """
    after = _centred(floats(trials, "trials", "trials", "channels", "samples"))
    before = _centred(floats(baseline, "baseline", "trials", "channels", "samples"))
    width, n, cycles = round(window * sfreq), after.shape[1], _cycles(freqs, sfreq)
    if before.shape[:2] != after.shape[:2] or not 2 <= width <= min(
        before.shape[2], after.shape[2]
    ):
        raise InputError(
            f"The trials {after.shape} and their baseline {before.shape} must match, and each "
            f"must fill a window of {width} samples."
        )
    starts = np.arange(0, after.shape[2] - width + 1, width)
    windows = [before[..., -width:], *(after[..., start : start + width] for start in starts)]
    if standardize:
        windows = [one / one.std(axis=(0, 2), keepdims=True).clip(1e-150) for one in windows]
    order = _order(windows, order)
    swaps = np.random.default_rng(seed).integers(0, 2, (permutations + 1, len(after)))
    swaps[0] = 0
    rest = _grams(windows[0], order)
    zeta, change = np.empty((2, len(starts), len(cycles), n, n))
    largest = np.zeros(len(swaps))
    for index, samples in enumerate(windows[1:]):
        event = _grams(samples, order)
        for part in slices(len(swaps), 64):
            moved = np.tensordot(swaps[part], event - rest, 1)
            during = _fit(event.sum(axis=0) - moved, n, cycles)
            changes = during - _fit(rest.sum(axis=0) + moved, n, cycles)
            largest[part] = np.maximum(largest[part], np.abs(changes).max(axis=(1, 2, 3)))
            if not part.start:
                zeta[index], change[index] = during[0], changes[0]
    extreme = permutations - np.searchsorted(np.sort(largest[1:]), np.abs(change) - 1e-12)
    times = (starts + width / 2) / sfreq
    p, margin = p_value(extreme, permutations), float(np.quantile(largest, 0.95))
    return Causality(times, cycles * sfreq, order, zeta, change, p, margin)


def _cycles(freqs: ArrayLike, sfreq: float) -> Floats:
    hz = floats(np.atleast_1d(freqs), "freqs", "freqs")
    if not (len(hz) and hz.min() >= 0 and hz.max() <= sfreq / 2):
        raise InputError(f"freqs must lie from 0 to the Nyquist frequency, {sfreq / 2:g} Hz.")
    return hz / sfreq


def _centred(samples: Floats) -> Floats:
    if min(samples.shape) < 2:
        raise InputError(f"Causality needs two trials and two channels; got {samples.shape}.")
    centred = samples - samples.mean(axis=0)
    covariance = np.einsum("rit,rjt->ij", centred, centred, optimize=True)
    scale = np.sqrt(np.diag(covariance)).clip(1e-150)
    if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < _RANK_TOLERANCE:
        raise InputError(
            "The channels are linearly dependent, as all of an average-referenced set are, or one "
            "is the same in every trial. Leave a channel out."
        )
    return centred


def _grams(samples: Floats, order: int) -> Floats:
    """Each trial's products of x(s), x(s − 1), … x(s − order): all that a fit needs of it."""
    lagged = sliding_window_view(samples, order + 1, axis=2)[..., ::-1]
    rows = lagged.transpose(0, 2, 3, 1).reshape(len(samples), lagged.shape[2], -1)
    return rows.mT @ rows


def _regress(gram: Floats, n: int) -> tuple[Floats, Floats]:
    weights = np.linalg.solve(gram[..., n:, n:], gram[..., n:, :n])
    return weights, gram[..., :n, :n] - gram[..., :n, n:] @ weights


def _fit(gram: Floats, n: int, cycles: Floats) -> Floats:
    weights, noise = _regress(gram, n)
    return transfer(weights.reshape(*gram.shape[:-2], -1, n, n).mT, noise, cycles)


def _order(windows: list[Floats], asked: int | None) -> int:
    """`asked`, if the data can bear it; or the order with the least BIC over all `windows`."""
    trials, n, width = windows[0].shape
    free = trials - 1
    most = free * width // (_ROWS_A_COEFFICIENT * n + free)
    if not 1 <= (1 if asked is None else asked) <= most:
        raise InputError(
            f"{trials} trials of {width} samples are too few for a model of {n} channels and "
            f"order {1 if asked is None else asked}. Use fewer channels or a longer window."
        )
    if asked:
        return asked
    most = max(min(most, _HIGHEST_ORDER, width // 4), 1)
    grams = np.stack([_grams(samples, most).sum(axis=0) for samples in windows])
    rows, scores = free * (width - most), []
    for order in range(1, most + 1):
        noise = _regress(grams[:, : (order + 1) * n, : (order + 1) * n], n)[1]
        scores.append(np.linalg.slogdet(noise)[1].mean() + order * n * n * np.log(rows) / rows)
    return 1 + int(np.argmin(scores))
