"""The text of gpukit/__init__.pyi, from which editors learn the keywords behind `**options`."""

import inspect
import re

import gpukit
from tests.surface import MODULES

HEAD = """# Written by `python -m tests.test_public_surface`, from the options' declarations.
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from xarray import Dataset

from gpukit.api.sweeps import Sweep
from gpukit.methods.statemap.planning import Plan
from gpukit.store.folder import Where
"""


def spelled(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    text = re.sub(r"\b(\w+\.)+", "", text.replace("str | os.PathLike[str] | gpukit", "gpukit"))
    return text.replace("Folder", "Where")


def definition(name, function):
    signature, lines = inspect.signature(function), [f"def {name}("]
    for one in signature.parameters.values():
        if one.kind == one.KEYWORD_ONLY and "    *," not in lines:
            lines.append("    *,")
        default = "" if one.default is one.empty else " = ..."
        lines.append(f"    {one.name}: {spelled(one.annotation)}{default},")
    return "\n".join([*lines, f") -> {spelled(signature.return_annotation)}: ..."])


def stub():
    imports, functions = [f"from gpukit import {name} as {name}" for name in MODULES], []
    for name, home in sorted(gpukit._HOMES.items()):
        if hasattr(thing := getattr(gpukit, name), "__wrapped__"):
            functions.append(definition(name, thing))
        else:
            imports.append(f"from {home} import {name} as {name}")
    return "\n".join([HEAD + "\n".join(imports), "", "__version__: str", "", *functions, ""])
