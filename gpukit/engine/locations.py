"""Where a run's recordings lie. Paths often name patients, so they are in one private file only."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from gpukit.recording import Recording
from gpukit.recording.identity import files_of, glimpse, sample_digest, stamps_of
from gpukit.recording.options import OPTIONS
from gpukit.store.folder import Folder

LOCATIONS = "input-paths.json"


@dataclass(frozen=True, kw_only=True)
class Location:
    """One recording of a run, and what tells it from any other.

    Attributes
    ----------
    offset : float
        Seconds on the run's timeline at the recording's time 0.
    files, notes : list of str
        The absolute paths of its signals, and of the annotations that were found beside them.
    reading : dict
        The keywords of `read`.
    channels : list of str
        Those of the run, which a saved map may have chosen.
    digest, glimpse : str
        Of every sample, and of a few.
    stamps : list
        Each file's size and time of change.
    """

    offset: float = 0.0
    files: list[str]
    notes: list[str]
    reading: dict[str, Any]
    channels: list[str]
    digest: str
    glimpse: str
    stamps: list[list[int]]

    @classmethod
    def of(cls, recording: Recording) -> "Location | None":
        """None if the recording is anonymized, or is not all in files."""
        if recording.anonymized or not files_of(recording)[0]:
            return None
        known: dict[str, Any] = {"digest": sample_digest(recording), "glimpse": glimpse(recording)}
        return cls(channels=recording.channels, **known | _whereabouts(recording))

    def moved(self, recording: Recording) -> "Location":
        """This location, for the same samples where `recording` has them."""
        known = files_of(recording)[0] and not recording.anonymized
        return replace(self, **_whereabouts(recording)) if known else self

    def shifted(self, seconds: float) -> "Location":
        """The same recording, so much later on a longer timeline."""
        return replace(self, offset=self.offset + seconds)


def _whereabouts(recording: Recording) -> dict[str, Any]:
    (files, notes), options = files_of(recording), recording._options
    reading = {name: getattr(options, name) for name in OPTIONS}
    reading["events"] = [str(path.absolute()) for path in options.event_files]
    if options.electrodes:
        reading["electrodes"] = str(Path(options.electrodes).expanduser().absolute())
    return {
        "files": list(map(str, files)),
        "notes": list(map(str, notes)),
        "reading": {name: value for name, value in reading.items() if value},
        "stamps": stamps_of(recording),
    }


def remembered(folder: Folder) -> list[Location]:
    """The recordings of the run in `folder`; none if it does not say, or cannot be asked."""
    with suppress(OSError, TypeError, KeyError):
        return [Location(**one) for one in (folder.find_json(LOCATIONS) or {})["recordings"]]
    return []


def remember(folder: Folder, locations: Sequence[Location]) -> None:
    """Keep `locations` in `folder`, for its owner alone. Storage behind a URL gets none."""
    if not folder.local:
        return
    if not locations:
        folder.remove(LOCATIONS)
        return
    content = {"recordings": [asdict(one) for one in locations]}
    folder.write(LOCATIONS, json.dumps(content, indent=1, default=float).encode())
    # Some file systems have no modes.
    with suppress(OSError):
        Path(folder.url(LOCATIONS)).chmod(0o600)
