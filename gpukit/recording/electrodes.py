"""Tables of where the contacts lie."""

import math
import re
from pathlib import Path

from gpukit.errors import InputError
from gpukit.recording.model import Electrode
from gpukit.recording.names import tidy
from gpukit.recording.tables import TextTable, number, read_table, readings_of

_COLUMNS = {
    "name": "name (ch|chan|channel|contact|electrode)(name|label) channels? contacts? "
    "electrodes? labels? ch chan",
    "anatomy": "anatomy anatom.* anat.* (brain)?(region|area|location|structure).* roi "
    "(atlas|aparc|desikan|destrieux|freesurfer).* gyrus lobe tissue",
    **{axis: f"{axis} (mni|tal|coord|pos|loc)?{axis}(mm|m|mni|coord|pos)?" for axis in "xyz"},
    "label": "labels?",
}


def read_electrodes(path: Path) -> dict[str, Electrode]:
    """Contacts by name, from a table with columns for x, y and z, for anatomy, or for both."""
    table = read_table(path, _COLUMNS, "name") or _headless(path)
    # Beside a column of names, "label" is an atlas's label.
    labelled = table.headings.get("label") not in (None, table.headings["name"])
    if not (labelled or "anatomy" in table.headings or {"x", "y"} <= set(table.headings)):
        raise InputError(
            f"{path.name} needs columns 'x', 'y' and 'z', or a column 'anatomy', beside 'name'."
        )
    electrodes = {}
    for (_, row), x, y, z in zip(table.rows, *map(table.numbers, "xyz"), strict=True):
        position = None if math.isnan(x + y) else (x, y, 0.0 if math.isnan(z) else z)
        anatomy = tidy(row.get("anatomy") or (row["label"] if labelled else ""))
        if row["name"] and (position or anatomy):
            electrodes[tidy(row["name"])] = Electrode(position, anatomy or None)
    return electrodes


def _headless(path: Path) -> TextTable:
    """Rows of a name, x, y, z and perhaps the anatomy; or of a name and the anatomy."""
    rows, separator = next(readings_of(path))
    first = rows[0][1] if rows else []
    kinds = "".join("w" if number(cell) is None else "n" for cell in first)
    if not (re.fullmatch("[wn]nnnw?|ww", kinds) and any(map(str.isdigit, first[0]))):
        raise InputError(
            f"{path.name} has no column called 'name'. An electrode table needs that, and 'x', "
            "'y' and 'z', or 'anatomy'."
        )
    roles = ["name", "anatomy"] if kinds == "ww" else ["name", "x", "y", "z", "anatomy"]
    cells = [(line, dict(zip(roles, row, strict=False))) for line, row in rows]
    return TextTable(path.name, separator, {role: role for role in roles}, cells)
