"""Any store with named dimensions as tables: one for each set of dimensions, a row a cell."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from xarray import Dataset

from gpukit.export import matlab
from gpukit.export.tables import Columns, Tables, text

_BATCH_ROWS = 1 << 18


@dataclass(frozen=True)
class Legend:
    """What a store's numbers stand for, beyond what is read off its names.

    A dimension or variable such as `channel` is spelled by the attribute `channels`, if there is
    one, and the dimension `pair` is the upper triangle of the channels.
    """

    #: Dimensions and variables that count the items of another, from 0.
    indexes: Mapping[str, str] = field(default_factory=dict)
    #: Dimensions whose first item is number 1.
    from_one: tuple[str, ...] = ()
    #: Variables that are repeated in every table that has their dimension.
    repeated: tuple[str, ...] = ("time",)


def tables_of(dataset: Dataset, legend: Legend) -> Tables:
    """The tables, named after their dimensions, and `columns`, which says what is in them."""
    bare = {dim: n for dim, n in dataset.sizes.items() if dim not in dataset.variables}
    counted = {dim: np.arange(n) + (dim in legend.from_one) for dim, n in bare.items()}
    data = dataset.assign_coords(counted)
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, array in dataset.data_vars.items():
        groups.setdefault(tuple(map(str, array.dims)), []).append(str(name))
    tables, listed = {}, []
    for dims, own in groups.items():
        repeated = [n for n in legend.repeated if n in data and set(data[n].dims) <= set(dims)]
        table, names = "by_" + "_".join(dims), list(dict.fromkeys([*dims, *repeated, *sorted(own)]))
        tables[table] = _batches(data, dims, names, legend)
        listed += [(table, name, _meaning(data, name, legend)) for name in names]
    about = np.array(listed, object).T
    return {**tables, "columns": [dict(zip(("table", "column", "meaning"), about, strict=True))]}


def _batches(
    data: Dataset, dims: tuple[str, ...], names: list[str], legend: Legend
) -> Iterator[Columns]:
    length, *others = (data.sizes[dim] for dim in dims)
    step = max(_BATCH_ROWS // max(math.prod(others), 1), 1)
    labels = {name: _labels(data, name, legend) for name in names}
    for first in range(0, max(length, 1), step):
        part, columns = data[names].isel({dims[0]: slice(first, first + step)}), {}
        for name, label in labels.items():
            cells = part[name].variable.set_dims({dim: part.sizes[dim] for dim in dims})
            columns[name] = values = cells.to_numpy().ravel()
            if label is not None:
                columns[name] = label[values]
            elif name == "pair":
                channels = text(data.attrs["channels"])
                ends = channels[np.array(np.triu_indices(len(channels), 1))[:, values]]
                columns["channel"], columns["other_channel"] = ends
        yield columns


def _labels(data: Dataset, name: str, legend: Legend) -> np.ndarray | None:
    """What each value of `name` stands for, if it is an index."""
    if other := legend.indexes.get(name):
        labels = _labels(data, other, legend)
        if other not in data.variables:
            return labels
        return data[other].to_numpy() if labels is None else labels[data[other].to_numpy()]
    return text(data.attrs[f"{name}s"]) if f"{name}s" in data.attrs else None


def _meaning(data: Dataset, name: str, legend: Legend) -> str:
    """The store's own words, unless they speak of an index that the table spells out."""
    return data[name].attrs.get("long_name", "") if _labels(data, name, legend) is None else ""


def write_mat(dataset: Dataset, folder: Path) -> None:
    """result.mat: each variable in its own shape, and the attributes that are lists of names."""
    for name, variable in dataset.variables.items():
        matlab.require_room(str(name), variable.nbytes)
    with (folder / "result.mat").open("wb") as file:
        for name, variable in dataset.variables.items():
            matlab.write_arrays(file, {str(name): variable.copy(deep=False).to_numpy()})
        for name, value in dataset.attrs.items():
            if isinstance(value, list) and value and isinstance(value[0], str):
                matlab.write_arrays(file, {name: text(value)})
