import ast
import re
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DEVICE_CLASSES = {"Accelerator", "Cpu", "Cuda", "HostArrays", "Torch"}
DEVICE_NAMES = r"(cpu|cuda|cupy|gpu|mps|torch|xpu)(:\d*)?"


def rows():
    """Each package's row in the table of docs/architecture.md."""
    table = (ROOT / "docs/architecture.md").read_text().split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


@cache
def parsed():
    """Each source file's syntax tree."""
    paths = sorted((ROOT / "gpukit").rglob("*.py"))
    return {path: ast.parse(path.read_text("utf-8")) for path in paths}


def imports():
    """The file, its package and the module, for every import in the source."""
    for path, tree in parsed().items():
        package = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, package, f"{node.module}.{name.name}") for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, package, name.name) for name in node.names)


def test_a_package_imports_only_from_those_above_it():
    row = rows()
    for path, package, module in imports():
        top, other, *_ = [*module.split("."), ""]
        if top == "gpukit" and other in row and other != package and package != "__main__":
            assert row[other] < row[package], f"{path} imports {module}"


def test_the_table_lists_every_package():
    assert {package for _, package, _ in imports()} - {"__init__", "__main__"} <= rows().keys()


def test_only_the_back_ends_know_a_device():
    for path, package, module in imports():
        assert package == "backends" or module.split(".")[0] not in ("cupy", "torch"), path


def sources():
    """Each module's name and its syntax tree."""
    for path, tree in parsed().items():
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        yield name, tree


def device_branches(tree):
    """The code that names a back end's class, or that compares something with a device's name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name | ast.Attribute):
            if ast.unparse(node).rpartition(".")[2] in DEVICE_CLASSES:
                yield ast.unparse(node)
        elif isinstance(node, ast.Compare | ast.MatchValue) or is_prefix_test(node):
            texts = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
            if any(re.fullmatch(DEVICE_NAMES, str(text)) for text in texts):
                yield ast.unparse(node)


def is_prefix_test(node):
    return isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".startswith")


def test_only_the_back_ends_branch_on_a_device():
    """`bench` measures devices, so it may tell them apart."""
    for name, tree in sources():
        if not name.startswith(("gpukit.backends", "gpukit.bench")):
            assert list(device_branches(tree)) == [], f"{name} must ask the Backend protocol"


@pytest.mark.parametrize(
    "code",
    [
        'backend.name == "cpu"',
        'name not in ("cuda", "torch")',
        'device.startswith("cuda:")',
        "isinstance(backend, accelerator.Accelerator)",
        'match name:\n case "torch": pass',
    ],
)
def test_a_device_branch_is_noticed(code):
    assert list(device_branches(ast.parse(code)))


def imported(node, modules):
    """The modules that running this code may import, also inside its functions."""
    if isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        return set()
    if isinstance(node, ast.Import):
        return {name.name for name in node.names} & modules
    if isinstance(node, ast.ImportFrom):
        inner = (f"{node.module}.{name.name}" for name in node.names)
        return {name if name in modules else node.module for name in inner} & modules
    return set().union(*(imported(child, modules) for child in ast.iter_child_nodes(node)))


def test_there_is_no_import_circle():
    trees = dict(sources())
    needs = {name: imported(tree, set(trees)) for name, tree in trees.items()}
    # A circle raises CycleError, which lists it.
    assert set(TopologicalSorter(needs).static_order()) == set(trees)


def test_an_import_inside_a_function_counts():
    tree = ast.parse("def late():\n from gpukit.signal import mains, Features")
    modules = {"gpukit.signal", "gpukit.signal.mains"}
    assert imported(tree, modules | {"gpukit.regions"}) == modules


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    assert {kind: names for kind, names in homes.items() if len(names) > 1} == {}
