"""The fitted model of a recording's states, as it is kept with a map."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from gpukit.states.chain import Floats
from gpukit.states.coarse import Rows
from gpukit.states.coordinates import Projection
from gpukit.states.counting import Evidence
from gpukit.states.hmm import Hmm

#: The axes of each of `StateModel.arrays`.
DIMENSIONS = {
    "centre": ("feature",),
    "noise": ("feature",),
    "axes": ("feature", "component"),
    "mixing": ("component", "coordinate"),
    "means": ("state", "coordinate"),
    "scatters": ("state", "coordinate", "other_coordinate"),
    "transitions": ("state", "next_state"),
    "shares": ("state",),
    **dict.fromkeys(("counts", "gain", "visit", "separation", "needed"), ("model",)),
    "timescale_s": ("one",),
    "spectra": ("state", "channel", "band"),
    "spread": ("channel", "band"),
    "reserved": ("state",),
    "autocorrelation": ("lag_and_value", "lag"),
}


@dataclass(frozen=True, eq=False)
class StateModel:
    """A few lasting states. Row k of each array is state k + 1. Made by `fit_states`.

    States come in order of their share of the time, and then those of the reserved labels.

    Attributes
    ----------
    projection, hmm, evidence
        The coordinates; the states in them; and what other numbers of states gave.
    timescale_s : float
        The step of the model: the seconds over which levels are averaged.
    spectra : (n_states, n_channels, n_bands)
        Each state's mean levels. NaN for a channel that it never saw.
    spread : (n_channels, n_bands)
        The standard deviation of a step's levels within a state.
    reserved : (n_states,)
        The place of each state's label among the reserved ones, or -1.
    autocorrelation : (2, n_lags)
        Lags in seconds, and the coordinates' correlation over them: the evidence for the step.

    Examples
    --------
    >>> np.savez("states.npz", **model.arrays())  # doctest: +SKIP
    >>> model = StateModel.from_arrays(np.load("states.npz"))  # doctest: +SKIP
    """

    projection: Projection
    hmm: Hmm
    evidence: Evidence
    timescale_s: float
    spectra: Rows
    spread: Rows
    reserved: NDArray[np.int32]
    autocorrelation: Floats

    @property
    def n_states(self) -> int:
        return len(self.spectra)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that the model holds, under the names of `DIMENSIONS`."""
        parts = vars(self) | vars(self.projection) | vars(self.hmm) | vars(self.evidence)
        return {name: np.atleast_1d(parts[name]) for name in DIMENSIONS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "StateModel":
        """The model whose `arrays` these are."""

        def own(part: type) -> list[np.ndarray]:
            return [arrays[field.name] for field in fields(part)]

        return cls(
            Projection(*own(Projection)),
            Hmm(*own(Hmm)),
            Evidence(*own(Evidence)),
            float(arrays["timescale_s"][0]),
            *(arrays[name] for name in ("spectra", "spread", "reserved", "autocorrelation")),
        )
