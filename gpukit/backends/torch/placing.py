"""Affinities and re-embedding for many frames at once, as `reference.py` defines them."""

import math

import torch
from torch import Tensor

from gpukit.backends import layout as descent
from gpukit.backends.layout import Layout
from gpukit.backends.reference import _SPLINE

# From a range of 80 in log β down to float32's resolution.
_HALVINGS = 26
# Lower exponents give subnormal weights, which are slow on a CPU and worth nothing.
_LEAST_EXPONENT = -60.0


def affinities(distances: Tensor, perplexity: float) -> Tensor:
    """Rows (n, k) that sum to 1 and have the perplexity, as nearly as ties allow."""
    low, high = distances.amin(dim=1, keepdim=True), distances.amax(dim=1, keepdim=True)
    squares = (distances - low) / (high - low) * ((distances + low) / (high + low))
    squares = torch.where(high > low, squares, 0)
    log_beta = torch.full_like(low, 20.0)
    for halving in range(_HALVINGS):
        exponents = (squares * -log_beta.exp()).clamp_(min=_LEAST_EXPONENT)
        weights = exponents.exp()
        total = weights.sum(dim=1, keepdim=True)
        entropy = total.log() - exponents.mul_(weights).sum(dim=1, keepdim=True) / total
        log_beta += (entropy - math.log(perplexity)).sign() * (20 / 2**halving)
    return weights / total


class Field:
    """A `Layout` on a device. Coordinates are on the first axis: (2, ...)."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        def tensor(values: object) -> Tensor:
            return torch.tensor(values, dtype=torch.float32, device=device)

        self._points, self._nodes = tensor(layout.points.T.copy()), tensor(layout.field.ravel())
        self._low, self._step = tensor(layout.low)[:, None], layout.step
        self._last, self._ny = tensor(layout.field.shape)[:, None] - 3, layout.field.shape[1]
        self._spline = tensor(_SPLINE.tolist())
        four = torch.arange(-1, 3, device=device)
        self._patch = four[:, None] * self._ny + four

    def place(self, neighbors: Tensor, weights: Tensor) -> Tensor:
        """The places (n, 2) of frames with these `neighbors` and affinities, (n, k)."""
        near = self._points[:, neighbors.long()]
        low, high, nearest = near.amin(dim=2), near.amax(dim=2), near[:, :, 0]
        places, lowest = nearest, torch.full_like(nearest[0], math.inf)
        for start in ((near * weights).sum(dim=2), nearest):
            end, cost = self._descend(start, near, weights)
            better = (cost < lowest) & ((low <= end) & (end <= high)).all(dim=0)
            places, lowest = torch.where(better, end, places), torch.where(better, cost, lowest)
        return places.T

    def _descend(self, at: Tensor, near: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Frames leave the batch as they arrive, so the few slow ones cost little."""
        rows = torch.arange(at.shape[1], device=at.device)
        state = self._cost(at, near, weights)
        ends, costs = at.clone(), state[0].clone()
        radius = torch.full_like(costs, descent.FIRST_RADIUS)
        for _ in range(descent.DESCENT_STEPS):
            step = _newton_step(state, radius)
            length, ahead = torch.hypot(*step), at + step
            arrived = length < descent.LAST_STEP
            ends[:, rows], costs[rows] = torch.where(arrived, ahead, at), state[0]
            going = (~arrived).nonzero()[:, 0]
            if not len(going):
                return ends, costs
            if len(going) < len(rows):
                rows, radius, length, weights = (a[going] for a in (rows, radius, length, weights))
                at, ahead, state, near = (a[:, going] for a in (at, ahead, state, near))
            trial = self._cost(ahead, near, weights)
            taken = (trial[0] < state[0]) | ((length < descent.TRUSTED_STEP) & trial[0].isfinite())
            at, state = torch.where(taken, ahead, at), torch.where(taken, trial, state)
            radius = torch.where(taken, (2 * radius).clamp(max=descent.WIDEST_RADIUS), length / 4)
        ends[:, rows], costs[rows] = at, state[0]
        return ends, costs

    def _cost(self, at: Tensor, near: Tensor, weights: Tensor) -> Tensor:
        """(6, n): the cost, then its derivatives in x, y, xx, xy and yy."""
        position = (at - self._low) / self._step
        cell = torch.minimum(position.nan_to_num().floor().clamp(min=1), self._last)
        t, (ix, iy) = position - cell, cell.long()
        one, zero = torch.ones_like(t), torch.zeros_like(t)
        powers = [one, t, t * t, t * t * t]
        powers += [p / self._step for p in (zero, one, 2 * t, 3 * t * t)]
        powers += [p / self._step**2 for p in (zero, zero, 2 * one, 6 * t)]
        along_x, along_y = torch.stack(powers, dim=2).reshape(2, -1, 3, 4) @ self._spline
        patch = self._nodes[(ix * self._ny + iy)[:, None, None] + self._patch]
        # The weights sum to 1. Taking one node out of all keeps the derivatives from cancelling.
        field = along_x @ (patch - patch[:, :1, :1]) @ along_y.mT

        dx, dy = at[:, :, None] - near
        denominator = (dx * dx).addcmul_(dy, dy).add_(1)
        pull = 2 * weights / denominator
        bend_x, bend_y, total = (
            2 * pull / denominator * dx,
            2 * pull / denominator * dy,
            pull.sum(dim=1),
        )
        state = torch.stack(
            [
                field[:, 0, 0] + patch[:, 0, 0] + (weights * denominator.log()).sum(dim=1),
                field[:, 1, 0] + (pull * dx).sum(dim=1),
                field[:, 0, 1] + (pull * dy).sum(dim=1),
                field[:, 2, 0] + total - (bend_x * dx).sum(dim=1),
                field[:, 1, 1] - (bend_x * dy).sum(dim=1),
                field[:, 0, 2] + total - (bend_y * dy).sum(dim=1),
            ]
        )
        on_table = ((t >= 0) & (t < 1)).all(dim=0)
        state = torch.where(on_table, state, 0)
        state[0] = torch.where(on_table, state[0], math.inf)
        return state


def _newton_step(state: Tensor, radius: Tensor) -> Tensor:
    """With the Hessian's eigenvalues raised until the step (2, n) stays inside the radius."""
    _, x, y, xx, xy, yy = state
    least = (torch.hypot(x, y) / radius).clamp(min=descent.LEAST_CURVATURE)
    skew = (xx - yy) / 2
    half_gap = torch.hypot(skew, xy)
    lower = torch.maximum((xx + yy) / 2 - half_gap, least)
    mean = lower + half_gap
    step = torch.stack([xy * y - (mean - skew) * x, xy * x - (mean + skew) * y])
    return step / (lower * (mean + half_gap))
