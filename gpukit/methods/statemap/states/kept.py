"""The group map.zarr/states: the model of a map's states, and their names.

It lies outside the map's own checksums and digest. So a map can be given states, other states or
other names, and stay the same map.
"""

import time
from dataclasses import dataclass
from functools import cached_property

from gpukit.methods.statemap.maps import MAP, read_array
from gpukit.methods.statemap.states.cells import load_scale, scale_arrays
from gpukit.methods.statemap.states.names import Naming
from gpukit.states import StateModel, TableScale
from gpukit.states.coarse import Rows
from gpukit.states.model import DIMENSIONS
from gpukit.store.arrays import array_files, attributes, damaged, group_file
from gpukit.store.folder import Folder
from gpukit.store.records import Record, checksum, digest, first_damaged
from gpukit.store.versions import require_version

GROUP = "states"
FORMAT_VERSION = 1
_MOST_UNDONE = 100


@dataclass(frozen=True)
class KeptStates:
    """The group `store`.

    Its `attrs` hold `asked`, the `states` and `timescale` that were set; and digests of the
    `inputs` that the states were found in and of the `marks` that were reserved or withheld.
    """

    store: Folder
    attrs: Record

    @classmethod
    def open(cls, map_store: Folder) -> "KeptStates | None":
        """None for a map that has no states."""
        if not (attrs := attributes(map_store, GROUP)):
            return None
        require_version(map_store / GROUP, attrs, FORMAT_VERSION)
        return cls(map_store / GROUP, attrs)

    @classmethod
    def of_run(cls, folder: Folder) -> "KeptStates | None":
        return cls.open(folder / MAP)

    @classmethod
    def write(
        cls,
        map_store: Folder,
        model: StateModel,
        reference: Rows,
        scale: TableScale | None,
        origin: Record,
        naming: Naming,
    ) -> "KeptStates":
        store, checksums = map_store / GROUP, {}
        arrays = {name: (DIMENSIONS[name], values) for name, values in model.arrays().items()}
        arrays |= {"reference": (("channel", "band"), reference), **scale_arrays(scale)}
        for name, content in array_files("", **arrays):
            store.write(name, content)
            checksums[name] = checksum(content)
        attrs = {"format_version": FORMAT_VERSION, **origin, "checksums": checksums}
        return cls(store, attrs | {"digest": digest(checksums)})._saved([_plain(naming)])

    def _saved(self, namings: list[Record], **more: float) -> "KeptStates":
        attrs = self.attrs | more | {"namings": namings[-_MOST_UNDONE:]}
        self.store.write(*group_file("", attrs))
        return KeptStates(self.store, attrs)

    @property
    def digest(self) -> str:
        """Of the model, whatever its states are called."""
        return self.attrs["digest"]

    @property
    def naming(self) -> Naming:
        return Naming.of(**self.attrs["namings"][-1])

    @property
    def named_at(self) -> float:
        """When the names were last changed, in seconds of Unix time; 0 if they never were."""
        return self.attrs.get("named_at", 0.0)

    def named(self, naming: Naming) -> "KeptStates":
        """Store `naming`, and keep the earlier ones."""
        if naming == self.naming:
            return self
        return self._saved([*self.attrs["namings"], _plain(naming)], named_at=time.time())

    def undone(self) -> "KeptStates | None":
        """Go back to the naming before this one, if there was one."""
        earlier = self.attrs["namings"][:-1]
        return self._saved(earlier, named_at=time.time()) if earlier else None

    @cached_property
    def model(self) -> StateModel:
        return StateModel.from_arrays({name: read_array(self.store, name) for name in DIMENSIONS})

    @property
    def reference(self) -> Rows:
        """The contacts' usual levels in the recording that the states were found in."""
        return read_array(self.store, "reference")

    @property
    def scale(self) -> TableScale | None:
        return load_scale(self.store)

    def damage(self) -> str | None:
        return first_damaged(self.store, self.attrs["checksums"])

    def verify(self) -> None:
        if name := self.damage():
            raise damaged(self.store, name)

    def copy(self, map_store: Folder) -> "KeptStates":
        """The same states, with their names, in another copy of the map."""
        store = map_store / GROUP
        for name in self.attrs["checksums"]:
            store.write(name, self.store.read(name))
        return KeptStates(store, self.attrs)._saved(self.attrs["namings"])


def _plain(naming: Naming) -> Record:
    return {"names": list(naming.names), "dropped": list(naming.dropped)}
