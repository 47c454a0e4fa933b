"""Zarr arrays as named files, so that each can be written whole, checksummed and recorded.

zarr writes the metadata. A chunk is coded here by the codecs that the metadata names, in the
calling thread: zarr's own path goes through one event loop, which all workers would share.
"""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.store.folder import Folder, Record
from gpukit.store.records import in_threads

_CHUNK_BYTES = 8 << 20
# Beside so large an array, the chunks that the threads hold are little.
_IN_THREADS_FROM = 16 * _CHUNK_BYTES
# The CRC-32C of any bytes with their own at the end.
_CRC_RESIDUE = 0x48674BC7


@dataclass(frozen=True)
class Variable:
    """The array at `path` in a folder, cut into chunks of `rows` along `axis`.

    What was never written reads as `fill`.
    """

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    rows: int
    fill: float = np.nan
    compressed: bool = True
    meaning: str = ""
    axis: int = 0
    attrs: Record = field(default_factory=dict, compare=False)

    @classmethod
    def holding(cls, path: str, dims: tuple[str, ...], values: NDArray) -> "Variable":
        """A variable for all of `values`, which is written in one go."""
        rows = int(np.clip(_CHUNK_BYTES // max(values[:1].nbytes, 1), 1, max(len(values), 1)))
        fill = np.nan if values.dtype.kind == "f" else 0
        return cls(
            path, dims, values.shape, values.dtype.name, rows, fill, values.dtype.kind != "f"
        )

    @classmethod
    def stored(cls, folder: Folder, path: str) -> "Variable":
        found = folder.read_json(f"{path}/zarr.json")
        return cls(
            path,
            tuple(found["dimension_names"]),
            tuple(found["shape"]),
            found["data_type"],
            found["chunk_grid"]["configuration"]["chunk_shape"][0],
            float(found["fill_value"]),
            any(codec["name"] == "blosc" for codec in found["codecs"]),
        )

    @property
    def n_chunks(self) -> int:
        return -(-self.shape[self.axis] // self.rows) if all(self.shape) else 0

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return tuple(self.rows if at == self.axis else n for at, n in enumerate(self.shape))

    def _part(self, start: int, stop: int) -> tuple[slice, ...]:
        return (*[slice(None)] * self.axis, slice(start, stop))

    def metadata(self) -> tuple[str, bytes]:
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec

        files: dict[str, Any] = {}
        blosc = [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")] if self.compressed else []
        zarr.create_array(
            zarr.storage.MemoryStore(files),
            shape=self.shape,
            chunks=self.chunk_shape,
            dtype=self.dtype,
            fill_value=np.dtype(self.dtype).type(self.fill),
            compressors=[*blosc, Crc32cCodec()],
            dimension_names=self.dims,
            attributes=self.attrs | ({"long_name": self.meaning} if self.meaning else {}),
            zarr_format=3,
        )
        return f"{self.path}/zarr.json", files["zarr.json"].to_bytes()

    def name(self, index: int) -> str:
        """The file of chunk `index`."""
        return f"{self.path}/c{'/0' * self.axis}/{index}" + "/0" * (len(self.shape) - self.axis - 1)

    def chunk(self, index: int, values: NDArray) -> tuple[str, bytes]:
        """The file that holds `values` as chunk `index`, and its content."""
        block = np.ascontiguousarray(values, self.dtype)
        if (n := block.shape[self.axis]) < self.rows:
            block = np.full(self.chunk_shape, self.fill, self.dtype)
            block[self._part(0, n)] = values
        body = Blosc("lz4", 5, Blosc.SHUFFLE).encode(block) if self.compressed else block.tobytes()
        return self.name(index), body + _crc(body)

    def files(self, values: NDArray) -> Iterator[tuple[str, bytes]]:
        """The metadata, then every chunk of `values`."""
        yield self.metadata()
        for index in range(self.n_chunks):
            yield self.chunk(index, values[self._part(index * self.rows, (index + 1) * self.rows)])

    def read(self, folder: Folder, index: int) -> NDArray:
        """Chunk `index`, read-only. One that is lost or corrupt is an error, and never fill."""
        try:
            content = folder.read(self.name(index))
        except FileNotFoundError:
            content = b""
        if len(content) <= 4 or google_crc32c.value(content) != _CRC_RESIDUE:
            raise damaged(folder, self.name(index))
        body = memoryview(content)[:-4]
        block = np.frombuffer(Blosc().decode(body) if self.compressed else body, self.dtype)
        return block.reshape(self.chunk_shape)[
            self._part(0, self.shape[self.axis] - index * self.rows)
        ]

    def read_range(self, folder: Folder, start: int, stop: int) -> NDArray:
        """A copy of `start` to `stop` along `axis`, which must lie within the array."""
        shape = [stop - start if at == self.axis else n for at, n in enumerate(self.shape)]
        values = np.empty(shape, self.dtype)

        def copy(first: int) -> None:
            low, high = max(first, start), min(first + self.rows, stop)
            own = self.read(folder, first // self.rows)[self._part(low - first, high - first)]
            values[self._part(low - start, high - start)] = own

        firsts = range(start - start % self.rows, stop, self.rows) if values.size else ()
        if values.nbytes > _IN_THREADS_FROM:
            in_threads(copy, firsts)
        else:
            for first in firsts:
                copy(first)
        return values

    def read_all(self, folder: Folder) -> NDArray:
        return self.read_range(folder, 0, self.shape[self.axis])


def inside(group: str, name: str) -> str:
    return f"{group}/{name}" if group else name


def damaged(folder: Folder, name: str) -> InputError:
    return InputError(
        f"{folder} is damaged: {name} is missing or has changed. "
        "Run the command that made it again, which mends it."
    )


def array_files(
    group: str, **arrays: tuple[tuple[str, ...], NDArray]
) -> Iterator[tuple[str, bytes]]:
    """The files of whole arrays in `group`, each given as ``name=(dims, values)``."""
    for name, (dims, values) in arrays.items():
        yield from Variable.holding(inside(group, name), dims, values).files(values)


def name_files(dim: str, names: Sequence[str]) -> list[tuple[str, bytes]]:
    """The files of the coordinate `dim`, which holds text."""
    import zarr

    files: dict[str, Any] = {}
    shape = (len(names),)
    array = zarr.create_array(
        zarr.storage.MemoryStore(files), shape=shape, dtype=str, dimension_names=[dim]
    )
    array[:] = np.array(names, dtype=object)
    return [(f"{dim}/{name}", content.to_bytes()) for name, content in files.items()]


def group_file(path: str, attributes: Mapping[str, object] = {}) -> tuple[str, bytes]:
    content = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return inside(path, "zarr.json"), json.dumps(content, indent=1).encode()


def attributes(folder: Folder, path: str) -> Record:
    """The attributes of the group at `path`; none if there is no such group."""
    found = (folder.find_json(inside(path, "zarr.json")) or {}).get("attributes")
    return found if isinstance(found, dict) else {}


def consolidate(folder: Folder, path: str) -> None:
    """Gather the metadata of the group at `path` in its root, where xarray looks first."""
    import zarr

    with warnings.catch_warnings(), folder.reaching():
        # Neither the format's standing in zarr 3 nor a file manager's litter concerns the user.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
        zarr.consolidate_metadata(folder.location(path))


def _crc(body: bytes) -> bytes:
    return google_crc32c.value(body).to_bytes(4, "little")
