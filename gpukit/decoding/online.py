"""Classes from a recording that is still arriving (Newman 2016, §8.2.1)."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from gpukit.decoding.lda import modulated
from gpukit.errors import InputError
from gpukit.networks.checks import Floats, floats, one_of
from gpukit.networks.online import OnlineNetwork


class OnlineDecoder:
    """Takes blocks of samples, and returns each class's probability at the steps they complete.

    A linear discriminant reads the central channels of an `OnlineNetwork`, averaged over as long
    as a calibration trial lasts. The block size changes nothing, and neither does a later sample.

    Parameters
    ----------
    rest, trials : arrays (trials, channels, samples)
        Each calibration trial's baseline, and the signal that follows it. Their lengths may differ.
    labels : array (trials,)
        Two classes or more, with three trials each.
    sfreq : float
        The sample rate in Hz.
    inputs : {"power", "centrality", "connections"}
        What is read of the chosen channels. Connections are the coefficients among them.
    channels : list of int, optional
        By default those whose centrality changes from the baseline in some class, at 0.05 after
        Bonferroni; or all, if under two do.
    **network
        As for `OnlineNetwork`, such as `band`, `step` and `intercept`.

    Attributes
    ----------
    classes, channels : arrays
        The labels in sorted order, and the chosen channels.
    time : array (steps,)
        For the latest block: seconds from the first sample to each window's end.

    Examples
    --------
    >>> rest, trials = np.random.default_rng(0).normal(size=(2, 8, 3, 200))
    >>> trials[:4, 0] *= 5
    >>> decoder = gpukit.decoding.OnlineDecoder(rest, trials, ["go"] * 4 + ["stay"] * 4, 500)
    >>> str(decoder.classes[decoder.push(trials[0])[-1].argmax()])
    'go'
    """

    def __init__(
        self,
        rest: ArrayLike,
        trials: ArrayLike,
        labels: ArrayLike,
        sfreq: float,
        *,
        inputs: str = "power",
        channels: Sequence[int] | None = None,
        **network: Any,
    ) -> None:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        one_of(inputs, "inputs", ("power", "centrality", "connections"))
        before = floats(rest, "rest", "trials", "channels", "samples")
        during = floats(trials, "trials", "trials", "channels", "samples")
        self.classes, classes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        if before.shape[:2] != during.shape[:2] or np.shape(labels) != during.shape[:1]:
            raise InputError(
                f"Each of the trials {during.shape} needs a label, and a baseline of the same "
                f"channels; got {np.shape(labels)} and {before.shape}."
            )
        if len(counts) < 2 or counts.min() < 3:
            raise InputError("Calibration needs two classes or more, with three trials each.")
        n, self._inputs = during.shape[1], inputs
        if channels is not None and not (len(channels) and set(channels) <= set(range(n))):
            raise InputError(f"channels must be numbers from 0 to {n - 1}; got {channels}.")
        self._network, self.channels = OnlineNetwork(before, sfreq, **network), np.arange(n)
        self._length = len(deepcopy(self._network).push(during[0]))
        if not self._length:
            raise InputError(f"A trial of {during.shape[2]} samples does not fill a window.")
        means, changes = [], []
        for baseline, trial in zip(before, during, strict=True):
            own = deepcopy(self._network)
            resting, ranks = own.push(baseline)[1:], own.push(trial)
            changes.append(ranks[-self._length :].mean(axis=0) - resting.mean(axis=0))
            means.append(self._read(own, ranks)[-self._length :].mean(axis=0))
        if not np.isfinite(changes).all():
            raise InputError("A channel is flat in a calibration trial. Leave one of them out.")
        central = np.flatnonzero(modulated(np.array(changes))(np.arange(len(classes)), classes))
        if channels is not None or len(central) > 1:
            self.channels = central if channels is None else np.unique(channels)
        rows = self._chosen(np.array(means))
        self._model = LinearDiscriminantAnalysis("lsqr", "auto").fit(rows, classes)
        self._recent: Floats = np.full((self._length - 1, rows.shape[1]), np.nan)
        self.time: Floats = np.empty(0)

    def push(self, block: ArrayLike) -> Floats:
        """Take the next samples.

        Parameters
        ----------
        block : array (channels, samples)
            In the calibration's unit, with NaN for a lost sample.

        Returns
        -------
        float64 (steps, classes)
            Probabilities at the steps that `block` completes. They are NaN until a trial's length
            has come in, and while that holds a lost sample. Rest too is given to some class.

        Examples
        --------
        >>> rest, trials = np.random.default_rng(0).normal(size=(2, 6, 3, 200))
        >>> decoder = gpukit.decoding.OnlineDecoder(rest, trials, [0, 1] * 3, 500)
        >>> decoder.push(rest[0, :, :80]).shape
        (3, 2)
        """
        ranks = self._network.push(block)
        self.time, out = self._network.time, np.full((len(ranks), len(self.classes)), np.nan)
        if len(ranks):
            rows = np.vstack([self._recent, self._chosen(self._read(self._network, ranks))])
            means = sliding_window_view(rows, self._length, axis=0).mean(axis=2)
            self._recent = rows[len(ranks) :]
            if (whole := np.isfinite(means).all(axis=1)).any():
                out[whole] = self._model.predict_proba(means[whole])
        return out

    def _read(self, network: OnlineNetwork, ranks: Floats) -> Floats:
        read = {"power": network.power, "centrality": ranks, "connections": network.coefficients}
        return read[self._inputs]

    def _chosen(self, values: Floats) -> Floats:
        own = values[:, self.channels]
        return own[:, :, self.channels].reshape(len(own), -1) if own.ndim == 3 else own
