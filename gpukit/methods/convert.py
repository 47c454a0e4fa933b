"""A signal as a zarr store that xarray opens, and that `gpukit.read` takes back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpukit.backends.threads import cores
from gpukit.engine.budget import Needs
from gpukit.engine.common import Resources
from gpukit.engine.driver import execute
from gpukit.engine.inputs import with_retries
from gpukit.engine.stages import Job
from gpukit.engine.stores import StoreWork
from gpukit.engine.workers import check_wanted
from gpukit.recording import Recording
from gpukit.recording.formats.zarr_store import FORMAT, FORMAT_VERSION
from gpukit.recording.names import listing
from gpukit.recording.outputs import ORIGIN, origin_of
from gpukit.store.arrays import Variable
from gpukit.store.folder import Folder, Where
from gpukit.store.records import Files, Record, digest

#: Microvolts (channels, n), and each sample's state (n,) or None.
Block = tuple[NDArray[np.float32], NDArray[np.uint8] | None]
_CHUNK_VALUES = 2**20
_CHUNKS_A_TASK = 16
_MISSING = -32768
_LESS = "fewer channels, or a shorter time"
# More would only wait on the disk.
_MOST_WORKERS = 4


@dataclass(frozen=True)
class Signal:
    """What is to be stored.

    Attributes
    ----------
    blocks : callable
        ``blocks(start, stop)`` yields those samples in consecutive blocks of any length.
    key : callable
        Gives a digest of the samples.
    attrs : dict
        The store's attributes, where they are not those of one segment without events.
    step : float, optional
        Store int16 in steps of this many microvolts, clipping at ±32,767 steps. Default: float32.
    block_samples : int
        The length of a block, where they cannot be had shorter.
    """

    channels: Sequence[str]
    sfreq: float
    n_samples: int
    blocks: Callable[[int, int], Iterator[Block]]
    key: Callable[[], str]
    attrs: Record = field(default_factory=dict)
    step: float | None = None
    has_states: bool = False
    block_samples: int = 0


def write_signal(signal: Signal, out: Where, command: str = "convert") -> None:
    """Write ``signal(channel, sample)``, and ``state(sample)`` if there are states, or go on."""
    resources = Resources(workers=min(cores(), _MOST_WORKERS))
    execute(_SignalWork(signal, Folder(out), command), resources)


def write_recording(recording: Recording, out: Where) -> None:
    """Write a recording as one store, with all that a run needs of it."""
    name, start_time = listing(recording.sources, 2), recording.start_time
    length = max(2 * _CHUNK_VALUES // len(recording.channels), 1)

    def blocks(start: int, stop: int) -> Iterator[Block]:
        for at in range(start, stop, length):
            yield with_retries(partial(recording.read, at, min(at + length, stop)), name), None

    attrs = {
        "sources": list(recording.sources),
        "reference": recording.reference,
        "excluded": recording.excluded,
        "warnings": list(recording.warnings),
        "segments": [{"start": s.start, "duration": s.duration} for s in recording.segments],
        "events": [asdict(event) for event in recording.events],
        "electrodes": {name: asdict(place) for name, place in recording.electrodes.items()},
        "start_time": start_time and start_time.isoformat(),
        ORIGIN: origin_of(recording),
    }
    shape = recording.channels, recording.sfreq, recording.n_samples
    write_signal(Signal(*shape, blocks, partial(with_retries, recording.digest, name), attrs), out)


@dataclass(eq=False)
class _SignalJob(Job):
    signal: Signal
    samples: Variable
    #: A task fills one chunk of it. It is stored only if the signal has states.
    states: Variable


class _SignalWork(StoreWork[_SignalJob]):
    format, format_version, mark = FORMAT, FORMAT_VERSION, "complete"
    stores, stage, unit = ("signal", "state", "channel"), "writing", "samples"
    replaces_unfinished, uses_backend = True, False

    def __init__(self, signal: Signal, folder: Folder, command: str) -> None:
        width, n, step = len(signal.channels), signal.n_samples, signal.step
        chunk = max(min(_CHUNK_VALUES // width, n), 1)
        # A task may have to make two blocks that it hardly uses.
        span = chunk * max(_CHUNKS_A_TASK, 8 * signal.block_samples // chunk)
        packing = {} if step is None else {"scale_factor": step, "missing_value": _MISSING}
        samples = Variable(
            "signal",
            ("channel", "sample"),
            (width, n),
            "float32" if step is None else "int16",
            chunk,
            np.nan if step is None else _MISSING,
            # Brain signals barely compress, and unpacking would cost more than all other reading.
            compressed=False,
            axis=1,
            attrs={"units": "uV", **packing},
        )
        states = Variable("state", ("sample",), (n,), "uint8", min(span, n), 0)
        self.job = _SignalJob(folder, "cpu", None, signal, samples, states)
        self.command, self.channels, self.task = command, signal.channels, _write
        self.variables = [samples, states] if signal.has_states else [samples]
        self.sizes = [min(span, n - start) for start in range(0, n, span)]
        disk = width * n * np.dtype(samples.dtype).itemsize
        each = 24 * max(2 * _CHUNK_VALUES, width * signal.block_samples)
        self.needs = Needs(0, each, disk, disk, _LESS)

    def attrs(self) -> Record:
        signal = self.job.signal
        whole = [{"start": 0.0, "duration": signal.n_samples / signal.sfreq}]
        plain: Record = {"segments": whole, "events": [], "electrodes": {}, "start_time": None}
        return plain | signal.attrs | {"sfreq": float(signal.sfreq)}

    def identity(self) -> str:
        attrs = self.attrs()
        stated = [attrs.get(name) for name in ("events", "electrodes", "start_time", "reference")]
        return digest(self.job.signal.key(), stated, self.job.signal.step)

    def opening(self) -> Record:
        attrs = self.attrs()
        inputs = {"sources": attrs.get("sources", []), "digest": self.job.signal.key()}
        return {"inputs": inputs, "settings": {}, "warnings": attrs.get("warnings", [])}


def _write(job: _SignalJob, index: int, key: str) -> Record:
    return job.commit(f"{_SignalWork.stage}/{index}", key, _files(job, index))


def _files(job: _SignalJob, index: int) -> Files:
    signal, rows, start = job.signal, job.samples.rows, index * job.states.rows
    stop = min(start + job.states.rows, signal.n_samples)
    held, number, states = np.empty((len(signal.channels), 0), np.float32), start // rows, []
    for values, labels in signal.blocks(start, stop):
        check_wanted()
        if labels is not None:
            states.append(labels)
        if signal.step is not None:
            values = np.nan_to_num(np.rint(values / signal.step).clip(-32767, 32767), nan=_MISSING)
        held = np.concatenate([held, values], axis=1) if held.size else values
        while held.shape[1] >= min(rows, stop - number * rows) > 0:
            yield job.samples.chunk(number, held[:, :rows])
            held, number = held[:, rows:], number + 1
    if number * rows < stop:
        raise ValueError(f"Expected {signal.n_samples} samples for {job.folder}; got fewer.")
    if states:
        yield job.states.chunk(index, np.concatenate(states))
