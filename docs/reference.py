"""The site's reference pages: commands from their options, and Python from its docstrings."""

import inspect
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main

from gpukit.cli import build
from tests.surface import MODULES, RETURNED, classes_named, things


def write_reference(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / "commands.md").write_text("\n".join(commands()), "utf-8")
    for title, entries in python().items():
        text = f"{title}\n{'=' * len(title)}\n\n{''.join(entries)}"
        (folder / f"{title.lower().replace(' ', '-')}.rst").write_text(text, "utf-8")


def commands() -> Iterator[str]:
    yield "# Commands\n"
    for name, command in typer.main.get_command(build()).commands.items():
        about, _, examples = inspect.cleandoc(command.help).partition("\b\nExample:\n")
        yield f"## gpukit {name}\n\n{_plain(about)}"
        yield f"```sh\n{inspect.cleandoc(examples)}\n```\n"
        yield "| argument or flag | meaning |\n| --- | --- |"
        yield from (_row(one) for one in command.params if not one.hidden)
        yield ""


def _row(parameter: Any) -> str:
    flags = " / ".join(n for n in (*parameter.opts, *parameter.secondary_opts) if n[0] == "-")
    typed = f"{flags} {parameter.metavar or ''}".strip() or parameter.name.upper()
    meaning = parameter.help or ""
    if parameter.default not in (None, False) and not parameter.secondary_opts:
        meaning += f" Default: {parameter.default}."
    return "| " + " | ".join(c.replace("|", r"\|") for c in (f"`{typed}`", _plain(meaning))) + " |"


def _plain(text: str) -> str:
    """Help as Markdown. Its flags become code, which no typography turns into dashes."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"--[\w-]+", r"`\g<0>`", p.replace("*", r"\*")) for p in parts[::2]]
    return "".join(parts)


def python() -> dict[str, list[str]]:
    """The autodoc directives of each page, for just what `tests/public_surface.txt` pins."""
    public, pages = dict(things()), defaultdict(list)

    def members(owner: str) -> str:
        own = {n.rpartition(".")[2]: v for n, v in public.items() if n.rpartition(".")[0] == owner}
        listed = ", ".join(name for name, value in own.items() if _is_documented(value))
        return f"   :members: {listed}\n" * bool(listed)

    for name, thing in public.items():
        home = name.rpartition(".")[0]
        if home in public or home in RETURNED:
            continue
        page = next((f"gpukit.{m}" for m in MODULES if name.startswith(f"gpukit.{m}.")), "gpukit")
        if inspect.isclass(thing):
            pages[page].append(f".. autoclass:: {name}\n{members(name)}\n")
        else:
            kind = "automethod" if inspect.ismethod(thing) else "autofunction"
            pages[page].append(f".. {kind}:: {name}\n\n")
    for kind in sorted(classes_named(RETURNED), key=lambda kind: kind.__name__):
        entry = f".. autoclass:: {kind.__module__}.{kind.__name__}()\n{members(kind.__name__)}\n"
        pages["Returned objects"].append(entry)
    return pages


def _is_documented(member: object) -> bool:
    """Methods and properties have docstrings. Plain attributes are in that of their class."""
    return hasattr(member, "__get__") and not inspect.ismemberdescriptor(member)
