"""The network of a whole recording: centralities are stored, and matrices only added up."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import slices
from gpukit.clustering import nearest
from gpukit.engine.analysis import GrowingArray, Output
from gpukit.engine.budget import Needs
from gpukit.engine.kept import Found
from gpukit.errors import NoResult
from gpukit.methods.network.findings import hub_findings, spread_warning
from gpukit.methods.network.settings import Pair
from gpukit.methods.network.setup import PowerJob, Setup
from gpukit.methods.network.states import StateJob
from gpukit.methods.network.steps import Piece
from gpukit.methods.statemap.lookup import RunRegions
from gpukit.networks.centralities import centrality_entropy
from gpukit.networks.checks import Floats
from gpukit.networks.controls import SHORTEST_BLOCK, shifted_shares, spread_correlation
from gpukit.networks.power import Moments
from gpukit.networks.states import HiddenStates
from gpukit.networks.summaries import NetworkSums, Ranking, run_means
from gpukit.recording.names import listing

_COLUMNS = 700
_PIECES_A_LOOKUP = 1000
# Blocks of so many steps go to the two halves in turn.
_HALF_BLOCK = 128
_STATE_BLOCKS, _STATE_BLOCK_STEPS = 40, 250
#: The most blocks on which hubs are tested, and their most steps.
HUB_BLOCKS, _HUB_BLOCK_STEPS = 32, 500


def stream_needs(setup: Setup, regions: RunRegions | None, states: StateJob | None) -> Needs:
    steps, n = setup.steps, len(setup.steps.recording.channels)
    total, at_once = len(steps), min(steps.per_piece, len(steps))
    sums = 16 * n * n * (2 + (regions.n_regions if regions else 0))
    blocks = 64 * n * min(_STATE_BLOCKS * _STATE_BLOCK_STEPS, total) if states else 0
    blocks += 8 * n * min(HUB_BLOCKS * _HUB_BLOCK_STEPS, total)
    each, disk = setup.reading_bytes(at_once, total), total * (8 * n + 28)
    return Needs(
        2 * total + 5 * sums + blocks + (100 << 20),
        each + 3 * sums + 48 * n * (n + at_once),
        disk + sums,
        2 * disk + 10 * sums,
    )


def _named(halves: NetworkSums, regions: NetworkSums, empty: bool) -> dict[str, NDArray]:
    """Their arrays by name, as `Output.tasks` adds them up: with or without the `empty` groups."""
    found = {"half steps": halves.steps, "region steps": regions.steps}
    for name, one in {"half": halves, "region": regions}.items():
        found |= {f"{name} {at}": one.sums[at] for at in np.flatnonzero(one.steps + empty)}
    return found


def _networks(
    job: PowerJob,
    item: tuple[Piece, NDArray[np.uint16]],
    _: object,
    moments: Moments,
    ranking: Ranking,
    n_regions: int,
) -> Found:
    (first, stop), region = item
    steps, margin = job.setup.steps, job.setup.margin
    features = moments.z(steps.power(first, stop, margin))
    own, half = features[margin:-margin], np.arange(first, stop) // _HALF_BLOCK % 2
    ranks, n = np.empty(own.shape), own.shape[1]
    halves, by_region = NetworkSums(2, n), NetworkSums(n_regions, n)
    for rows, matrices in job.setup.regression.batches(features, margin, margin + len(own)):
        ranks[rows] = ranking.of_steps(matrices, own[rows])
        halves.add(half[rows], matrices, own[rows])
        by_region.add(region[rows].astype(np.int32) - 1, matrices, own[rows])
    return _named(halves, by_region, empty=False) | {
        "power": own.astype(np.float32),
        "centrality": ranks.astype(np.float32),
        "spread": spread_correlation(ranks, own),
        "limits": np.array([np.fmin.reduce(ranks, None), np.fmax.reduce(ranks, None)]),
    }


def stream(
    output: Output,
    setup: Setup,
    ranking: Ranking,
    baseline: Pair,
    regions: RunRegions | None,
    states: StateJob | None,
) -> None:
    """Two passes over the recording, and one over what they stored."""
    steps, pieces = setup.steps, setup.steps.pieces()
    n, total = len(steps.recording.channels), len(steps)
    moments, labels = _baseline(output, setup, baseline), np.zeros(total, np.uint16)
    for part in slices(len(pieces), _PIECES_A_LOOKUP):
        if regions:
            times = np.hstack([steps.times(*piece) for piece in pieces[part]])
            labels[pieces[part][0][0] :][: len(times)] = regions.at(times)
    n_regions = regions.n_regions if regions else 0
    halves, by_region = NetworkSums(2, n), NetworkSums(n_regions, n)
    results = output.tasks(
        "Estimating networks",
        partial(_networks, moments=moments, ranking=ranking, n_regions=n_regions),
        [(piece, labels[slice(*piece)]) for piece in pieces],
        [stop - first for first, stop in pieces],
        "steps",
        _named(halves, by_region, empty=True),
    )
    if not halves.steps.any():
        raise NoResult(f"{steps.name} has no two usable steps in a row.")

    stored = {
        "time": output.rows("time", "step", (total,), "float64", "seconds, at the window's centre"),
        "segment": output.rows("segment", "step", (total,), "int32", "continuous stretch, from 0"),
        "power": output.rows("power", "step channel", (total, n), "float32", "z-scored log power"),
        "centrality": output.rows("centrality", "step channel", (total, n), "float32"),
    }
    if regions:
        stored["region"] = output.rows("region", "step", (total,), "int32", "0 where invalid")
    low, high, follows = np.inf, -np.inf, list[tuple[float, int]]()
    with output.stage("Storing the steps", total, "steps") as advance:
        for (first, stop), found in zip(pieces, results, strict=True):
            segment = np.full(stop - first, steps.locate(first)[0])
            found |= {"time": steps.times(first, stop), "segment": segment}
            found["region"] = labels[first:stop]
            for name, rows in stored.items():
                rows.append(found[name])
            low, high = np.fmin(low, found["limits"][0]), np.fmax(high, found["limits"][1])
            follows.append((np.nan_to_num(found["spread"]), stop - first))
            advance(stop - first)

    output.note(steps={"total": total, "valid": int(halves.steps.sum())})
    r, weights = np.transpose(follows)
    if warning := spread_warning(float(r @ weights / total), n):
        output.warn(warning)
    length = min(max(total // HUB_BLOCKS, SHORTEST_BLOCK), _HUB_BLOCK_STEPS)
    blocks = list(_spread_blocks(setup, moments, length, HUB_BLOCKS).values())
    put_hubs(output, setup, ranking, (halves.pooled(), halves.means()), blocks, "")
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


def _moments(job: PowerJob, piece: Piece, _: object, start: float, stop: float) -> Found:
    times = job.setup.steps.times(*piece)
    inside = (times >= start) & (times <= stop)
    return vars(Moments.of(job.setup.steps.power(*piece)[inside])) if inside.any() else {}


def _baseline(output: Output, setup: Setup, span: Pair) -> Moments:
    steps, (start, stop) = setup.steps, span or (-np.inf, np.inf)
    task = partial(_moments, start=start, stop=stop)
    parts = setup.each_piece(output, "Measuring the baseline", task)
    moments = sum((Moments(**part) for part in parts), Moments())
    if np.min(moments.count) < 2:
        where = f" from {start:g} to {stop:g} s" if span else ""
        if np.max(moments.count) < 2:
            raise NoResult(f"{steps.name} has no usable baseline{where}.")
        names = [steps.recording.channels[at] for at in np.flatnonzero(moments.count < 2)]
        raise NoResult(
            f"In {steps.name}, {listing(names)} has no usable baseline{where}. "
            "Choose another --baseline, or leave the channel out with --exclude."
        )
    return moments


def _spread_blocks(setup: Setup, moments: Moments, length: int, most: int) -> dict[int, Floats]:
    """Z-scored power in up to `most` blocks spread over the recording, by their first steps."""
    steps = setup.steps
    starts = np.concatenate(
        [np.arange(a, b - length + 1, length) for a, b in pairwise(steps.bounds)]
    )
    chosen = np.unique(np.linspace(0, len(starts) - 1, most if len(starts) else 0).astype(int))
    return {first: moments.z(steps.power(first, first + length)) for first in starts[chosen]}


def _shares(job: PowerJob, item: tuple[int, Floats], _: object, ranking: Ranking) -> Found:
    rng = np.random.default_rng([job.setup.seed, 3, item[0]])
    return {"shares": shifted_shares(item[1], job.setup.regression, ranking, rng)}


def put_hubs(
    output: Output,
    setup: Setup,
    ranking: Ranking,
    networks: tuple[Floats, Floats],
    blocks: Sequence[Floats],
    prefix: str,
) -> None:
    """Store a mean network and its two halves' centralities, and test its hubs on `blocks`."""
    (mean, halves), where = networks, "the baselines' " if prefix else "the "
    task, title = partial(_shares, ranking=ranking), f"Shifting {where}channels"
    found = output.tasks(title, task, list(enumerate(blocks)), unit="blocks") if blocks else ()
    shares, by_half = (
        np.reshape([one["shares"] for one in found], (-1, 2, len(mean))),
        ranking.of(halves),
    )
    subjects = [
        f"Hubs of {where}mean network. {name}'s centrality as a {ranking.role}"
        for name in setup.steps.recording.channels
    ]
    hub, findings = hub_findings(subjects, by_half, shares)
    output.claim(f"{prefix}hubs", *findings)
    output.put(f"{prefix}network", "target source", mean, "mean signed coefficients")
    output.put(f"{prefix}network_centrality", "channel", ranking.of(mean), "of the mean network")
    output.put(f"{prefix}half_centrality", "half channel", by_half, "in interleaved halves")
    output.put(f"{prefix}hub", "channel", hub, "stands out in both, and beyond shifted channels")


def _put_overview(
    output: Output, stored: dict[str, GrowingArray], entropy_of: Callable[[Floats], Floats]
) -> None:
    """Store the entropy, and the means over equal runs of steps that the report draws."""
    total = stored["time"].variable.shape[0]
    entropy = output.rows("entropy", "step", (total,), "float32", "of the centralities, in nats")
    for chunk in stored["centrality"].chunks():
        entropy.append(entropy_of(chunk))
    for name, rows in (stored | {"entropy": entropy}).items():
        if name not in ("segment", "region"):
            means = run_means(rows.chunks(), rows.variable.shape, -(-total // _COLUMNS))
            output.put(f"overview_{name}", "column channel" if means.ndim > 1 else "column", means)


def _labels(
    _job: object,
    item: tuple[int, NDArray[np.int64]],
    _: object,
    read: Callable[[int], Floats],
    centroids: Floats,
    hidden: HiddenStates,
) -> Found:
    """The states in a stored chunk of power, which is split where segments begin."""
    parts = np.split(read(item[0]).astype(np.float64), item[1])
    return {
        "state": np.concatenate([nearest(part, centroids) for part in parts]),
        "hidden_state": np.concatenate([hidden.label(part) for part in parts]),
    }


def _put_states(
    output: Output, setup: Setup, moments: Moments, power: GrowingArray, job: StateJob
) -> None:
    """Fit on blocks spread over the recording, and label every step."""
    steps = setup.steps
    longest = int(np.diff(steps.bounds).max())
    length = max(min(_STATE_BLOCK_STEPS, len(steps) // 8, longest), 2)
    blocks = _spread_blocks(setup, moments, length, _STATE_BLOCKS)
    blocks = {first: block for first, block in blocks.items() if np.isfinite(block).all()}
    if len(blocks) < 2:
        raise NoResult(f"States need stretches of {steps.name} in which no channel has a fault.")
    samples = [steps.locate(first)[1] for first in blocks]
    states, hidden = job.fit(output, np.stack([*blocks.values()]), None, setup, samples)
    task = partial(_labels, read=power.read, centroids=states.centroids, hidden=hidden)
    firsts = enumerate(range(0, len(steps), power.variable.rows))
    items = [(i, np.unique((steps.bounds - at).clip(0, power.variable.rows))) for i, at in firsts]
    meaning = "from 1; 0 where a channel is missing"
    counts = {name: np.zeros(states.k + 1, np.int64) for name in ("state", "hidden_state")}
    stored = {name: output.rows(name, "step", (len(steps),), "int32", meaning) for name in counts}
    for found in output.tasks("Labelling steps", task, items, unit="chunks"):
        for name, labels in found.items():
            stored[name].append(labels)
            counts[name] += np.bincount(labels, minlength=states.k + 1)
    for name, count in counts.items():
        output.put(f"{name}_share", "task_state", count[1:] / count[1:].sum())
