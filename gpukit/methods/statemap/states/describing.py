"""Each state in a plain sentence: its spectrum, where, when and for how long."""

import numpy as np
from numpy.typing import NDArray

from gpukit.methods.statemap.states.stored import Contribution, RunStates
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.names import listing
from gpukit.wording import counted, duration, number, percent

# A band is mentioned if it differs from the recording's mean by a fifth; a column, by half a
# standard deviation.
_NOTABLE, _NOTABLE_COLUMN = np.log(1.2), 0.5
_MOST_NAMED = 4


def lasting(s: Summary, seconds: float) -> str:
    """A duration on the run's axis, which counts frames if they have no rate."""
    return duration(seconds) if s.timed else counted(round(seconds), "frame")


def moment(states: RunStates, time: float) -> str:
    """A time on the run's axis as a reader would look for it."""
    days, s = states.days, states.summary
    if days.begins is None:
        return f"{max(time, 0):,.0f} s" if s.timed else f"frame {max(time, 0):,.0f}"
    several = days.day(s.span[1] - 1e-3) > 1
    return f"day {days.day(time)}, " * bool(several) + days.time_of_day(time)[0]


def _band(low: float, high: float) -> str:
    ends = dict.fromkeys(number(float(f"{hz:.2g}")) for hz in (low, high))
    return f"{'–'.join(ends)} Hz"


def _factor(factor: float) -> str:
    return f"×{number(float(f'{factor:.2g}'))}"


def describe_cause(cause: Contribution) -> str:
    if cause["low"] is None or cause["high"] is None or cause["factor"] is None:
        return f"{cause['channel']} {cause['score']:+.1f} SD"
    return f"{cause['channel']} {_factor(cause['factor'])} at {_band(cause['low'], cause['high'])}"


def contrasts(states: RunStates) -> NDArray[np.float64]:
    """Each named state's levels less their mean over time: (n_labels, n_channels, n_bands)."""
    shares = states.pooled(states.model.hmm.shares)[:, None, None] * ~np.isnan(states.spectra)
    total = shares.sum(axis=0)
    mean = (shares * np.nan_to_num(states.spectra)).sum(axis=0) / np.where(total, total, np.nan)
    return states.spectra - mean


def descriptions(states: RunStates) -> list[str]:
    """One for each of ``naming.labels``."""
    s, visits, found = states.summary, states.bouts(), []
    for n, contrast in enumerate(np.nan_to_num(contrasts(states)), 1):
        own = visits[visits["state"] == n]
        what = _spectrum(contrast, s) if s.freqs else _columns(contrast[:, 0], s)
        if len(states.naming.labels) == 1:
            what = ""
        if not len(own):
            found.append(f"{what}This recording never enters it.")
            continue
        share = own["duration"].sum() / visits["duration"].sum()
        mean = lasting(s, own["duration"].mean()) + " on average" * (len(own) > 1)
        found.append(
            f"{what}It holds {percent(share)} of the time, in {counted(len(own), 'visit')} of "
            f"{mean}{_when(states, own, visits)}."
        )
    return found


def _spectrum(contrast: NDArray[np.float64], s: Summary) -> str:
    """The strongest rise and the strongest fall, each where it shows."""
    parts = []
    for sign, word in ((1, "stronger"), (-1, "weaker")):
        signed = sign * contrast
        # The mean over all channels, unless a few stand far out.
        wide, few = signed.mean(axis=0), np.sort(signed, axis=0)[-2:].mean(axis=0)
        profile = wide if wide.max() > max(_NOTABLE, few.max() / 3) else few
        if profile[peak := int(profile.argmax())] < _NOTABLE:
            continue
        weak = np.flatnonzero(profile < 0.6 * profile[peak])
        first = weak[weak < peak].max(initial=-1) + 1
        stop = weak[weak > peak].min(initial=len(profile))
        each = signed[:, first:stop].mean(axis=1)
        order = np.argsort(-each, kind="stable")
        shown = order[each[order] >= each.max() / 2]
        if 2 * (each >= profile[first:stop].mean() / 2).sum() > len(each):
            where, size = "on most channels" * (len(each) > 1), each.mean()
        else:
            where = f"on {listing([s.channels[n] for n in shown], _MOST_NAMED)}"
            size = each[shown].mean()
        if size >= _NOTABLE:
            bands = _band(s.freqs[first], s.freqs[stop - 1])
            parts.append((size, f"{word} at {bands} ({_factor(np.exp(sign * size))})", where))
    if not parts:
        return "Its spectrum is close to the mean. "
    (_, said, where), *other = sorted(parts, reverse=True)
    if other and other[0][2] == where:
        text = f"{said} and {other[0][1]}{',' * bool(where)} {where}"
    else:
        text = ", and ".join([f"{said} {where}", *(f"{a} {b}" for _, a, b in other)])
    return f"{text[0].upper()}{text[1:].rstrip()}. "


def _columns(contrast: NDArray[np.float64], s: Summary) -> str:
    parts = []
    for sign, word in ((1, "high"), (-1, "low")):
        order = np.argsort(-sign * contrast, kind="stable")
        if names := [s.channels[n] for n in order if sign * contrast[n] > _NOTABLE_COLUMN]:
            parts.append(f"{word} in {listing(names, _MOST_NAMED)}")
    text = "; ".join(parts) or "every feature is close to its mean"
    return f"{text[0].upper()}{text[1:]}. "


def _when(states: RunStates, own: np.ndarray, visits: np.ndarray) -> str:
    """Where the state keeps to a part of the recording, which part."""
    if len(own) == 1:
        return f", from {moment(states, own['start'][0])}"
    days, all_days = (set(states.days.day(one["start"]).tolist()) for one in (own, visits))
    if len(days) < len(all_days) and len(days) <= _MOST_NAMED:
        return f", on day{'s' * (len(days) > 1)} {listing([*map(str, sorted(days))])} only"
    (low, high), (first, last) = (_spread(states, one) for one in (own, visits))
    if high - low > 0.6 * (last - first):
        return ", spread over the recording"
    if (begins := states.days.begins) is None:
        if len(all_days) > 1:
            return ""
        return f", mostly from {lasting(states.summary, low)} to {lasting(states.summary, high)} in"
    clocks = (
        f"{n // 3600 % 24:02}:{n // 60 % 60:02}" for n in (int(begins + t) for t in (low, high))
    )
    return f", mostly between {' and '.join(clocks)}"


def _spread(states: RunStates, visits: np.ndarray) -> tuple[float, float]:
    """The seconds into a day between which four fifths of the time of `visits` lies."""
    limits = states.days.cut(visits["start"], visits["duration"])[2]
    order = np.argsort(edges := limits.ravel(), kind="stable")
    depth = np.cumsum(np.tile([1, -1], len(limits))[order])[:-1]
    total = np.append(0, np.cumsum(depth * np.diff(edges[order])))
    low, high = np.interp(total[-1] * np.array([0.1, 0.9]), total, edges[order])
    return float(low), float(high)
