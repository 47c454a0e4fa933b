"""What is public: found in the code, for the tests that pin it and that run its examples."""

import ast
import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import gpukit

MODULES = ("plots", "stages", "networks", "decoding")
# Shared between our packages, and in no doc.
INTERNAL = {"absent", "aligned_to", "checked", "digest", "excluded_as", "parts", "source_of"}
# What the manual or a notebook imports from further down.
DEEPER = {
    "simulate": "Planted",
    "plots.decoding": "agreement by_count membership raster",
    "plots.layouts": "Sites.of",
    "plots.networks": "channel_time correlations entropy pair_tests recovery site_maps site_marks "
    "spectrograms",
    "plots.task_states": "matches occupancy stability trial_states",
}
# Classes that users are handed and never import. Their attributes are public, and these methods.
RETURNED = {
    "Chance": "p_value",
    "LiveMap": "finish push",
    "Sweep": "plot table",
    "Viewer": "close",
    "Watershed": "region_of",
    **dict.fromkeys(("Electrode", "Event", "Segment", "Placements", "Plan"), ""),
    **dict.fromkeys(("Memory", "SpeedMixture", "Decoded", "Movement", "Steering"), ""),
    **dict.fromkeys(("Causality", "Change", "Communities", "Comparison", "Recovery"), ""),
    **dict.fromkeys(("HiddenStates", "Matching", "TaskStates"), ""),
    **dict.fromkeys(("Fit", "GroupGains", "Mantel"), ""),
}
# The other classes are made by a function.
CONSTRUCTED = {"ControlRule", "Kalman", "OnlineNetwork", "Planted", "RunningMap", "StateMap"}
CONSTRUCTED |= {"OnlineDecoder"}


def things():
    """The name and value of everything public. An attribute of an instance has the value None."""
    names = [f"gpukit.{name}" for name in {*dir(gpukit)} - {*MODULES, "__version__"}]
    for module in (getattr(gpukit, name) for name in MODULES):
        names += [f"{module.__name__}.{name}" for name in module.__all__]
    names += [f"gpukit.{home}.{name}" for home, some in DEEPER.items() for name in some.split()]
    for name in sorted(names):
        home, _, last = name.rpartition(".")
        yield name, (thing := getattr(resolve_name(home), last))
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            yield from ((f"{name}.{member}", value) for member, value in members(thing))
    for kind in classes_named(RETURNED):
        for member, value in members(kind):
            if not callable(value) or member in RETURNED[kind.__name__].split():
                yield f"{kind.__name__}.{member}", value


def is_called(thing):
    return thing.__name__ in CONSTRUCTED if inspect.isclass(thing) else callable(thing)


def arguments(function):
    """Each argument that a caller may give, with its position."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        private = argument.name == "self" or argument.name.startswith("_")
        if not private and argument.kind != argument.VAR_KEYWORD:
            yield place, argument


def members(kind):
    """What the class has, what it declares, and what its methods set on `self`."""
    names = {*dir(kind), *inspect.get_annotations(kind)}
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind)))):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    for name in sorted(names - INTERNAL):
        if not name.startswith("_"):
            yield name, getattr(kind, name, None)


def classes_named(names):
    """Wherever they live: no two classes share a name."""
    root = Path(gpukit.__file__).parents[1]
    for path in sorted(root.glob("gpukit/**/*.py")):
        for name in re.findall(r"^class (\w+)", path.read_text("utf-8"), re.MULTILINE):
            if name in names:
                module = ".".join(path.relative_to(root).with_suffix("").parts)
                yield getattr(import_module(module), name)
