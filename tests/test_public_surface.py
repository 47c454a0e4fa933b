"""`python -m tests.test_public_surface` pins new names, and writes the stub for editors."""

from pathlib import Path

import typer.main

from gpukit.cli import build
from tests.stub import stub
from tests.surface import arguments, is_called, things

PINNED = Path(__file__).with_name("public_surface.txt")
STUB = Path(__file__).parents[1] / "gpukit" / "__init__.pyi"


def surface():
    """One line for each argument, so that a new one changes no other's line."""
    for name, thing in things():
        yield name
        for place, argument in arguments(thing) if is_called(thing) else ():
            positional = argument.kind <= argument.VAR_POSITIONAL
            required = argument.default is argument.empty
            yield f"{name}({argument.name})" + f" at {place}" * positional + " required" * required
    for name, command in typer.main.get_command(build()).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                yield f"$ gpukit {name} {flag}" + " required" * option.required


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), set(surface())
    assert sorted(pinned - found) == [], "these are promised to users"
    assert sorted(found - pinned) == [], f"make these private, or pin them: {__doc__}"


def test_editors_see_every_keyword():
    assert STUB.read_text() == stub(), __doc__


if __name__ == "__main__":
    STUB.write_text(stub())
    lines = {*PINNED.read_text().splitlines(), *surface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
