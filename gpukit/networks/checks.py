"""Arguments that many functions share, checked once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpukit.errors import InputError

Floats = NDArray[np.floating]


def floats(values: ArrayLike, name: str, *axes: str, gaps: bool = False) -> Floats:
    """`values` as float64 with the named `axes`, of which the first may be "...".

    NaN is refused unless `gaps` are allowed.
    """
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from error
    fits = array.ndim >= len(axes) - 1 if axes[0] == "..." else array.ndim == len(axes)
    if not fits:
        raise InputError(f"{name} must have the shape ({', '.join(axes)}); got {array.shape}.")
    if not gaps and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def one_of(value: str, name: str, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}; got {value!r}.")


def p_value(as_extreme: ArrayLike, permutations: int) -> Floats:
    """A permutation test's p, which counts the observed arrangement too."""
    return (1 + np.asarray(as_extreme)) / (1 + permutations)
