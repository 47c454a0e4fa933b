"""From a user's inputs and options to all that a run needs, checked before anything is written."""

import math
from dataclasses import dataclass, replace

from gpukit.backends import get_backend
from gpukit.embedding.umap_map import require_umap
from gpukit.engine.common import Resources, reading_of
from gpukit.engine.options import Asked, flag, spelled
from gpukit.errors import InputError
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.marks import Marks
from gpukit.methods.statemap.presets import PRESETS
from gpukit.methods.statemap.results import Chunks
from gpukit.methods.statemap.settings import OF_THE_RUN, OF_THE_STATES, Settings
from gpukit.methods.statemap.sources import Source
from gpukit.methods.statemap.states.kept import KeptStates
from gpukit.methods.statemap.tables import TableSource, as_table
from gpukit.methods.statemap.tasks import MapJob
from gpukit.recording import Recording, read
from gpukit.recording.exclusions import Cause
from gpukit.recording.labels import as_one
from gpukit.recording.reading import keeping_sensors
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder, Where, folder_of
from gpukit.store.journal import RUN
from gpukit.store.records import Record


@dataclass(frozen=True)
class Request:
    """A run's source, its settings with every default filled in, and the map if one is given."""

    source: Source
    settings: Settings
    chunks: Chunks
    resources: Resources
    map: StoredMap | None

    @classmethod
    def of(
        cls, recording: object, features: object, asked: Asked, out: Where | None = None
    ) -> "Request":
        if (recording is None) == (features is None):
            raise InputError("Give either a recording or features=, and not both.")
        resources, reading = Resources.of(asked), reading_of(asked)
        get_backend(resources.backend, resources.device)
        stored = StoredMap.open(folder_of(asked["map"])) if "map" in asked else None
        if stored:
            settings = _on_map(asked, stored)
        else:
            settings = Settings.of(PRESETS[Settings.of(asked).preset].defaults, asked)
        source: Source
        if features is None:
            features = as_table(recording, stored, "sfreq" in reading)
        if features is None:
            source = PRESETS[settings.preset].source(
                _read(recording, reading, stored, out), settings
            )
        elif settings.preset != "published":
            raise InputError(
                f"The {settings.preset} preset works on a recording, not on finished features."
            )
        elif reading:
            raise InputError(f"{flag(next(iter(reading)))} is for recordings, not features.")
        else:
            source = TableSource(features, settings, stored)
        if stored is None:
            Marks.of(source, settings)
            if settings.embedding == "umap":
                require_umap()
        _check_states(source, settings)
        chunks = Chunks.of(source, settings.chunk_seconds)
        settings = replace(source.settings, chunk_seconds=chunks.frames / source.frame_rate)
        return cls(source, settings, chunks, resources, stored)

    def job(self, folder: Folder) -> MapJob:
        where = folder, self.resources.backend, self.resources.device
        return MapJob(*where, self.source, self.settings, self.chunks)


def _channels_so_far(out: Where | None) -> list[str]:
    """The channels of the run, or of the store of features, that `out` holds already."""
    if out is None:
        return []
    folder = Folder(out)
    begun = (folder.find_json(RUN) or {}).get("inputs") or attributes(folder, "").get("space")
    return (begun or {}).get("channels", [])


def _read(
    inputs: object, reading: Record, stored: StoredMap | None, out: Where | None
) -> Recording:
    if stored is None:
        recording = read(inputs, **reading)
        sensors = recording.excluded_as(Cause.SLEEP_SENSOR)
        return keeping_sensors(recording, _channels_so_far(out)) if sensors else recording
    wanted = stored.space.reference
    implied: Record = {"reference": wanted} if wanted else {}
    recording = keeping_sensors(read(inputs, **implied | reading), stored.space.channels)
    if recording.reference != wanted:
        raise _contradiction("reference", recording.reference or "none", wanted or "none", stored)
    if (highest := max(stored.space.freqs)) > recording.sfreq / 2 * (1 + 1e-6):
        raise InputError(
            f"The map in {stored.store} has bands up to {highest:g} Hz, which "
            f"{recording.sources[0]} does not hold: it is sampled at {recording.sfreq:g} Hz. "
            "Fit a map with lower --freqs."
        )
    return recording.aligned_to(stored.space.channels)


def _on_map(asked: Asked, stored: StoredMap) -> Settings:
    """The map's settings, and those of `asked` that are the run's own."""
    own = {name: asked.get(name) for name in ("rate", *OF_THE_RUN, *OF_THE_STATES)}
    theirs, used = stored.attrs["settings"], dict(stored.attrs["used"])
    for name in Settings.declared():
        known = [found[name] for found in (theirs, used) if name in found]
        if name in asked.keys() - own.keys() and not any(_same(asked[name], x) for x in known):
            raise _contradiction(name, asked[name], known[0] if known else None, stored)
    if kept := KeptStates.open(stored.store):
        found = {"states": kept.model.n_states, "timescale": kept.model.timescale_s}
        for name, value in found.items():
            if name in asked and not any(
                _same(asked[name], x) for x in (value, kept.attrs["asked"].get(name))
            ):
                raise InputError(
                    f"{flag(name)} {spelled(asked[name])} contradicts the states of the map in "
                    f"{stored.store}, where it is {spelled(value)}. Leave the flag out, or first "
                    "give that run other states with gpukit states."
                )
            own[name] = None
    return Settings.of(theirs, own)


def _check_states(source: Source, settings: Settings) -> None:
    reserved, frames = len(as_one(settings.reserve or ())), int(source.bounds[-1])
    if settings.states is not None and settings.states <= reserved:
        raise InputError(
            f"--states {settings.states} leaves none for the rest of the recording: each reserved "
            "label takes one."
        )
    steps = min(frames / source.frame_rate / (settings.timescale or 1), frames)
    if (settings.states or settings.timescale) and steps < (settings.states or 1):
        raise InputError(
            f"{source.describe()['sources'][0]} lasts {frames / source.frame_rate:g} s, which is "
            f"too short for {settings.states or 1} state(s) at a time scale of "
            f"{settings.timescale or 1:g} s. Lower --states or --timescale."
        )


def _same(a: object, b: object) -> bool:
    if isinstance(a, tuple) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, float) and isinstance(b, float | int):
        return math.isclose(a, b, rel_tol=1e-5)
    return a == b


def _contradiction(name: str, asked: object, theirs: object, stored: StoredMap) -> InputError:
    return InputError(
        f"{flag(name)} {spelled(asked)} contradicts the map in {stored.store}, where it is "
        f"{spelled(theirs)}. A map keeps its own settings: leave the flag out, or fit a new map."
    )
