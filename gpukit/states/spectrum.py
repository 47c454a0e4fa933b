"""One spectrum for a whole implant: levels without channels, on bands that patients share."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpukit.errors import InputError
from gpukit.states.blocks import median
from gpukit.states.chain import Floats
from gpukit.states.coarse import Coarse

# Thirds of an octave. They end below the mains, and below what a rate of 100 Hz leaves intact.
_BANDS_HZ = np.geomspace(1, 32, 16)
_FEWEST_BANDS, _SLACK = 4, 1.001


def common_bands(freqs: Iterable[Sequence[float]]) -> Floats:
    """The bands from 1 to 32 Hz that lie within the `freqs` of every recording.

    Examples
    --------
    >>> common_bands([[1, 10, 100], [8, 16, 25]]).round().tolist()
    [8.0, 10.0, 13.0, 16.0, 20.0]
    """
    bands = _BANDS_HZ
    for own in freqs:
        bands = bands[_within(bands, own)]
    if len(bands) < _FEWEST_BANDS:
        raise InputError(
            "Shared states need an octave between 1 and 32 Hz that all the recordings' bands cover."
        )
    return bands


def _within(bands: Floats, freqs: Sequence[float]) -> np.ndarray:
    return (bands * _SLACK >= min(freqs, default=np.inf)) & (
        bands <= _SLACK * max(freqs, default=0)
    )


def implant_spectrum(coarse: Coarse, freqs: Sequence[float], bands: Floats) -> Coarse:
    """The shape of the spectrum in each cell of `coarse`: levels (n_cells, 1, n_bands).

    It is the median over channels of how far each lies from its own mean, so a contact that drops
    out moves nothing. The channels' mean spectrum is then put back, and the mean over `bands` is
    taken away, and with it any gain. `freqs` are the bands of `coarse`, in Hz.

    Examples
    --------
    >>> levels = np.log([[[8, 2], [80, 20]]])
    >>> found = implant_spectrum(Coarse(levels, np.zeros(1), 1.0), [1, 4], np.array([1, 2, 4]))
    >>> np.exp(found.levels[:]).round(1).tolist()
    [[[2.0, 1.0, 0.5]]]
    """
    if not _within(bands, freqs).all():
        own = f"{min(freqs):g} to {max(freqs):g} Hz" if len(freqs) else "none"
        raise InputError(
            f"The shared states need bands from {bands[0]:.3g} to {bands[-1]:.3g} Hz, and this "
            f"run has {own}."
        )
    weights = np.array([np.interp(np.log(bands), np.log(freqs), one) for one in np.eye(len(freqs))])
    used = weights.max(axis=1) > 1e-6
    weights = (weights - weights.mean(axis=1, keepdims=True))[used]
    usual = coarse.means(np.array([0, len(coarse)]))[0][:, used]
    typical = np.ma.masked_invalid(usual).mean(axis=0).filled(np.nan)
    levels = np.empty((len(coarse), 1, len(bands)), np.float32)
    for cells in coarse.pieces(0, len(coarse)):
        levels[cells, 0] = (median(coarse.read(cells)[..., used] - usual, 1) + typical) @ weights
    return Coarse(levels, coarse.time, coarse.cell_s)
