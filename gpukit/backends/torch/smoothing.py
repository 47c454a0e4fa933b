"""Weighted means of rows, and the whitening."""

import torch
from torch import Tensor


def means(values: Tensor, groups: Tensor, weights: Tensor) -> Tensor:
    """As `Backend.means`, but each of `groups` names rows of `values` (n_groups, rows, width)."""
    sums, counts = values.nansum(dim=1), (values == values).sum(dim=1, dtype=values.dtype)
    out, totals = values.new_zeros((2, len(groups), values.shape[2]))
    for group, weight in zip(groups.T, weights.T[:, :, None], strict=True):
        out.addcmul_(sums[group], weight)
        totals.addcmul_(counts[group], weight)
    return out / totals


def whiten(levels: Tensor, tables: list[Tensor]) -> Tensor:
    """As `Backend.whiten`. `tables` are the fields of a `Whitener`."""
    centre, noise, axes, mixing, outside = tables
    standard = (levels - centre) / noise
    standard.masked_fill_(standard.isnan(), 0)
    scores = standard @ axes
    excess = standard.square().sum(dim=1) - scores.square().sum(dim=1) - outside[0]
    return torch.column_stack([scores @ mixing, (excess.clamp(min=0) / outside[1]).sqrt()])
