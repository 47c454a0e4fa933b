"""The site: `make docs`. Its source folder is the repository, so the pages' links hold as they are.

The README is the first page, and its table of the manual is the site's menu.
"""

import re
import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import gpukit  # noqa: E402
from docs.reference import write_reference  # noqa: E402

project, release = "gpukit", gpukit.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "site"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "none"
autodoc_typehints = "none"
napoleon_google_docstring = False
# Types are in words, such as "(channels, samples)", and are no links.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme = "furo"
html_show_copyright = html_copy_source = False


def add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        table = source[0].partition("\n## Manual\n")[2]
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", table))
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"{name}\n" for name in pages) + "```\n"
    elif page == "docs/reference":
        source[0] += "\n```{toctree}\n:glob:\n:maxdepth: 1\ngenerated/*\n```\n"


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    write_reference(ROOT / "docs" / "generated")
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
