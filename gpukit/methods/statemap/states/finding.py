"""From a run's stores to its states: the contacts, the model, and the state of every frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit import dynamics
from gpukit.backends.threads import meanwhile, slices
from gpukit.dynamics.sequences import changes
from gpukit.methods.statemap.maps import MAP, StoredMap
from gpukit.methods.statemap.results import RESULT, Chunks
from gpukit.methods.statemap.states.cells import COARSE, load_scale
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.states.names import LONGEST_NAME, Naming, unnamed
from gpukit.methods.statemap.states.stored import BOUT_COLUMNS, STATES, causes
from gpukit.methods.statemap.summary import Slab, slabs
from gpukit.methods.statemap.summary_store import Summary
from gpukit.recording.labels import as_one, label_key
from gpukit.signal.smoothing import LEAK_S
from gpukit.states import Coarse, Contacts, StateModel, check_contacts, decode, fit_states
from gpukit.states.overview import overview
from gpukit.store.arrays import Variable, array_files, group_file
from gpukit.store.folder import Folder
from gpukit.store.records import Ledger, Record, checksum, digest

#: How the warning of a run without states begins.
NONE = "This run has no states."


def contacts_of(coarse: Coarse, s: Summary, kept: KeptStates | None) -> Contacts:
    """The faults of a run, judged against the recording that `kept` was found in if it is given."""
    if not s.freqs:
        return Contacts((), np.zeros(coarse.levels.shape[1:], np.float32))
    return check_contacts(coarse, kept.reference if kept else None)


@dataclass(frozen=True)
class Marked:
    """Start and stop in seconds, (n, 2), of each reserved label's events, and of the withheld."""

    reserved: dict[str, NDArray[np.float64]]
    withheld: NDArray[np.float64]

    @classmethod
    def of(cls, folder: Folder, s: Summary) -> "Marked":
        settings = StoredMap.open(folder).settings
        reserved = {name: _spans(s, [name]) for name in as_one(settings.reserve or ())}
        return cls(
            # On a saved map, a label that was reserved there need not occur here.
            {name: spans for name, spans in reserved.items() if np.diff(spans).sum()},
            np.add(_spans(s, settings.withhold or ()), [-LEAK_S, LEAK_S]),
        )

    @property
    def key(self) -> str:
        return digest(self.reserved, self.withheld)


def fit(
    folder: Folder,
    coarse: Coarse,
    contacts: Contacts,
    s: Summary,
    asked: Record,
    run: Record,
    names: Callable[[StateModel, Naming], Naming] = lambda model, naming: naming,
) -> KeptStates:
    """Find the states of the run in `folder`, whose run.json is `run`, and keep them with its map.

    `asked` holds `states` and `timescale` where they were set. `names` may improve on the names
    that the new states start with.
    """
    marked = Marked.of(folder, s)
    model = fit_states(
        contacts.mend(coarse, s.freqs),
        asked.get("states"),
        asked.get("timescale"),
        reserved=list(marked.reserved.values()),
        withheld=marked.withheld,
        seed=run["settings"]["seed"],
    )
    labels = [" ".join(name.split())[:LONGEST_NAME] for name in marked.reserved]
    first = [unnamed(n) if at < 0 else labels[at] for n, at in enumerate(model.reserved, 1)]
    naming, scale = names(model, Naming.of(first)), load_scale(folder / COARSE)
    origin = {"asked": asked, "inputs": run["inputs"]["digest"], "marks": marked.key}
    return KeptStates.write(folder / MAP, model, contacts.reference, scale, origin, naming)


def key_of(folder: Folder, kept: KeptStates) -> str:
    """A digest of all that `assign` builds on."""
    earlier = (Ledger(folder).read(name) or {} for name in ("coarse", "summary"))
    return digest(kept.digest, [record.get("key") for record in earlier])


def _spans(s: Summary, labels: Sequence[str]) -> NDArray[np.float64]:
    keys = set(map(label_key, labels))
    codes = [n for n, label in enumerate(s.event_labels) if label_key(label) in keys]
    return s.events[np.isin(s.events[:, 2], codes), :2].cumsum(axis=1)


def assign(
    folder: Folder,
    coarse: Coarse,
    contacts: Contacts,
    s: Summary,
    kept: KeptStates,
    run: Record,
    progress: Callable[[int], object] = lambda frames: None,
) -> Record:
    """Store each frame's state and the group result.zarr/states, under the record "states".

    `run` is the content of run.json. Returns the facts that `with_states` adds to it.
    """
    model, mended = kept.model, contacts.mend(coarse, s.freqs)
    found, probability = decode(model, mended)
    writer = _FrameWriter(folder, coarse, found, probability, model, s.n_regions)
    together = np.zeros(writer.pairs, np.int64)
    starts: list[NDArray[np.float64]] = []

    def written() -> Iterator[dynamics.Chunk]:
        last = None
        names = "segment", "time", "region"
        for slab in slabs(folder / RESULT, names, coarse.threads, writer.write):
            state, segment = slab["state"], slab["segment"]
            together[:] += slab["pairs"].reshape(together.shape)
            starts.append(slab["onsets"][int(last == (state[0], segment[0])) :])
            last = state[-1], segment[-1]
            yield state, segment
            progress(len(state))

    # Writing small files cannot keep the cores busy.
    with meanwhile(partial(overview, model, coarse, contacts, s.freqs), coarse.threads) as looked:
        runs = np.concatenate(list(dynamics.visits(written())))
        valid, seen = runs["state"] > 0, looked()
    arrays = array_files(
        STATES,
        state=(("cell",), found),
        probability=(("cell",), probability),
        frames_in=(("found", "region"), together[1:, 1:]),
        reference=(("channel", "band"), contacts.reference),
        bout_onset=(("bout",), np.concatenate(starts)[valid]),
        **{f"bout_{name}": (("bout",), runs[name][valid]) for name in BOUT_COLUMNS},
        bin_limits=(("bin", "end"), seen.limits),
        spectrogram=(("bin", "band"), seen.spectrogram),
        loudness=(("bin", "channel"), seen.loudness),
    )
    unusual = [
        asdict(one) | {"causes": causes(model, mended, s, one.start, one.duration)}
        for one in seen.unusual
    ]
    attrs = {"model": kept.digest, "faults": list(map(asdict, contacts.faults)), "unusual": unusual}
    facts = {
        "quality": contacts.listed(s.channels),
        "causes": [causes(model, coarse, s, *stretch) for stretch in run["novel"]["stretches"]],
        "states": {
            "n_states": model.n_states,
            "timescale_s": model.timescale_s,
            "set": sorted(kept.attrs["asked"]),
            "found_here": kept.attrs["inputs"] == run["inputs"]["digest"],
            "digest": kept.digest,
        },
    }
    files = [*writer.metadata(), *arrays, group_file(STATES, attrs)]
    key, stored = key_of(folder, kept), dict(sorted(writer.checksums.items()))
    return Ledger(folder).commit("states", key, files, stored, facts=facts)["facts"]


class _FrameWriter:
    """Gives each valid frame the state of the nearest cell that has one."""

    def __init__(
        self,
        folder: Folder,
        coarse: Coarse,
        found: NDArray[np.integer],
        probability: NDArray[np.floating],
        model: StateModel,
        n_regions: int,
    ) -> None:
        self.pairs = model.n_states + 1, n_regions + 1
        region = Variable.stored(folder, f"{RESULT}/region")
        self._folder, self.chunks = folder, Chunks(region.shape[0], region.rows, (0, 0))
        self._reach = max(2 * coarse.cell_s, model.timescale_s)
        # With no state anywhere, one cell of state 0 stands for all.
        cells = np.flatnonzero(found) if found.any() else np.zeros(1, int)
        self._state, self._probability = found[cells].astype(np.int32), probability[cells]
        self._cells = replace(coarse, levels=np.empty((len(cells), 0, 0)), time=coarse.time[cells])
        self.checksums: dict[str, str] = {}

    def metadata(self) -> list[tuple[str, bytes]]:
        return [self.chunks.variable(name).metadata() for name in ("state", "state_probability")]

    def write(self, first: int, slab: Slab) -> Slab:
        """Returns the slab's states, segments, times of change, and counts of `pairs`."""
        segment, time, region = slab["segment"], slab["time"], slab["region"]
        cell = self._cells.nearest(time)
        valid = (region > 0) & (np.abs(self._cells.time[cell] - time) <= self._reach)
        state, sure = self._state[cell] * valid, np.where(valid, self._probability[cell], np.nan)
        for index, own in enumerate(slices(len(state), rows := self.chunks.frames), first // rows):
            files = self.chunks.files(index, state=state[own], state_probability=sure[own])
            for name, content in files:
                self._folder.write(name, content)
                self.checksums[name] = checksum(content)
        pairs = np.bincount(state * self.pairs[1] + region, minlength=math.prod(self.pairs))
        onsets = time[changes(state, None) | changes(segment, None)]
        return {"state": state, "segment": segment, "onsets": onsets, "pairs": pairs}


def with_states(run: Record, facts: Record) -> Record:
    """The entries of run.json that the `facts` of `assign` change."""
    novel = run["novel"] | {"causes": facts["causes"]}
    return {"quality": facts["quality"], "states": facts["states"], "novel": novel}


def name_attributes(naming: Naming) -> Record:
    """For the root of result.zarr."""
    return {"state_names": list(naming.names), "dropped_names": list(naming.dropped)}
