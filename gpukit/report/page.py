"""The frame of every report: one HTML file that needs nothing else.

Every string given to it is text, and is escaped. Only `Markup` is taken as it is.
"""

import base64
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from gpukit import __version__
from gpukit.store.folder import Folder
from gpukit.wording import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMERIC = re.compile(r"[-−<>]? ?[\d.,]+( ?(%|ms|s|min|h|days|Hz|µV))?|–")


@dataclass(frozen=True)
class Picture:
    """A figure, also saved as figures/`name`.png. One under 7 inches wide takes half a row."""

    name: str
    title: str
    caption: str
    figure: "Figure"

    @property
    def inches(self) -> float:
        return self.figure.get_figwidth()

    def drawn(self) -> "Drawn":
        from gpukit.plots.style import encode

        return Drawn(self.name, self.title, self.caption, self.inches, encode(self.figure, "png"))


@dataclass(frozen=True)
class Drawn:
    """A `Picture` whose figure has become a PNG."""

    name: str
    title: str
    caption: str
    inches: float
    png: bytes


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. A `folded` table shows only its title until it is clicked."""

    title: str
    header: Sequence[str]
    rows: Sequence[Iterable[object]]
    caption: str = ""
    folded: bool = False

    def cells(self) -> tuple[list[list[str]], list[bool]]:
        """The rows as text, and which columns hold only numbers."""
        rows = [list(map(_cell, row)) for row in self.rows]
        columns = range(len(self.header))
        return rows, [all(_NUMERIC.fullmatch(row[n]) for row in rows) for n in columns]


@dataclass(frozen=True)
class Markup:
    """HTML that is trusted, because `render` made it."""

    html: str


#: A plain string is a paragraph.
Item = str | Picture | Drawn | Table | Markup


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]


@dataclass(frozen=True, kw_only=True)
class Page:
    """A report.

    Attributes
    ----------
    findings : sequence of str
        The opening paragraphs.
    warnings, checks : sequence of str
        What the reader must know before trusting them, and what was checked and found in order.
    aside : sequence of Picture
        Saved with the others, but not shown.
    ending : Markup
        Scripts, which run once the rest can be read.
    """

    title: str
    subtitle: str = ""
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    checks: Sequence[str] = ()
    sections: Sequence[Section] = ()
    aside: Sequence[Picture] = ()
    ending: Markup = Markup("")

    def figures(self) -> dict[str, "Figure"]:
        """The pictures' figures by name, in the page's order."""
        return {item.name: item.figure for item in self._items() if isinstance(item, Picture)}

    def _items(self) -> list[Item]:
        return [*(item for section in self.sections for item in section.items), *self.aside]

    def write(self, folder: Folder, unchanged: Collection[str] = ()) -> Path | str:
        """Write each picture's PNG and, last, report.html, whose location is returned.

        The pictures named in `unchanged` are not drawn again if their PNG is there.
        """

        def png_of(item: Picture | Drawn) -> bytes:
            if isinstance(item, Drawn):
                return item.png
            there = item.name in unchanged and folder.exists(path := f"figures/{item.name}.png")
            return (there and folder.read(path)) or item.drawn().png

        pngs = {one.name: png_of(one) for one in self._items() if isinstance(one, Picture | Drawn)}
        images = {name: data_url(png) for name, png in pngs.items()}
        page = render("page.html", page=self, images=images, version=__version__)
        for name, png in pngs.items():
            folder.write(f"figures/{name}.png", png)
        # A file name that is not valid Unicode arrives with surrogates in it.
        folder.write("report.html", page.html.encode(errors="replace"))
        return folder.location("report.html")


def render(template: str, package: str = "gpukit.report", /, **values: object) -> Markup:
    """A file of `package`'s folder templates/, with `values` filled in and escaped."""
    return Markup(_templates(package).get_template(template).render(values))


@cache
def _templates(package: str) -> jinja2.Environment:
    loader = jinja2.PackageLoader(package)
    templates = jinja2.Environment(
        loader=loader,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Styles and scripts are full of braces, so they are not read as templates.
    templates.globals["verbatim"] = lambda name: loader.get_source(templates, name)[0]
    templates.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    return templates


def data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _cell(value: object) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    return number(float(value)) if isinstance(value, Real) else str(value)
