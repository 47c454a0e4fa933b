"""What `gpukit microstates` claims, from arrays."""

import numpy as np

from gpukit.connectivity.microstates import control_p
from gpukit.methods.weighing import Floats, beyond, mean_of, too_few, weighed
from gpukit.validation.verdicts import Finding

# Effects that matter: in explained variance, and in the held-out cosine.
_GEV, _COSINE = 0.1, 0.05
_BLOCKS, _RELIABLE = 8, 0.5


def order_finding(gev: float, controls: Floats, cramped: bool = False) -> Finding:
    """Whether the states explain more than at random onsets, which may have had little room."""
    known = controls[np.isfinite(controls)]
    estimate = beyond(gev, known)
    return weighed(
        "Order after the event. The variance that the states explain, beyond that at random onsets",
        estimate,
        "random onsets",
        "an evoked potential, or one source that several channels see",
        p=control_p(gev, controls),
        absent=estimate[2] < _GEV and len(known) == len(controls) and not cramped,
        reason="the random onsets lie near the real ones"
        if cramped
        else "the draws scatter too much",
        obstacle=too_few(len(controls), "--controls"),
    )


def change_finding(k: int, gains: Floats, one: float) -> Finding:
    """Whether `k` states beat one network, by their `gains` (times,) in the held-out cosine.

    Under one network the gains are negative, since a template of fewer graphs is noisier. It is
    shown to suffice only if its own cosine, `one`, is high.
    """
    blocks = np.array([part.mean() for part in np.array_split(gains, min(_BLOCKS, len(gains)))])
    estimate = mean_of(blocks)
    return weighed(
        f"More than one network. The gain of {k} states over 1, in the cosine with held-out trials",
        estimate,
        "one constant network",
        "a gradual change, a network that fades, or another number of states",
        found=estimate[1] > 0,
        absent=estimate[2] < _COSINE and one >= _RELIABLE,
        reason="the gain differs too much from time to time"
        if one >= _RELIABLE
        else "the graphs of the two halves of the trials hardly agree",
    )
