"""The store map.zarr: all that defines a frame, the training frames, their places, the regions."""

import os
from dataclasses import asdict, dataclass
from typing import NotRequired, TypedDict, cast

from numpy.typing import NDArray

from gpukit.errors import InputError
from gpukit.methods.statemap.settings import Settings
from gpukit.methods.statemap.sources import Space
from gpukit.regions import Grid, Watershed
from gpukit.store.arrays import Variable, array_files, attributes, damaged
from gpukit.store.folder import Folder
from gpukit.store.records import Files, Record, first_damaged
from gpukit.store.versions import require_version

MAP = "map.zarr"
FORMAT = "gpukit-map"
FORMAT_VERSION = 1


class Used(TypedDict):
    """The settings as they came out."""

    train_size: int
    perplexity: float
    regions: int
    sigma: float


class MapAttributes(TypedDict):
    """The root of map.zarr. `layout` digests the training set and its places, and `digest` all."""

    format: str
    format_version: int
    settings: Record
    space: Record
    used: Used
    grid: Record
    novelty_threshold: float
    layout: str
    checksums: dict[str, str]
    digest: NotRequired[str]


@dataclass(frozen=True)
class StoredMap:
    """A finished map. `store` is the zarr group itself, and `attrs` are its attributes."""

    store: Folder
    attrs: MapAttributes

    @classmethod
    def open(cls, where: "str | os.PathLike[str] | Folder") -> "StoredMap":
        """The map in a run's folder, or the store itself. Its arrays are not checked yet."""
        folder = Folder(where)
        for store in (folder / MAP, folder):
            attrs = attributes(store, "")
            if attrs.get("format") == FORMAT:
                require_version(store, attrs, FORMAT_VERSION)
                return cls(store, cast(MapAttributes, attrs))
        if folder.exists("run.json") or folder.exists(MAP) or folder.exists("training"):
            raise InputError(
                f"The map in {folder} is unfinished or damaged. "
                "Run the command that made it again, and it will go on from where it stopped."
            )
        cause = "holds no map" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. A map is the folder of an earlier `gpukit run`.")

    @property
    def settings(self) -> Settings:
        return Settings.of(self.attrs["settings"])

    @property
    def space(self) -> Space:
        return Space(**self.attrs["space"])

    def verify(self) -> None:
        """Raise InputError if any array differs from what was written."""
        if name := first_damaged(self.store, self.attrs["checksums"]):
            raise damaged(self.store, name)

    def array(self, name: str) -> NDArray:
        return read_array(self.store, name)

    def watershed(self) -> Watershed:
        grid = Grid(**self.attrs["grid"])
        images = (self.array(name) for name in ("density", "labels", "peaks"))
        return Watershed(grid, self.attrs["used"]["sigma"], *images)

    def files(self, prefix: str) -> Files:
        """A copy of the store under `prefix`. The root, which marks it finished, comes last."""
        for name in (*self.attrs["checksums"], "zarr.json"):
            yield f"{prefix}{name}", self.store.read(name)


def read_array(store: Folder, name: str) -> NDArray:
    try:
        variable = Variable.stored(store, name)
    except (FileNotFoundError, KeyError, ValueError):
        raise damaged(store, f"{name}/zarr.json") from None
    return variable.read_all(store)


def load_watershed(folder: "str | os.PathLike[str] | Folder") -> Watershed:
    """The regions of the map in a run's folder."""
    return StoredMap.open(folder).watershed()


def watershed_files(watershed: Watershed) -> tuple[Files, Record]:
    """The arrays of `watershed` in a run's folder, and the plain facts that complete it."""
    files = array_files(
        MAP,
        density=(("x", "y"), watershed.density),
        labels=(("x", "y"), watershed.labels),
        peaks=(("region", "axis"), watershed.peaks),
    )
    facts = {"sigma": watershed.sigma, "n_regions": watershed.n_regions}
    return files, {"grid": asdict(watershed.grid), **facts}
