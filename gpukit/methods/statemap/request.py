"""From a user's inputs and options to all that a run needs, checked before anything is written."""

import math
from dataclasses import dataclass
from typing import Any

from gpukit.backends import get_backend
from gpukit.embedding.umap_map import require_umap
from gpukit.errors import InputError
from gpukit.methods.statemap import robust
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.marks import Marks
from gpukit.methods.statemap.results import RUN, Chunks
from gpukit.methods.statemap.settings import Options, Resources, Settings, flag
from gpukit.methods.statemap.sources import RecordingSource, Source
from gpukit.methods.statemap.tables import TableSource, as_table
from gpukit.recording import read
from gpukit.recording.names import SENSOR
from gpukit.recording.reading import keeping_sensors
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder

_DEFAULTS = {
    "preset": "published",
    "metric": "kl",
    "perplexity": 32,
    "embedding": "tsne",
    "regions": 60,
    "seed": 0,
}
# Settings of one run, which a map does not carry.
OF_THE_RUN = ("exact", "chunk_seconds")


@dataclass(frozen=True)
class Request:
    """A run's source, its settings with every default filled in, and the map if one is given."""

    source: Source
    settings: Settings
    chunks: Chunks
    resources: Resources
    map: StoredMap | None

    @classmethod
    def of(cls, recording: Any, features: Any, options: Options) -> "Request":
        if (recording is None) == (features is None):
            raise InputError("Give either a recording or features=, and not both.")
        get_backend(options.resources.backend, options.resources.device)
        stored = options.map
        if stored is not None and not isinstance(stored, StoredMap):
            stored = StoredMap.open(stored)
        defaults = _DEFAULTS | (robust.DEFAULTS if options.settings.preset == "robust" else {})
        settings = _on_map(options.settings, stored) if stored else options.settings.over(defaults)
        source: Source
        if features is None:
            features = as_table(recording, stored, options.reading.get("sfreq"))
        if features is None:
            kind = robust.RobustSource if settings.preset == "robust" else RecordingSource
            source = kind(_read(recording, options, stored), settings)
        elif settings.preset == "robust":
            raise InputError("The robust preset works on a recording, not on finished features.")
        elif options.reading:
            raise InputError(
                f"{flag(next(iter(options.reading)))} is for recordings, not features."
            )
        else:
            source = TableSource(features, settings, stored)
        if stored is None:
            Marks.of(source, settings)
            if settings.embedding == "umap":
                require_umap()
        chunks = Chunks.of(source, settings.chunk_seconds)
        own: dict[str, Any] = {"exact": False, "chunk_seconds": chunks.frames / source.frame_rate}
        settings = Settings(**own | source.settings.given("chunk_seconds"))
        return cls(source, settings, chunks, options.resources, stored)


def _channels_so_far(out: Any) -> list[str]:
    """The channels of the run, or of the store of features, that `out` holds already."""
    if out is None:
        return []
    folder = Folder(out)
    begun = (folder.find_json(RUN) or {}).get("inputs") or attributes(folder, "").get("space")
    return (begun or {}).get("channels", [])


def _read(inputs: Any, options: Options, stored: StoredMap | None) -> Any:
    reading = options.reading
    if stored is None:
        recording = read(inputs, **reading)
        sensors = SENSOR in recording.excluded.values()
        return keeping_sensors(recording, _channels_so_far(options.out)) if sensors else recording
    wanted = stored.space.reference
    implied: dict[str, Any] = {"reference": wanted} if wanted else {}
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


def _on_map(asked: Settings, stored: StoredMap) -> Settings:
    """The map's settings, and those of `asked` that are the run's own."""
    own = {name: getattr(asked, name) for name in ("rate", *OF_THE_RUN)}
    theirs, used = stored.settings.given(), stored.attrs["used"]
    for name, value in asked.given(*own).items():
        known = [found[name] for found in (theirs, used) if name in found]
        if not any(_same(value, other) for other in known):
            raise _contradiction(name, value, known[0] if known else None, stored)
    return Settings(**own).over(theirs)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return math.isclose(a, b, rel_tol=1e-5) if isinstance(a, float) else a == b


def spelled(value: Any) -> str:
    """A setting's value as it would be typed."""
    if isinstance(value, list):
        return " ".join(map(spelled, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _contradiction(name: str, asked: Any, theirs: Any, stored: StoredMap) -> InputError:
    return InputError(
        f"{flag(name)} {spelled(asked)} contradicts the map in {stored.store}, where it is "
        f"{spelled(theirs)}. A map keeps its own settings: leave the flag out, or fit a new map."
    )
