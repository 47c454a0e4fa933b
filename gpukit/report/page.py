"""The frame of every report: one HTML file that needs nothing else.

Every string given to it is text, and is escaped. Only `Markup` is taken as it is.
"""

import base64
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpukit import __version__
from gpukit.plots.style import encode, number
from gpukit.store.folder import Folder

# The browser itself then refuses any request, whatever a script may try.
_POLICY = (
    "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
)
_NUMERIC = re.compile(r"[-−<>]? ?[\d.,]+( ?(%|ms|s|min|h|days|Hz|µV))?|–")
_HALF_WIDTH_INCHES = 7


@dataclass(frozen=True)
class Picture:
    """A figure, also saved as figures/`name`.png. One under 7 inches wide takes half a row."""

    name: str
    title: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. A `folded` table shows only its title until it is clicked."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    folded: bool = False


@dataclass(frozen=True)
class Markup:
    """HTML that is trusted. No text of a user's belongs in it, but through `embed`."""

    html: str


@dataclass(frozen=True)
class Section:
    """A heading and what follows it. A plain string is a paragraph."""

    title: str
    items: Sequence[str | Picture | Table | Markup]


@dataclass(frozen=True, kw_only=True)
class Page:
    """A report.

    Attributes
    ----------
    findings : sequence of str
        The opening paragraphs.
    warnings, checks : sequence of str
        What the reader must know before trusting them, and what was checked and found in order.
    ending : Markup
        Scripts, which run once the rest can be read.
    """

    title: str
    subtitle: str = ""
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    checks: Sequence[str] = ()
    sections: Sequence[Section] = ()
    ending: Markup = Markup("")

    def write(self, folder: Folder) -> Path | str:
        """Write `files` into `folder`, and return the location of report.html."""
        for name, content in self.files().items():
            folder.write(name, content)
        return folder.location("report.html")

    def files(self) -> dict[str, bytes]:
        """Each picture's PNG and, last, report.html, by their names in the run's folder."""
        made: dict[str, bytes] = {}
        links = "".join(
            f'<a href="#section-{n}">{escape(section.title)}</a>'
            for n, section in enumerate(self.sections)
        )
        sections = "\n".join(
            f'<section id="section-{n}"><h2>{escape(section.title)}</h2><div class="items">'
            + "\n".join(_item(item, made) for item in section.items)
            + "</div></section>"
            for n, section in enumerate(self.sections)
        )
        notices = _notices("Warnings", self.warnings) + _notices("Checks", self.checks)
        html = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="gpukit {__version__}">
<title>{escape(self.title)}</title><link rel="icon" href="data:,">
<style>{static("page.css")}</style></head>
<body><header><h1>{escape(self.title)}</h1><p class="note">{escape(self.subtitle)}</p>
<nav>{links}</nav></header>
<div class="opening"><div id="findings">{"".join(_item(p, made) for p in self.findings)}</div>
{notices and f'<div id="notices">{notices}</div>'}</div>
{sections}
{self.ending.html}
</body></html>
"""
        # A file name that is not valid Unicode arrives with surrogates in it.
        return made | {"report.html": html.encode(errors="replace")}


def static(name: str) -> str:
    """The text of a file in gpukit/report/static."""
    return (files("gpukit.report") / "static" / name).read_text(encoding="utf-8")


def embed(name: str, data: Any) -> str:
    """`data` as a JSON element with the id `name`, which no string in it can break out of."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" id="{name}">{text}</script>'


def data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _notices(title: str, lines: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f'<div id="{title.lower()}"><h3>{title}</h3><ul>{items}</ul></div>'


def _item(item: str | Picture | Table | Markup, made: dict[str, bytes]) -> str:
    if isinstance(item, Markup):
        return item.html
    if isinstance(item, Table):
        return _table(item)
    if isinstance(item, Picture):
        png = made[f"figures/{item.name}.png"] = encode(item.figure, "png")
        size = "half" if item.figure.get_figwidth() < _HALF_WIDTH_INCHES else "whole"
        return (
            f'<figure class="{size}" id="figure-{escape(item.name)}">'
            f'<img src="{data_url(png)}" alt="{escape(item.title)}"><figcaption>'
            f"<b>Figure {len(made)}. {escape(item.title)}.</b> {escape(item.caption)}"
            "</figcaption></figure>"
        )
    return f"<p>{escape(item)}</p>"


def _cell(value: Any) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return number(float(value)) if isinstance(value, Real) else str(value)


def _table(table: Table) -> str:
    rows = [[_cell(value) for value in row] for row in table.rows]
    aligns = [
        ' class="right"' if all(_NUMERIC.fullmatch(row[n]) for row in rows) else ""
        for n in range(len(table.header))
    ]

    def line(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(aligns, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{a}>{escape(cell)}</{tag}>' for a, cell in pairs)}</tr>"

    return (
        f"<details{'' if table.folded else ' open'}><summary>{escape(table.title)}</summary>"
        f'<p class="note">{escape(table.caption)}</p><div class="scroll"><table>'
        f"<thead>{line('th', table.header)}</thead>"
        f"<tbody>{''.join(line('td', row) for row in rows)}</tbody></table></div></details>"
    )
