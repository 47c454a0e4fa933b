"""Contacts over time: those that die, turn noisy, hum or change their gain.

A fault lasts, holds steady and spares the other contacts. Seizures, the suppression after them and
sleep each lack one of those. With fewer than three channels there are no others to go by, and
nothing is flagged.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.states.blocks import Blocks, median, widened
from gpukit.states.coarse import Coarse, Rows
from gpukit.states.gains import gain_steps

Flags = NDArray[np.bool_]

_FEWEST_CHANNELS = 3
_LASTING_S = {"dead": 90.0, "noisy": 180.0, "hum": 60.0}
# A dead contact's slow bands fall this far. Amplifier noise is also flatter than any brain signal.
_FALL, _FLATTER = math.log(8), math.log(3)
_RISE, _UNSTEADY = math.log(2.5), 0.2
# Sleep moves the middle band of the middle channel by a tenth; a seizure that spreads, twofold.
_UPHEAVAL = math.log(1.45)
_HUM, _MORE_HUM = math.log(8), math.log(4)
# The bands in which hum shows when it is not notched: the mains and its harmonics.
_HUM_FROM_HZ = 30.0


@dataclass(frozen=True)
class Fault:
    """`channel`, by its place, is of `kind` "dead", "noisy", "hum" or "gain" for a while.

    `start` and `duration` are in seconds. `gain` is the factor of a step, and otherwise 1.
    """

    channel: int
    kind: str
    start: float
    duration: float
    gain: float = 1.0


@dataclass(frozen=True, eq=False)
class Contacts:
    """The `faults` of a recording, and its usual levels without them. Made by `check_contacts`.

    `reference` (n_channels, n_bands) is kept with a map, to judge later recordings by.
    """

    faults: tuple[Fault, ...]
    reference: Rows

    def listed(self, channels: Sequence[str]) -> list[dict[str, str | float]]:
        """Each fault's `channel` by name, `kind`, `start` and `duration`, in order of time."""
        return [
            {
                "channel": channels[f.channel],
                "kind": f.kind,
                "start": f.start,
                "duration": f.duration,
            }
            for f in self.faults
        ]

    def mend(self, coarse: Coarse, freqs: Sequence[float] = ()) -> Coarse:
        """`coarse` with dead and noisy contacts masked, and the steps in gain taken out.

        Nothing is copied. Given the bands' `freqs` in Hz, a contact that hums loses those that the
        mains can reach; otherwise it is masked whole.

        Examples
        --------
        >>> model = fit_states(check_contacts(coarse).mend(coarse, freqs))  # doctest: +SKIP
        """
        humming = int(np.searchsorted(freqs, _HUM_FROM_HZ))
        changes = [
            (
                coarse.between(fault.start, fault.start + fault.duration),
                fault.channel,
                slice(humming if fault.kind == "hum" else 0, None),
                math.log(fault.gain) if fault.kind == "gain" else math.nan,
            )
            for fault in self.faults
        ]
        return replace(coarse, levels=_Mended(coarse, changes)) if changes else coarse


@dataclass(frozen=True)
class _Mended:
    """Levels less each change: its cells, channel, bands and amount, which is NaN for a mask."""

    coarse: Coarse
    changes: list[tuple[slice, int, slice, float]]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coarse.levels.shape

    def __getitem__(self, rows: slice) -> Rows:
        levels, first = self.coarse.read(rows), rows.indices(len(self.coarse))[0]
        for cells, channel, bands, amount in self.changes:
            levels[max(cells.start - first, 0) : max(cells.stop - first, 0), channel, bands] -= (
                amount
            )
        return levels


def check_contacts(coarse: Coarse, reference: Rows | None = None) -> Contacts:
    """Find the contacts that fail, and when.

    Parameters
    ----------
    coarse : Coarse
        Of a signal: a table's columns are not contacts.
    reference : (n_channels, n_bands), optional
        The `Contacts.reference` of the map's recording. Without it, a channel's usual gain is the
        one that it starts with.

    Examples
    --------
    >>> levels = np.random.default_rng(0).normal(3, 0.1, (600, 8, 6))
    >>> levels[300:, 2] -= 4
    >>> check_contacts(Coarse(levels, np.arange(600) + 0.5, 1.0)).faults
    (Fault(channel=2, kind='dead', start=300.0, duration=300.0, gain=1.0),)
    """
    shape = coarse.levels.shape[1:]
    if reference is not None and reference.shape != shape:
        raise InputError(f"The reference has {reference.shape} channels and bands; got {shape}.")
    unknown = np.full(shape, np.nan, np.float32)
    blocks, faults = Blocks.of(coarse), []
    if len(blocks) and shape[0] >= _FEWEST_CHANNELS:
        faults = list(_faults(blocks, widened(unknown if reference is None else reference)))
    found = Contacts(tuple(sorted(faults, key=lambda f: (f.start, f.channel))), unknown)
    return replace(found, reference=_usual(found.mend(coarse), blocks)) if len(blocks) else found


def _usual(mended: Coarse, blocks: Blocks) -> Rows:
    """Median levels, over a few hundred blocks that are spread over the recording."""
    chosen = blocks.cells[:: -(-len(blocks) // 300)]
    return median(np.concatenate(list(mended.each(mended.means, chosen))))


def _faults(blocks: Blocks, reference: Rows) -> Iterator[Fault]:
    def fault(channel: int, kind: str, first: int, stop: int, gain: float = 1.0) -> Fault:
        start, end = blocks.span(channel, first, stop)
        return Fault(channel, kind, start, end - start, gain)

    levels = blocks.levels.copy()
    for channel, first, stop in _lasting(blocks, _dead(blocks, reference), "dead"):
        levels[first:stop, channel] = np.nan
        yield fault(channel, "dead", first, stop)

    heights = np.where(np.isnan(levels[..., 0]), np.nan, blocks.hum)
    humming = (heights > _HUM) & (heights > median(heights, 1)[:, None] + _MORE_HUM)
    hums = np.zeros(humming.shape, bool)
    for channel, first, stop in _lasting(blocks, humming, "hum"):
        hums[first:stop, channel] = True
        yield fault(channel, "hum", first, stop)

    levels[_upheaval(blocks, levels, reference)] = np.nan
    (rises,) = _relative(blocks, levels, reference, 0.1)
    loud = (rises[..., -2:].mean(axis=-1) > _RISE) & ~hums
    loud &= 4 * loud.sum(axis=1, keepdims=True) <= max(loud.shape[1], 4)
    for channel, first, stop in _lasting(blocks, loud, "noisy"):
        if _like_noise(rises[first:stop, channel]):
            levels[first:stop, channel] = np.nan
            yield fault(channel, "noisy", first, stop)

    for channel, gains in enumerate(gain_steps(blocks, levels, reference).T):
        edges = np.flatnonzero(np.diff(gains, prepend=0, append=0))
        for first, stop in pairwise(edges.tolist()):
            if gains[first] < -_FALL:
                yield fault(channel, "dead", first, stop)
            elif gains[first]:
                yield fault(channel, "gain", first, stop, math.exp(gains[first]))


def _upheaval(blocks: Blocks, levels: Rows, reference: Rows) -> Flags:
    """Blocks (n,) in which most bands of most channels are far from their usual level."""
    moved = levels - np.where(np.isnan(reference), blocks.median(levels), reference)
    return np.abs(median(blocks.median(moved, 1), 1)) > _UPHEAVAL


def _relative(blocks: Blocks, levels: Rows, reference: Rows, *shares: float) -> Iterator[Rows]:
    """How far each channel lies from its usual place among the channels.

    Without a reference, its usual place is a quantile over time: a fault may fill most of it.
    There is one answer for each of the quantiles `shares`.
    """
    moved = levels - np.where(np.isnan(reference), blocks.median(levels), reference)
    moved -= blocks.median(moved, 1)[:, None]
    for share in shares:
        yield moved - np.where(np.isnan(reference), blocks.quantile(moved, share), 0)


def _dead(blocks: Blocks, reference: Rows) -> Flags:
    """Blocks (n, n_channels) that have fallen from their own level, or never had one."""
    levels, half = blocks.levels, max(blocks.levels.shape[2] // 2, 1)
    slow = levels[..., :half].mean(axis=-1)
    others = median(slow, 1)
    # While most channels seize, the rest lie far below them without having moved.
    excess = (others - median(others)).clip(0)[:, None]
    places = _relative(blocks, levels[..., :half], reference[..., :half], 0.55, 0.9)
    usual, highest = (one.mean(axis=-1) for one in places)
    tilt = levels[..., -1] - slow
    flat = tilt - median(tilt, 1)[:, None] > _FLATTER
    lowest = np.minimum(highest, slow - others[:, None])
    return np.where(flat, np.minimum(usual, lowest), usual) + excess < -_FALL


def _like_noise(rises: Rows) -> bool:
    """Whether `rises` (n, n_bands) hold steady and grow with frequency, as added noise does.

    A seizure evolves, and its rhythm stands out in one band. An even rise is a step in gain.
    """
    early, middle, late = (median(part) for part in np.array_split(rises, 3))
    drift = np.abs(np.array([early, late]) - middle)[:, -2:].max()
    peaked = middle[:-2].max(initial=0) > middle[-2:].max() + _UNSTEADY
    even = np.ptp(middle) < 0.3 * middle.max()
    return bool(drift < _UNSTEADY and not peaked and not even)


def _lasting(blocks: Blocks, flags: Flags, kind: str) -> Iterator[tuple[int, int, int]]:
    """Channel, first and stop block of the runs in `flags` that last; brief lapses are ignored."""
    least = blocks.count(_LASTING_S[kind])
    for channel in np.flatnonzero(flags.sum(axis=0) >= least).tolist():
        at = np.flatnonzero(flags[:, channel])
        for run in np.split(at, np.flatnonzero(np.diff(at) > least // 2 + 1) + 1):
            if len(run) >= max(least, 0.75 * (run[-1] + 1 - run[0])):
                yield channel, int(run[0]), int(run[-1]) + 1
