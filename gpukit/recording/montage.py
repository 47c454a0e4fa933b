"""From contacts to the channels of a recording: as recorded, average reference, or bipolar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpukit.recording.model import Electrode
from gpukit.recording.names import contact, loose_key
from gpukit.recording.track import SampleTrack

REFERENCES = ("average", "bipolar")
_FLAT_SECONDS = 0.1


@dataclass(frozen=True)
class Lead:
    """A channel: one contact, or the first of two less the second. None at all if it is absent."""

    name: str
    columns: tuple[int, ...]


def bipolar_leads(contacts: dict[int, str], shafts: Sequence[str] = ()) -> list[Lead]:
    """Pair each contact with the next on its shaft: A9 with A10, A' apart from A.

    `shafts` tells contacts apart whose names do not, by common channel number.
    """
    places: dict[tuple[tuple[str, str], int], int] = {}
    for column, name in contacts.items():
        if match := re.fullmatch(r"(.*?)(\d{1,9})('*)", loose_key(name)):
            shaft = match[1] + match[3]
            # "A1-A2" is a pair already, not contact 2 of a shaft "A1-A".
            if not re.search(r"\d'*-.*[^-_]$|\d-$", shaft) or shaft.endswith("contact"):
                places.setdefault(
                    ((shaft, shafts[column] if shafts else ""), int(match[2])), column
                )
    return [
        Lead(f"{contact(contacts[column])}-{contact(contacts[after])}", (column, after))
        for (shaft, number), column in places.items()
        if (after := places.get((shaft, number + 1))) is not None
    ]


def electrode_of(lead: Lead, electrodes: dict[int, Electrode]) -> Electrode | None:
    """A pair lies midway between its contacts, and takes the first anatomy that they have."""
    known = [electrodes[column] for column in lead.columns if column in electrodes]
    if not known:
        return None
    positions = [electrode.position for electrode in known if electrode.position]
    position = None
    if len(positions) == len(lead.columns):
        x, y, z = np.mean(positions, axis=0).tolist()
        position = (x, y, z)
    return Electrode(position, next((e.anatomy for e in known if e.anatomy), None))


def derive(
    track: SampleTrack, leads: Sequence[Lead], reference: str | None, start: int, stop: int
) -> NDArray[np.float32]:
    """Microvolts, shape (len(leads), stop - start).

    Re-referencing would fill a contact that has dropped out with its neighbours' signal, and hide
    the fault from the masks. So while a contact is flat, its channels stay flat, at zero.
    """
    firsts = [lead.columns[0] if lead.columns else -1 for lead in leads]
    if reference is None or start == stop:
        return track.read(firsts, start, stop)
    seconds = [lead.columns[-1] if lead.columns else -1 for lead in leads]
    columns = firsts if reference == "average" else sorted({*firsts, *seconds})
    run = max(round(_FLAT_SECONDS * track.sfreq), 8)
    low, high = max(start - run, 0), min(stop + run, track.n_samples)
    block = track.read(columns, low, high)
    flat = _flat(block, run)[:, start - low : stop - low]
    block = block[:, start - low : stop - low]
    if reference == "average":
        usable = ~(flat | np.isnan(block))
        total = block.sum(axis=0, dtype=np.float64, where=True if usable.all() else usable)
        out = block - (total / np.maximum(usable.sum(axis=0), 1)).astype(np.float32)
    else:
        plus, minus = np.searchsorted(columns, firsts), np.searchsorted(columns, seconds)
        out, flat = block[plus] - block[minus], flat[plus] | flat[minus]
    np.multiply(out, 0, out=out, where=flat)
    return out


def _flat(block: NDArray[np.float32], run: int) -> NDArray[np.bool_]:
    """Which samples belong to `run` or more equal values in a row."""
    flat = np.zeros(block.shape, bool)
    # Any such run holds three consecutive samples of this coarse grid.
    coarse = block[:, :: run // 3]
    same = coarse[:, 1:] == coarse[:, :-1]
    for row in np.flatnonzero((same[:, 1:] & same[:, :-1]).any(axis=1)):
        changes = np.flatnonzero(block[row, 1:] != block[row, :-1]) + 1
        lengths = np.diff(changes, prepend=0, append=block.shape[1])
        flat[row] = np.repeat(lengths >= run, lengths)
    return flat
