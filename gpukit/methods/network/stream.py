"""The network of a whole recording: centralities are stored, and matrices only added up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpukit.backends.threads import slices
from gpukit.clustering import nearest
from gpukit.engine.analysis import GrowingArray, Output
from gpukit.errors import InputError
from gpukit.methods.network.setup import Setup
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.steps import in_order
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.networks.centralities import centrality, centrality_entropy
from gpukit.networks.checks import Floats
from gpukit.networks.dbn import graph_of
from gpukit.networks.online import ranks_of
from gpukit.networks.power import Moments
from gpukit.recording.names import listing

_COLUMNS = 700
_PIECES_A_LOOKUP = 1000
# Blocks of so many steps go to the two halves in turn.
_HALF_BLOCK = 128
_STATE_BLOCKS, _STATE_BLOCK_STEPS = 40, 250


@dataclass(frozen=True)
class Ranking:
    """Which centrality, and which entropy of it."""

    centrality: str
    direction: str
    entropy: str

    def of_steps(self, matrices: Floats, features: Floats) -> Floats:
        measure = partial(centrality, measure=self.centrality)
        return ranks_of(matrices, features, self.direction, measure)

    def of(self, matrices: Floats) -> Floats:
        return centrality(graph_of(matrices), self.centrality, self.direction)


class _Sums:
    """Signed matrices added up in `k` groups. A missing channel's zeros are not counted."""

    def __init__(self, k: int, n: int) -> None:
        self.total, self.pairs = np.zeros((2, k, n, n))
        self.steps = np.zeros(k, np.int64)

    def add(self, groups: Any, matrices: Floats, features: Floats) -> None:
        groups = np.where(np.isnan(matrices[:, 0, 0]), -1, groups)
        for group in np.unique(groups[groups >= 0]):
            rows = slice(None) if (groups == group).all() else groups == group
            present = np.isfinite(features[rows]).astype(np.float64)
            self.total[group] += matrices[rows].sum(axis=0)
            self.pairs[group] += present.T @ present
            self.steps[group] += len(present)

    def absorb(self, other: "_Sums") -> None:
        self.total += other.total
        self.pairs += other.pairs
        self.steps += other.steps

    def means(self) -> Floats:
        return np.where(self.steps[:, None, None] > 0, self.total / self.pairs.clip(1), np.nan)


def stream(
    output: Output,
    setup: Setup,
    ranking: Ranking,
    baseline: tuple[float, float] | None,
    regions: RunRegions | None,
    states: StateJob | None,
) -> None:
    """Two passes over the recording, and one over what they stored."""
    steps, margin = setup.steps, setup.margin
    n, total = len(steps.recording.channels), len(steps)
    moments = _baseline(output, setup, baseline)
    labels = np.zeros(total, np.uint16)
    for part in slices(len(steps.pieces()), _PIECES_A_LOOKUP) if regions else ():
        some = steps.pieces()[part]
        assert regions is not None
        labels[some[0][0] : some[-1][1]] = regions.at(np.hstack([steps.times(*p) for p in some]))

    def work(piece: tuple[int, int]) -> tuple[dict[str, Any], _Sums, _Sums]:
        first, stop = piece
        features, times = moments.z(steps.power(first, stop, margin)), steps.times(first, stop)
        own, ranks = features[margin:-margin], np.empty((stop - first, n))
        region = labels[first:stop].astype(np.int32)
        half = np.arange(first, stop) // _HALF_BLOCK % 2
        halves, by_region = _Sums(2, n), _Sums(regions.n_regions if regions else 0, n)
        for rows, matrices in setup.regression.batches(features, margin, margin + len(own)):
            ranks[rows] = ranking.of_steps(matrices, own[rows])
            halves.add(half[rows], matrices, own[rows])
            by_region.add(region[rows] - 1, matrices, own[rows])
        segment = np.full(len(own), steps.locate(first)[0])
        columns = {"time": times, "segment": segment, "power": own, "centrality": ranks}
        return columns | {"region": region}, halves, by_region

    stored = {
        "time": output.rows("time", "step", (total,), "float64", "seconds, at the window's centre"),
        "segment": output.rows("segment", "step", (total,), "int32", "continuous stretch, from 0"),
        "power": output.rows("power", "step channel", (total, n), "float32", "z-scored log power"),
        "centrality": output.rows("centrality", "step channel", (total, n), "float32"),
    }
    if regions:
        stored["region"] = output.rows("region", "step", (total,), "int32", "0 where invalid")
    halves, by_region = _Sums(2, n), _Sums(regions.n_regions if regions else 0, n)
    low, high = np.inf, -np.inf
    with output.stage("Estimating networks", total, "steps") as advance:
        for columns, piece_halves, piece_regions in in_order(work, steps.pieces(), output.threads):
            for name, rows in stored.items():
                rows.append(columns[name])
            halves.absorb(piece_halves)
            by_region.absorb(piece_regions)
            low = np.fmin.reduce(columns["centrality"], axis=None, initial=low)
            high = np.fmax.reduce(columns["centrality"], axis=None, initial=high)
            advance(len(columns["time"]))
    if not halves.steps.any():
        raise InputError(f"{steps.name} has no two usable steps in a row.")

    output.note(steps={"total": total, "valid": int(halves.steps.sum())})
    mean = halves.total.sum(axis=0) / halves.pairs.sum(axis=0).clip(1)
    put_hubs(output, ranking, mean, halves.means(), "")
    if regions:
        means = by_region.means()
        output.put("region_network", "map_region target source", means, "item 0 is region 1")
        output.put("region_centrality", "map_region channel", ranking.of(means))
        output.put("region_seconds", "map_region", by_region.steps * steps.band.step)
    _put_overview(
        output, stored, partial(centrality_entropy, kind=ranking.entropy, limits=(low, high))
    )
    if states:
        _put_states(output, setup, moments, stored["power"], states)


def _baseline(output: Output, setup: Setup, span: tuple[float, float] | None) -> Moments:
    steps, (start, stop) = setup.steps, span or (-np.inf, np.inf)

    def work(piece: tuple[int, int]) -> Moments:
        times = steps.times(*piece)
        inside = (times >= start) & (times <= stop)
        advance(len(times))
        return Moments.of(steps.power(*piece)[inside]) if inside.any() else Moments()

    with output.stage("Measuring the baseline", len(steps), "steps") as advance:
        moments = sum(in_order(work, steps.pieces(), output.threads), Moments())
    if np.min(moments.count) < 2:
        where = f" from {start:g} to {stop:g} s" if span else ""
        if np.max(moments.count) < 2:
            raise InputError(f"{steps.name} has no usable baseline{where}.")
        names = [steps.recording.channels[at] for at in np.flatnonzero(moments.count < 2)]
        raise InputError(
            f"In {steps.name}, {listing(names)} has no usable baseline{where}. "
            "Choose another --baseline, or leave the channel out with --exclude."
        )
    return moments


def put_hubs(output: Output, ranking: Ranking, mean: Floats, halves: Floats, prefix: str) -> None:
    """Store a `mean` network, and the channels that stand out in both of its `halves`."""
    by_half = ranking.of(halves)
    # By chance, a PageRank among n strays from the even share by about 0.6 / √n of it.
    least = (1 + max(0.25, 1.2 / np.sqrt(len(mean)))) * by_half.mean(axis=1, keepdims=True)
    output.put(f"{prefix}network", "target source", mean, "mean signed coefficients")
    output.put(f"{prefix}network_centrality", "channel", ranking.of(mean), "of the mean network")
    output.put(f"{prefix}half_centrality", "half channel", by_half, "in interleaved halves")
    output.put(f"{prefix}hub", "channel", (by_half > least).all(axis=0), "stands out in both")


def _put_overview(
    output: Output, stored: dict[str, GrowingArray], entropy_of: Callable[[Floats], Floats]
) -> None:
    """Store the entropy, and the means over equal runs of steps that the report draws."""
    total = stored["time"].variable.shape[0]
    entropy = output.rows("entropy", "step", (total,), "float32", "of the centralities, in nats")
    for chunk in stored["centrality"].chunks():
        entropy.append(entropy_of(chunk))
    size = -(-total // _COLUMNS)
    for name, rows in (stored | {"entropy": entropy}).items():
        if name in ("segment", "region"):
            continue
        sums, counts = np.zeros((2, -(-total // size), *rows.variable.shape[1:]))
        for index, chunk in enumerate(rows.chunks()):
            columns = (index * rows.variable.rows + np.arange(len(chunk))) // size
            used, firsts = np.unique(columns, return_index=True)
            sums[used] += np.add.reduceat(np.nan_to_num(chunk), firsts, dtype=np.float64)
            counts[used] += np.add.reduceat(np.isfinite(chunk), firsts, dtype=np.int64)
        dims = "column channel" if sums.ndim > 1 else "column"
        output.put(f"overview_{name}", dims, sums / np.where(counts > 0, counts, np.nan))


def _put_states(
    output: Output, setup: Setup, moments: Moments, power: GrowingArray, job: StateJob
) -> None:
    """Fit on blocks spread over the recording, and label every step."""
    steps = setup.steps
    longest = int(np.diff(steps.bounds).max())
    length = max(min(_STATE_BLOCK_STEPS, len(steps) // 8, longest), 2)
    starts = np.concatenate(
        [
            np.arange(a, b - length + 1, length)
            for a, b in zip(steps.bounds, steps.bounds[1:], strict=False)
        ]
    )
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _STATE_BLOCKS).astype(int))]
    blocks = np.stack([moments.z(steps.power(first, first + length)) for first in starts])
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    if len(blocks) < 2:
        raise InputError(f"States need stretches of {steps.name} in which no channel has a fault.")
    states, hidden = job.fit(output, blocks, None, setup.seed)
    labellers: dict[str, Any] = {
        "state": partial(nearest, centres=states.centroids),
        "hidden_state": hidden.label,
    }
    for name, label in labellers.items():
        rows = output.rows(
            name, "step", (len(steps),), "int32", "from 1; 0 where a channel is missing"
        )
        counts = np.zeros(states.k + 1, np.int64)
        for index, chunk in enumerate(power.chunks()):
            parts = np.split(chunk, (steps.bounds - index * power.variable.rows).clip(0))
            labels = np.concatenate([label(part.astype(np.float64)) for part in parts])
            rows.append(labels)
            counts += np.bincount(labels, minlength=len(counts))
        output.put(f"{name}_share", "task_state", counts[1:] / counts[1:].sum())
