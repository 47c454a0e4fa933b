"""A bounded store of decoded arrays, for formats that cannot be read from the middle."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

_MAX_BYTES = 256 * 2**20
_arrays: OrderedDict[Hashable, NDArray[Any]] = OrderedDict()
_lock = threading.Lock()


def cached(path: Path, part: Hashable, load: Callable[[], NDArray[Any]]) -> NDArray[Any]:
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
