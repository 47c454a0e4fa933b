"""The user's own features as a source of frames: any (frames, features) array, read in slices."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpukit.backends import Array, Backend
from gpukit.backends.threads import slices
from gpukit.engine.inputs import with_retries
from gpukit.engine.options import flag
from gpukit.errors import InputError
from gpukit.methods.statemap.features import FORMAT, open_features
from gpukit.methods.statemap.maps import StoredMap
from gpukit.methods.statemap.settings import Settings
from gpukit.methods.statemap.sources import Fill, Frames, Source, Space, Span
from gpukit.recording.fingerprint import changed, stamp
from gpukit.store.arrays import attributes
from gpukit.store.folder import Folder
from gpukit.store.records import digest

_SPAN_BYTES = 32 << 20
_MOST_ROWS = 30_000
# Beyond this, a squared distance overflows float32.
_LARGEST = 1e17


class TableSource(Source):
    """The rows of `table` as consecutive frames.

    `table` is a NumPy, zarr, dask, HDF5, pandas or xarray array, whose later axes are flattened;
    the path of a ``.npy`` file or a zarr array; or the store of ``gpukit features``, which brings
    its times, segments, channels and bands.
    """

    def __init__(self, table: Any, settings: Settings, stored: StoredMap | None = None) -> None:
        self._values, self._name, facts, self._axes = _open(table)
        shape = self._values.shape
        if len(shape) < 2 or 0 in shape or np.dtype(self._values.dtype).kind not in "biuf":
            raise InputError(
                f"The features in {self._name} must be real numbers of shape (frames, features); "
                f"got {self._values.dtype} of shape {shape}."
            )
        n_features = int(np.prod(shape[1:]))
        names = facts.get("columns") or [f"feature {i + 1}" for i in range(n_features)]
        self.space = Space(**facts["space"]) if "space" in facts else Space(names, [])
        if stored:
            self.space = _agreed(self.space, bool(facts), stored, self._name)
        self.settings = _settled(settings, facts.get("settings", {}), stored, self._name)
        if n_features < 2 and settings.metric == "kl":
            raise InputError("One feature has no KL divergence: use metric='euclidean'.")
        self.width = n_features
        self.timed = self.settings.rate is not None
        self.frame_rate = self.settings.rate or 1.0
        self.bounds = np.array(facts.get("bounds", [0, shape[0]]), np.int64)
        self.longest = int(np.clip(_SPAN_BYTES // (4 * n_features), 1, _MOST_ROWS))
        self.span_bytes = 5 * 4 * n_features * min(self.longest, shape[0])
        self._sources = facts.get("sources", [self._name])
        self._digest = ""

    def _rows(self, rows: slice) -> NDArray[np.float32]:
        try:
            with np.errstate(over="ignore"):
                values = with_retries(lambda: _computed(self._values[rows], np.float32), self._name)
        except InputError:
            raise
        except (ValueError, RuntimeError) as error:
            where = f"Rows {rows.start} to {rows.stop} of {self._name}"
            raise InputError(f"{where} cannot be read: {error}") from error
        return values.reshape(len(values), -1)

    def span(self, first: int, stop: int) -> Span:
        values = self._rows(slice(first, stop))
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.float32(np.nan), values)
        return _Rows(values, first, self.space.shape, self.settings.metric == "kl")

    def axes(self, frames: Frames) -> tuple[NDArray[np.float64], NDArray[np.integer]]:
        if self._axes is None:
            return frames / self.frame_rate, np.zeros(len(frames), np.int32)
        first, stop = int(frames[0]), int(frames[-1]) + 1
        time, source = (_computed(axis[first:stop])[frames - first] for axis in self._axes)
        return time, source

    def digest(self) -> str:
        """This pass over all the values also checks them, so that a bad one is met early."""
        if not self._digest:
            content = hashlib.sha256()
            for rows in slices(int(self.bounds[-1]), self.longest):
                values = self._rows(rows)
                self._check(values, rows.start)
                content.update(values.data)
            times = self.axes(self.bounds[:1])[0], self.bounds
            self._digest = digest(content.hexdigest(), asdict(self.space), times)
        return self._digest

    def _check(self, values: NDArray[np.float32], first: int) -> None:
        kl = self.settings.metric == "kl"
        wrong = np.isfinite(values) & (values < 0 if kl else np.abs(values) > _LARGEST)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            rule = "KL divergence needs features that are not negative: use metric='euclidean'"
            raise InputError(
                f"Row {first + row}, column {column} of {self._name} is {values[row, column]:g}. "
                f"{rule if kl else 'That is too large for a distance in float32: rescale it'}."
            )

    def describe(self) -> dict[str, Any]:
        return {
            "sources": self._sources,
            "sfreq": None,
            **asdict(self.space),
            "duration_s": int(self.bounds[-1]) / self.frame_rate,
            "n_segments": len(self.bounds) - 1,
            "excluded": {},
            "absent": [],
            "warnings": [],
        }


@dataclass(frozen=True)
class _Rows:
    """Rows from `first` on. As with channels, one is invalid if over a quarter of it is NaN."""

    values: NDArray[np.float32]
    first: int
    shape: tuple[int, int]
    normalised: bool
    smoothed = None

    def _missing(self, frames: Frames) -> NDArray[np.float64]:
        return np.isnan(self.values).mean(axis=1)[frames - self.first]

    def valid(self, frames: Frames) -> NDArray[np.bool_]:
        return self._missing(frames) <= 0.25

    def masked(self, frames: Frames) -> dict[str, int]:
        share = self._missing(frames)
        invalid = int((share > 0.25).sum())
        return {"missing": invalid, "kept_filled": int((share > 0).sum()) - invalid}

    def amplitudes(self, frames: Frames, backend: Backend) -> Array:
        return backend.asarray(self.values[frames - self.first].reshape(-1, *self.shape))

    def frames(self, frames: Frames, backend: Backend, fill: Fill = None) -> Array:
        values = self.values[frames - self.first]
        if self.normalised:
            return backend.frames(backend.asarray(values), fill=fill)
        return backend.asarray(values if fill is None else np.where(np.isnan(values), fill, values))

    def release(self) -> None:
        """Rows keep nothing on a device."""


def as_table(inputs: Any, stored: StoredMap | None, has_sfreq: bool) -> Any:
    """`inputs` as features, if that is what was given in the place of a recording; else None."""
    one = inputs[0] if isinstance(inputs, list | tuple) and len(inputs) == 1 else inputs
    if isinstance(one, str | os.PathLike) and attributes(Folder(one), "").get("format") == FORMAT:
        return one
    if isinstance(one, Mapping) and "amplitude" in one:
        return one
    if stored and stored.settings.freqs is None:
        return one if isinstance(one, str | os.PathLike) else inputs
    shape = getattr(inputs, "shape", ())
    fits = (
        stored
        and not has_sfreq
        and len(shape) > 1
        and np.prod(shape[1:]) == stored.space.n_features
    )
    return inputs if fits else None


def _computed(values: Any, dtype: Any = None) -> NDArray[Any]:
    if hasattr(values, "compute"):
        # This is a worker's thread already.
        values = values.compute(scheduler="synchronous")
    return np.ascontiguousarray(values, dtype)


def _open(table: Any) -> tuple[Any, str, dict[str, Any], tuple[Any, Any] | None]:
    """The array, its name, what is known about it, and its rows' times and sources if any."""
    if isinstance(table, str | os.PathLike):
        return _open_path(Folder(table))
    if isinstance(table, Mapping) or hasattr(table, "array_keys"):
        # A store of `gpukit features`, as xarray or zarr opens it.
        where = getattr(table, "encoding", {}).get("source") or getattr(table, "store_path", None)
        if where is None or "amplitude" not in table:
            raise InputError("features= takes one array of shape (frames, features), not a group.")
        return _open_path(Folder(str(where)))
    if hasattr(table, "columns"):
        return table.to_numpy(), "the table", {"columns": list(map(str, table.columns))}, None
    if hasattr(table, "dims"):
        return table.variable, "the table", {}, None
    if hasattr(table, "shape") and hasattr(table, "dtype") and not hasattr(table, "toarray"):
        if np.isnan(table.shape).any():
            table = table.compute_chunk_sizes()
        return table, "the table", {}, None
    if isinstance(table, list | tuple):
        try:
            return np.asarray(table, np.float32), "the table", {}, None
        except (TypeError, ValueError) as error:
            raise InputError(f"The features are not an array of numbers: {error}") from error
    raise InputError(
        f"Features must be a dense array of shape (frames, features); got {type(table).__name__}."
    )


def _open_path(path: Folder) -> tuple[Any, str, dict[str, Any], tuple[Any, Any] | None]:
    import zarr

    name = path.name
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if found := open_features(path):
        group, facts = found
        return group["amplitude"], name, facts, (group["time"], group["source"])
    try:
        if name.endswith(".npy"):
            return _Mapped(str(path)), name, {}, None
        return zarr.open_array(path.location(), mode="r"), name, {}, None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{path} holds no features: it is not a .npy file, a zarr array, or a store made by "
            "`gpukit features`."
        ) from error


class _Mapped:
    """A .npy file that is mapped only while it is read, so its pages do not pile up in memory."""

    def __init__(self, path: str) -> None:
        self._path, self._stamp = path, stamp([Path(path)])
        mapped = np.load(path, mmap_mode="r")
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        values = np.array(np.load(self._path, mmap_mode="r")[rows])
        if stamp([Path(self._path)]) != self._stamp:
            raise changed(Path(self._path).name)
        return values


def _agreed(space: Space, named: bool, stored: StoredMap, name: str) -> Space:
    """The map's space, if the table's can be it. Columns are compared where both have names."""
    theirs = stored.space
    if space.n_features != theirs.n_features:
        raise InputError(
            f"The map in {stored.store} was made for {theirs.n_features} features, and {name} "
            f"has {space.n_features}."
        )
    comparable = named and theirs.channels[0] != "feature 1"
    if comparable and bool(space.freqs) == bool(theirs.freqs) and space != theirs:
        raise InputError(
            f"The map in {stored.store} was made for other columns, channels or bands than those "
            f"of {name}, or for the same in another order."
        )
    return theirs


def _settled(asked: Settings, own: dict[str, Any], stored: StoredMap | None, name: str) -> Settings:
    """`asked`, with the settings that the table was made with."""
    for setting in ("rate", "freqs", "line_freq"):
        value = asked.given().get(setting)
        free = stored is not None if setting not in own else stored and setting == "rate"
        if value not in (None, own.get(setting)) and not free and (own or setting != "rate"):
            raise InputError(f"{flag(setting)} cannot be changed: {name} holds finished features.")
    return Settings.of(own, asked.given())
