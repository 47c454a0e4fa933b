"""What the frames on the map can be coloured by. It colours those that the summary keeps."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.page.opening_figures import colours, state_at
from gpukit.methods.statemap.results import RESULT
from gpukit.methods.statemap.states.days import DAY_S, Days
from gpukit.methods.statemap.states.stored import RunStates
from gpukit.methods.statemap.summary import slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.plots.frames import Colouring
from gpukit.plots.sequences import event_rows
from gpukit.plots.style import colour_of
from gpukit.recording.selection import resolve
from gpukit.states import Coarse
from gpukit.store.folder import Folder
from gpukit.wording import number

# An event without a duration colours the frames this near to it.
_NEAR_S = 0.5


def _named(title: str, codes: NDArray[np.integer], names: list[str]) -> Colouring:
    return Colouring(title, codes, [colour_of(n + 1) for n in range(len(names))], names)


def by_state(states: RunStates, s: Summary) -> Colouring:
    return Colouring("state", state_at(states, s.track_time), colours(states), states.naming.labels)


def _by_time_of_day(folder: Folder, s: Summary) -> Colouring:
    if (days := Days.of(s)).begins is None:
        raise InputError(f"The run in {folder} has no clock, and so no time of day.")
    seconds = days.elapsed(s.track_time) % DAY_S
    low, high = seconds.min(), seconds.max() + 1e-6
    ticks = ((np.linspace(low, high, 5) + days.begins) / 60).round().astype(int) % 1440
    names = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in ticks]
    scheme = "twilight_shifted" if high - low > 0.9 * DAY_S else "viridis"
    return Colouring.shaded("time of day", (seconds - low) / (high - low), names, scheme)


def _by_day(folder: Folder, s: Summary) -> Colouring:
    days, codes = np.unique(Days.of(s).day(s.track_time), return_inverse=True)
    return _named("day", codes + 1, [f"day {n}" for n in days])


def _by_event(folder: Folder, s: Summary) -> Colouring:
    """Where events overlap, the shorter shows."""
    names, rows = event_rows([s.event_labels[int(code)] for code in s.events[:, 2]])
    onset, length = s.events[:, :2].T
    reach = np.where(length > 0, 0, max(_NEAR_S, s.stride / s.frame_rate / 2))
    firsts, stops = np.searchsorted(s.track_time, [onset - reach, onset + length + reach])
    codes = np.zeros(len(s.track_time), np.uint8)
    for n in np.argsort(-length, kind="stable"):
        codes[firsts[n] : stops[n]] = rows[n] + 1
    return _named("event", codes, names)


def _by_novelty(folder: Folder, s: Summary) -> Colouring:
    kept, done = [], 0
    for slab in slabs(folder / RESULT, ["novelty"]):
        kept.append(slab["novelty"][-done % s.stride :: s.stride].copy())
        done += len(slab["novelty"])
    return Colouring.of_values("novelty", np.concatenate(kept))


def channel_levels(coarse: Coarse, channel: int, cells: slice = slice(None)) -> NDArray[np.float16]:
    """The levels (n, n_bands) of one channel."""
    pieces = coarse.pieces(*cells.indices(len(coarse))[:2])
    return np.concatenate([coarse.levels[piece][:, channel].copy() for piece in pieces])


def by_band(coarse: Coarse, s: Summary, channel: int, hz: float, levels: NDArray) -> Colouring:
    """By the amplitude in the band nearest to `hz`, given the `levels` of `channel`."""
    band = int(np.abs(np.log(np.divide(s.freqs, hz))).argmin())
    values = levels[:, band][coarse.nearest(s.track_time)].astype(np.float32)
    title = f"{s.channels[channel]} at {number(s.freqs[band])} Hz (µV)"
    return Colouring.of_values(title, values, logs=True)


_WAYS: dict[str, Callable[[Folder, Summary], Colouring]] = {
    "state": lambda folder, s: by_state(RunStates.required(folder), s),
    "time of day": _by_time_of_day,
    "day": _by_day,
    "event": _by_event,
    "novelty": _by_novelty,
}


def offered(s: Summary) -> list[str]:
    """The ways, besides by state, that tell something of this run."""
    days = Days.of(s)
    several = bool(np.ptp(days.day(s.track_time)))
    told = {"time of day": days.begins is not None, "day": several, "event": len(s.events) > 0}
    return [name for name in _WAYS if name != "state" and told.get(name, True)]


def colouring(folder: Folder, s: Summary, by: object) -> Colouring:
    """`by` is the name of a way; a channel and a frequency in Hz; or a number for each frame."""
    if isinstance(by, str) and (name := by.replace("_", " ")) in _WAYS:
        return _WAYS[name](folder, s)
    if isinstance(by, tuple | list) and len(by) == 2 and isinstance(by[0], str):
        channels = resolve(by[0], s.channels, "`colour`", "The run")
        if not (s.freqs and len(channels) == 1 and isinstance(by[1], Real) and float(by[1]) > 0):
            raise InputError(f"A band is one channel of a recording and a frequency; got {by!r}.")
        coarse, channel = RunStates.required(folder).coarse, channels.pop()
        return by_band(coarse, s, channel, float(by[1]), channel_levels(coarse, channel))
    if (values := np.asarray(by)).shape == (s.n_frames,) and values.dtype.kind in "biuf":
        return Colouring.of_values("", values[:: s.stride].astype(np.float64))
    raise InputError(
        f"`colour` is one of {', '.join(map(repr, _WAYS))}; a channel and a frequency in Hz; or a "
        f"number for each of the {s.n_frames:,} frames."
    )
