"""Events from a digital trigger channel, such as BioSemi's Status."""

import re

import numpy as np

from gpukit.recording.model import Event
from gpukit.recording.source import InputFile, onset_of
from gpukit.recording.units import microvolts_in

_TRIGGER = re.compile(r"status|sti ?(014|101)|(dig d)?trig(ger)?s?", re.I)
_BLOCK = 2**16
# BioSemi keeps the amplifier's state in the upper bits.
_CODE_BITS = 0xFFFF


def trigger_events(source: InputFile) -> list[Event]:
    """An event for each code other than the resting one; none if the channel is analogue."""
    rows = [i for i, c in enumerate(source.channels) if _TRIGGER.fullmatch(c.name.strip())]
    if not rows:
        return []
    channel, last = source.channels[rows[0]], source.stretches[-1]
    n_samples = round((last.stored + last.duration) * channel.sfreq)
    firsts, codes, previous = [], [], np.inf
    for start in range(0, n_samples, _BLOCK):
        block = source.read(rows[:1], start, min(start + _BLOCK, n_samples))[0]
        block = np.rint(
            np.nan_to_num(block / (microvolts_in(channel.unit) or 1.0), posinf=0, neginf=0)
        )
        if channel.name.strip().lower() == "status":
            block %= _CODE_BITS + 1
        changes = np.flatnonzero(block != np.append(previous, block[:-1]))
        if len(changes) > 2 + len(block) / 10:
            return []
        firsts.append(start + changes)
        codes.append(block[changes])
        previous = block[-1]
    first, code = np.concatenate(firsts), np.concatenate(codes)
    lengths = np.diff(first, append=n_samples)
    levels, which = np.unique(code, return_inverse=True)
    resting = 0 if 0 in levels else levels[np.bincount(which, lengths).argmax()]
    return [
        Event(onset_of(at / channel.sfreq, source.stretches), n / channel.sfreq, f"{value:.0f}")
        for at, n, value in zip(first.tolist(), lengths.tolist(), code.tolist(), strict=True)
        if value != resting
    ]
