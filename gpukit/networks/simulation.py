"""Four nodes that form a star, and then a cascade (Newman 2016, §5.4)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

from gpukit.errors import InputError
from gpukit.networks.centralities import pagerank
from gpukit.networks.checks import Floats
from gpukit.networks.dbn import graph_of, time_varying_network
from gpukit.networks.power import Band, band_power, zscore

STEPS_A_PHASE = 188
_SFREQ, _WARM_UP = 1000.0, 500


def four_nodes(influence: float = 0.5, seed: int | Sequence[int] = 0) -> tuple[Floats, Floats]:
    """Simulate four nodes that form a star for 188 steps, and then a cascade for as many.

    Node 0 is the z-scored high-gamma power of a random AR(6) signal. Each other node is
    `influence` times its parents' mean at the step before, plus 1 − `influence` of unit noise.

    Parameters
    ----------
    influence : float
        From 0 to 1.
    seed : int or list of int
        Of the signal and the noise.

    Returns
    -------
    features : float64 (376, 4)
    graphs : float64 (2, source, target)
        The true edges in each half, as 0 or 1.

    Examples
    --------
    >>> features, graphs = gpukit.networks.four_nodes(0.5)
    >>> features.shape, graphs[0, 0].tolist()
    ((376, 4), [0.0, 1.0, 1.0, 1.0])
    """
    if not 0 <= influence <= 1:
        raise InputError(f"The influence must lie from 0 to 1; got {influence}.")
    rng, steps = np.random.default_rng(seed), 2 * STEPS_A_PHASE
    poles = rng.uniform(0.5, 0.9, 3) * np.exp(1j * rng.uniform(0, np.pi, 3))
    noise = rng.standard_normal(_WARM_UP + Band.of(_SFREQ).n_samples(steps))
    source = signal.lfilter([1], np.poly([*poles, *poles.conj()]).real, noise)[_WARM_UP:]
    graphs = np.stack([np.triu(np.ones((4, 4)), 1)] * 2)
    graphs[0, 1:] = 0
    features = (1 - influence) * rng.standard_normal((steps, 4))
    features[:, :1] = zscore(band_power(source[None], _SFREQ))
    shares = influence * graphs / graphs.sum(axis=1, keepdims=True).clip(1)
    for step in range(1, steps):
        features[step] += features[step - 1] @ shares[step // STEPS_A_PHASE]
    return features, graphs


@dataclass(frozen=True)
class Recovery:
    """What the network makes of the simulation. The phases are the star and the cascade.

    Attributes
    ----------
    truth : array (phases, source, target)
    graphs : array (levels, repeats, phases, source, target)
        Magnitudes of each phase's mean coefficients.
    centrality : array (levels, repeats, phases, nodes)
    p : array (levels, phases, nodes)
        Against the centrality with no influence, after Bonferroni.
    """

    influences: tuple[float, ...]
    truth: Floats
    graphs: Floats
    centrality: Floats
    p: Floats


def four_node_study(
    influences: Sequence[float] = (0.1, 0.3, 0.5),
    repeats: int = 50,
    *,
    ridge: float = 0.1,
    seed: int = 0,
) -> Recovery:
    """Estimate the networks of many simulations by `four_nodes`, at no influence and at others.

    Parameters
    ----------
    influences : list of float
        Each from 0 to 1. The study puts 0 before them.
    repeats : int
        Simulations at each influence.
    ridge : float
        As for `time_varying_network`.
    seed : int
        Of all the simulations.

    Returns
    -------
    Recovery
        `graphs` (influences, repeats, phases, source, target), their `centrality`, its `p` against
        no influence, and the `truth`.

    Examples
    --------
    >>> study = gpukit.networks.four_node_study([0.5], repeats=3)
    >>> int(study.centrality[1].mean(axis=(0, 1)).argmax())  # The node that drives.
    0
    """
    levels = tuple(dict.fromkeys([0.0, *map(float, influences)]))
    graphs = np.empty((len(levels), repeats, 2, 4, 4))
    for level, repeat in np.ndindex(len(levels), repeats):
        features = four_nodes(levels[level], [seed, level, repeat])[0]
        phases = np.split(time_varying_network(features, ridge), [STEPS_A_PHASE - 1])
        graphs[level, repeat] = graph_of([phase.mean(axis=0) for phase in phases])
    ranks = pagerank(graphs)
    p = stats.ttest_ind(ranks, ranks[:1], axis=1, equal_var=False).pvalue
    return Recovery(levels, four_nodes()[1], graphs, ranks, np.minimum(p * max(p[1:].size, 1), 1))
