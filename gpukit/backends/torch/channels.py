"""What follows a batch of inner products between channels: phase locking, and curve distances."""

from collections.abc import Iterable

import torch
from torch import Tensor

from gpukit.backends.protocol import CANCELLED
from gpukit.backends.threads import slices

# Values of curves that are gathered at once, to be subtracted term by term.
_GATHERED = 2**22


def moduli(products: Tensor) -> Tensor:
    """What `Backend.add_moduli` adds, from the products of the phasors' parts."""
    n = products.shape[1] // 2
    i, j = _pairs(n, products)
    real = products[:, i, j] + products[:, n + i, n + j]
    return torch.hypot(real, products[:, n + i, j] - products[:, i, n + j])


def least_squares(lagged: Iterable[Iterable[Tensor]], mirror: bool) -> list[Tensor]:
    """What `Backend.least_squares` fills in."""
    best: list[Tensor] = []
    for lag, (early, late) in enumerate(lagged):
        size, n = early.shape[1:]
        i, j = _pairs(n, early)
        products, before, after = early.mT @ late, early.square().sum(1), late.square().sum(1)
        for a, b, signed_lag in [(i, j, lag), (j, i, -lag)][: 2 if lag else 1]:
            product, total = products[:, a, b], before[:, a] + after[:, b]
            signs = torch.where((product < 0) & mirror, -1, 1)
            squares = total - 2 * signs * product
            cancelled = (squares < CANCELLED * total).nonzero()
            for part in slices(len(cancelled), max(_GATHERED // size, 1)):
                w, pair = cancelled[part].T
                gaps = early[w, :, a[pair]] - signs[w, pair, None] * late[w, :, b[pair]]
                squares[w, pair] = gaps.square().sum(1)
            found = [squares, torch.full_like(signs, signed_lag), signs]
            if best:
                # A tie, within rounding, goes to the smaller lag.
                better = squares < best[0] * (1 - 1e-9) - 1e-24 * total
                found = [torch.where(better, *both) for both in zip(found, best, strict=True)]
            best = found
    return best


def _pairs(n: int, like: Tensor) -> Tensor:
    return torch.triu_indices(n, n, 1, device="cpu").to(like.device)
