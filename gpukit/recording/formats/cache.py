"""A bounded store of decoded arrays, for formats that cannot be read from the middle."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from gpukit.recording.formats.arrays import Shape
from gpukit.recording.source import Stored

_MAX_BYTES = 256 * 2**20
_arrays: OrderedDict[Hashable, Stored] = OrderedDict()
_lock = threading.Lock()


def cached(path: Path, part: Hashable, load: Callable[[], Stored]) -> Stored:
    """A part of a file, decoded at most once while it is in use. The last two always stay."""
    status = path.stat()
    key = (path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, part)
    with _lock:
        if key not in _arrays:
            _arrays[key] = load()
            while len(_arrays) > 2 and sum(a.nbytes for a in _arrays.values()) > _MAX_BYTES:
                _arrays.popitem(last=False)
        _arrays.move_to_end(key)
        return _arrays[key]


@dataclass(frozen=True)
class DecodedWhole:
    """A matrix that ``load(path, part)`` can only give whole."""

    path: Path
    part: Hashable
    load: Callable[..., Stored]
    shape: Shape

    def read(self, picks: Sequence[int], start: int, stop: int) -> Stored:
        array = cached(self.path, self.part, lambda: self.load(self.path, self.part))
        return self.shape.take(array, picks, start, stop)
