"""Finding a run's recordings again, and making sure that they are the ones it was made from."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gpukit.engine.locations import Location, remember, remembered
from gpukit.errors import InputError
from gpukit.progress import stage, warn
from gpukit.recording import Recording, read
from gpukit.recording.discover import open_inputs
from gpukit.recording.identity import glimpse, sample_digest, stamps_of
from gpukit.recording.names import listing
from gpukit.recording.options import ReadOptions
from gpukit.recording.privacy import is_anonymized
from gpukit.recording.reading import keeping_sensors
from gpukit.store.folder import Folder, Record
from gpukit.store.journal import RUN

_CHECKING = "Checking that the recording is the run's"


@dataclass(frozen=True)
class Found:
    """A recording whose time 0 is `offset` seconds on the run's timeline, and its files' stamps."""

    offset: float
    recording: Recording
    stamps: list[list[int]]


def find_recordings(folder: Folder, given: object, reading: Record) -> list[Found]:
    """The recordings of the run in `folder`: `given`, or else where the run remembers them.

    Files whose size and time of change are as remembered get a glance, and others are read whole.
    Where the given ones are is then remembered. Other content is an InputError.
    """
    locations = remembered(folder)
    if not locations:
        if given is None:
            raise InputError(f"The run in {folder} does not say where its recording is.")
        return _unremembered(folder, given, reading)
    found, anew, failures = [], list(locations), []
    for n, inputs in enumerate(_shared_out(locations, given, reading)):
        try:
            found.append(_checked(folder, locations[n], inputs, reading))
            anew[n] = locations[n].moved(found[-1].recording)
        except InputError as error:
            failures.append(error)
    # One recording of a timeline that is gone must not hide the others.
    if failures and (given is not None or not found):
        raise failures[0]
    for failure in failures:
        warn(f"{failure} That part has no traces until --recording names its files.")
    if [(one.files, one.stamps) for one in anew] != [(one.files, one.stamps) for one in locations]:
        with suppress(OSError):
            remember(folder, anew)
    return found


def _shared_out(locations: Sequence[Location], given: object, reading: Record) -> list[object]:
    """The inputs of each recording. Among several, a given file is known by its name."""
    if given is None:
        return [[*one.files, *filter(_exists, one.notes)] for one in locations]
    if len(locations) == 1:
        return [given]
    opened = open_inputs(given, ReadOptions(**locations[0].reading | reading).hints)
    offered = [source.path for source in opened.sources if source.path]
    offered += [path for group in opened.channel_files.values() for path in group]

    def now(old: Path) -> Path:
        """The given file whose path ends most like `old`, as night2/part1.edf."""
        for depth in range(len(old.parts), 0, -1):
            if alike := [path for path in offered if path.parts[-depth:] == old.parts[-depth:]]:
                return alike[0]
        return old

    return [[now(Path(file)) for file in one.files] for one in locations]


def _exists(path: str) -> bool:
    return Path(path).exists()


def _checked(folder: Folder, location: Location, inputs: object, reading: Record) -> Found:
    known = dict(location.reading)
    known["events"] = list(filter(_exists, known.get("events", ()))) or None
    if "electrodes" in known and not _exists(known["electrodes"]):
        del known["electrodes"]
    recording = _with_channels(folder, read(inputs, **known | reading), location.channels)
    stamps = stamps_of(recording)
    if glimpse(recording) != location.glimpse:
        raise _another(folder, recording)
    if stamps != location.stamps:
        with stage(_CHECKING, only_if_slow=True):
            if sample_digest(recording) != location.digest:
                raise _another(folder, recording)
    return Found(location.offset, recording, stamps)


def _unremembered(folder: Folder, given: object, reading: Record) -> list[Found]:
    """Only a digest of all the samples is known. In a timeline, each input is one run's."""
    run = folder.read_json(RUN)
    inputs, joined = run["inputs"], run.get("joined")
    if not inputs.get("sfreq"):
        raise InputError(f"The run in {folder} was made from features, and has no recording.")
    offsets = dict(joined["runs"]) if joined else {inputs["digest"]: 0.0}
    hidden = is_anonymized([name.rpartition("/")[2] for name in inputs["sources"]])
    implied = {"anonymize": hidden or None, "reference": inputs.get("reference")}
    found = []
    for one in given if len(offsets) > 1 and isinstance(given, list | tuple) else [given]:
        recording = read(one, **({} if isinstance(one, Recording) else implied) | reading)
        recording = _with_channels(folder, recording, inputs["channels"])
        stamps = stamps_of(recording)
        with stage(_CHECKING, only_if_slow=True):
            if recording.digest() not in offsets:
                raise _another(folder, recording)
        found.append(Found(offsets[recording.digest()], recording, stamps))
    located = [at.shifted(one.offset) for one in found if (at := Location.of(one.recording))]
    if len(located) == len(offsets) and not hidden:
        with suppress(OSError):
            remember(folder, located)
    return found


def _with_channels(folder: Folder, recording: Recording, channels: list[str]) -> Recording:
    recording = keeping_sensors(recording, channels)
    try:
        return recording if recording.channels == channels else recording.aligned_to(channels)
    except InputError:
        raise _another(folder, recording) from None


def _another(folder: Folder, recording: Recording) -> InputError:
    return InputError(
        f"{listing(recording.sources, 3)} is not what the run in {folder} was made from: the "
        "samples, channels or times differ. Give all of that run's files, with its reading flags."
    )
