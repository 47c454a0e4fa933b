"""What a run needs of memory and disk, and how many workers fit in what there is."""

import ctypes
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from gpukit.backends.threads import cores
from gpukit.errors import InputError
from gpukit.methods.statemap.kept_signal import expected_bytes
from gpukit.methods.statemap.results import Chunks
from gpukit.methods.statemap.settings import Resources
from gpukit.methods.statemap.sources import Source
from gpukit.progress import say, size, warn
from gpukit.store.folder import Folder

# Python with its libraries and compiled kernels.
_BASE_BYTES = 350e6
#: What drawing the report brings any run to, however small its input.
REPORT_BYTES = 650_000_000
# The training set, and the search's copies of it while they are made.
_TRAINING_COPIES = 2.8
# The neighbour graph, and t-SNE's copies of the affinities.
_BYTES_A_TRAINING_FRAME = 12e3
_CANDIDATES = 3000
_STORED_BYTES_A_FRAME = 17
# The summary, the report and its figures.
_FIXED_DISK_BYTES = 10e6


@dataclass(frozen=True)
class Needs:
    """In bytes: memory that all workers share, memory for each, and disk at the end and at most."""

    shared: int
    each: int
    disk: int
    peak_disk: int

    @classmethod
    def of(cls, source: Source, chunks: Chunks, train_size: int, *, fitted: bool) -> "Needs":
        frame = 4 * source.space.n_features
        training = train_size * 4 * source.width
        fitting = fitted * (training + _BYTES_A_TRAINING_FRAME * train_size)
        shared = max(_TRAINING_COPIES * training, fitting)
        sample = chunks.sample[1]
        each = source.span_bytes + frame * (3 * sample.rows + _CANDIDATES) + 100 * chunks.frames
        results = _STORED_BYTES_A_FRAME * chunks.n_frames + frame * sample.rows * sample.n_chunks
        disk = int(training + results + expected_bytes(source) + _FIXED_DISK_BYTES)
        # Until the training set is pooled, the blocks' draws lie beside it.
        return cls(int(shared), each, disk, max(disk, 2 * training * fitted))

    def memory(self, threads: int) -> int:
        return int(_BASE_BYTES + self.shared + threads * self.each)


def memory_allowed(
    root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")
) -> int:
    """Bytes that the machine has free, or that this process's cgroup and its parents allow."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    groups = [Path()]
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in own.read_text().splitlines()):
            if controllers in ("", "memory"):
                groups += [Path(path.lstrip("/")), *Path(path.lstrip("/")).parents]
    for group in groups:
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            # Version 2 writes "max" for no limit.
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def threads_within(resources: Resources, shared: int, each: int) -> int:
    """The workers asked for, or fewer if they would not fit in memory."""
    wanted = resources.workers or cores()
    allowed = resources.memory or memory_allowed()
    fitting = int((allowed - _BASE_BYTES - shared) // each)
    if fitting < 1:
        message = (
            f"This run needs about {size(_BASE_BYTES + shared + each)} of memory with one worker, "
            f"and {'--memory is' if resources.memory else 'there is'} {size(allowed)}. "
            "Allow more, or use a smaller --train-size, fewer channels or fewer bands."
        )
        if resources.memory:
            raise InputError(message)
        warn(message)
    elif fitting < wanted:
        say(f"Using {fitting} of {wanted} workers, to stay within {size(allowed)} of memory.")
    return max(min(wanted, fitting), 1)


def release_memory() -> None:
    """Hand freed memory back. glibc keeps each thread's, where the next stage cannot use it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def require_room(folder: Folder, needed: int) -> None:
    """Raise InputError if the disk of `folder` has fewer than `needed` bytes free."""
    free = folder.free_bytes()
    if free is not None and free < needed:
        raise InputError(
            f"{folder} needs about {size(needed)} of disk space, and only {size(free)} is free. "
            "Make room, choose another --out, or lower --rate."
        )
