import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def rows():
    """Each package's row in the table of docs/architecture.md."""
    table = (ROOT / "docs/architecture.md").read_text().split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: row for row, cell in enumerate(cells) for name in re.findall(r"`(\w+)`", cell)}


def imports():
    """The file, its package and the module, for every import in the source."""
    for path in (ROOT / "gpukit").rglob("*.py"):
        package = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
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
