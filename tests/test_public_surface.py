"""Run this file to add new names to public_surface.txt. Nothing is ever taken out of it."""

import inspect
from pathlib import Path

import typer.main

import gpukit
from gpukit.cli import build

PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = ("plots", "stages", "networks", "decoding")
# Shared between our packages, and in no doc.
INTERNAL = {"absent", "aligned_to", "checked", "digest", "parts", "source_of"}


def parameters(name, function):
    """One line for each argument, so that a new one changes no other's line."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self":
            positional = argument.kind <= argument.VAR_POSITIONAL
            required = argument.default is argument.empty and argument.kind not in (2, 4)
            yield f"{name}({argument.name})" + f" at {place}" * positional + " required" * required


def described(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        for member in dir(thing):
            if not member.startswith("_") and member not in INTERNAL:
                yield from described(f"{name}.{member}", getattr(thing, member))


def surface():
    for name in {*dir(gpukit)} - {*MODULES, "__version__"}:
        yield from described(f"gpukit.{name}", getattr(gpukit, name))
    for module in (getattr(gpukit, name) for name in MODULES):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(build()).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                yield f"$ gpukit {name} {flag}" + " required" * option.required


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text().splitlines()), set(surface())
    assert sorted(pinned - found) == [], "these are promised to users"
    assert sorted(found - pinned) == [], "make these private, or pin them by running this file"


if __name__ == "__main__":
    lines = {*(PINNED.read_text().splitlines() if PINNED.exists() else []), *surface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
