"""Writing a signal as a zarr store that xarray opens, and that `read` takes back."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.recording.model import Electrode, Event, Segment
from gpukit.recording.recording import Recording
from gpukit.recording.source import Stored

FORMAT = "gpukit-signal"
FORMAT_VERSION = 1
_CHUNK_VALUES = 2**20
_MISSING = -32768

Block = Stored | tuple[Stored, Stored]


def write_signal(
    path: str | Path,
    blocks: Iterable[Block],
    *,
    channels: Sequence[str],
    sfreq: float,
    n_samples: int,
    step: float | None = None,
    segments: Sequence[Segment] = (),
    events: Sequence[Event] = (),
    electrodes: Mapping[str, Electrode] | None = None,
    start_time: datetime | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Write ``signal(channel, sample)`` block by block.

    Parameters
    ----------
    blocks : iterable
        Consecutive microvolts, shape (channels, any length), `n_samples` in all. Or pairs of
        those and a label for each sample, which become the variable ``state(sample)``.
    step : float, optional
        Store int16 in steps of this many microvolts, clipping at ±32,767 steps. Default: float32.
    attrs : mapping, optional
        Further attributes of the store.

    Raises
    ------
    InputError
        If `path` holds anything but an unfinished store of this kind.
    """
    group = _new_group(Path(path))
    chunk = max(min(_CHUNK_VALUES // len(channels), n_samples), 1)
    packing = {} if step is None else {"scale_factor": step, "missing_value": _MISSING}
    # Brain signals barely compress, and unpacking them would cost more than all other reading.
    signal = group.create_array(
        "signal",
        shape=(len(channels), n_samples),
        chunks=(len(channels), chunk),
        dtype="float32" if step is None else "int16",
        fill_value=np.nan if step is None else _MISSING,
        compressors=None,
        config={"write_empty_chunks": True},
        dimension_names=("channel", "sample"),
        attributes={"units": "uV", **packing},
    )
    names = group.create_array(
        "channel", shape=(len(channels),), dtype=str, dimension_names=("channel",)
    )
    names[:] = np.array(channels, dtype=object)
    at = 0
    for values, *labels in _regrouped(blocks, chunk):
        stop = at + values.shape[1]
        if step is not None:
            values = np.nan_to_num(np.rint(values / step).clip(-32767, 32767), nan=_MISSING)
        signal[:, at:stop] = values.astype(signal.dtype, copy=False)
        if labels:
            group.require_array(
                "state",
                shape=(n_samples,),
                chunks=(16 * chunk,),
                dtype=labels[0].dtype,
                dimension_names=("sample",),
            )[at:stop] = labels[0]
        at = stop
    if at != n_samples:
        raise ValueError(f"Expected {n_samples} samples for {path}; got {at}.")
    spans = [(s.start, s.duration) for s in segments] or [(0.0, n_samples / sfreq)]
    group.attrs.update(
        {
            **(attrs or {}),
            "sfreq": float(sfreq),
            "segments": [{"start": start, "duration": duration} for start, duration in spans],
            "events": [asdict(event) for event in events],
            "electrodes": {name: asdict(place) for name, place in (electrodes or {}).items()},
            "start_time": start_time and start_time.isoformat(),
            # A chunk that was never written reads as fill values, so only this mark counts.
            "complete": True,
        }
    )
    _consolidate(Path(path))


def write_recording(
    recording: Recording, path: str | Path, progress: Callable[[int], object] | None = None
) -> None:
    """Write a recording as one store, calling `progress` with each block's number of samples."""
    step = 4 * (_CHUNK_VALUES // len(recording.channels))

    def blocks() -> Iterator[NDArray[np.float32]]:
        for start in range(0, recording.n_samples, step):
            block = recording.read(start, min(start + step, recording.n_samples))
            yield block
            if progress:
                progress(block.shape[1])

    write_signal(
        path,
        blocks(),
        channels=recording.channels,
        sfreq=recording.sfreq,
        n_samples=recording.n_samples,
        segments=recording.segments,
        events=recording.events,
        electrodes=recording.electrodes,
        start_time=recording.start_time,
        attrs={
            "sources": list(recording.sources),
            "reference": recording.reference,
            "excluded": recording.excluded,
            "warnings": list(recording.warnings),
        },
    )


def _new_group(path: Path) -> Any:
    import zarr

    try:
        if path.exists() and (path.is_file() or any(path.iterdir())) and not _unfinished(path):
            raise InputError(f"{path} exists already. Remove it, or choose another name.")
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, "complete": False}
        return zarr.create_group(path, overwrite=True, attributes=attributes)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error


def _unfinished(path: Path) -> bool:
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return attributes["format"] == FORMAT and not attributes["complete"]
    except (OSError, ValueError, KeyError):
        return False


def _consolidate(path: Path) -> None:
    """Gather the metadata, or xarray warns on opening the store."""
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)


def _regrouped(blocks: Iterable[Block], chunk: int) -> Iterator[list[Stored]]:
    """The same samples in whole chunks, so that no chunk is written twice."""
    held: list[Stored] = []
    for block in blocks:
        parts = list(block) if isinstance(block, tuple) else [block]
        if held and held[0].shape[-1]:
            parts = [np.concatenate(pair, axis=-1) for pair in zip(held, parts, strict=True)]
        whole = parts[0].shape[-1] // chunk * chunk
        if whole:
            yield [part[..., :whole] for part in parts]
        held = [part[..., whole:].copy() for part in parts]
    if held and held[0].shape[-1]:
        yield held
