"""Sphinx's configuration for `make docs`.

The source folder is the repository's root, so that a link to `checkpoints/README.md` or to an example works
both in the repository and on the site. The pages hold no Sphinx markup: the navigation comes from the lists
in `index.md`.
"""

import re
from importlib import import_module
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import torchpct

MODULES = ["torchpct", "torchpct.nn", "torchpct.utilities", "torchpct.scenarios", "torchpct.io"]
LISTED = set(re.findall(r"`(\w+)`", Path(__file__).with_name("api.md").read_text(encoding="utf-8")))

# The package imports its names on first use, and autodoc finds only those that are already there.
for module in map(import_module, MODULES):
    vars(module).update({name: getattr(module, name) for name in module.__all__})

project = "torchpct"
author = "The torchpct maintainers"
release = torchpct.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*.rst", "checkpoints/README.md"]
exclude_patterns = [".*", "build", "runs"]
myst_heading_anchors = 4
highlight_language = "none"

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"torchpct {release}"
html_show_copyright = False
html_copy_source = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Give each section of the index a hidden table of contents, with the pages that its list names."""
    if name == root_doc:
        for caption, section in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            links = re.findall(r"^- \[(.*?)\]\((.*?)\)", section, re.MULTILINE)
            pages = "\n".join(f"{title} <{path}>" for title, path in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def escape_equations(
    app: Sphinx, kind: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    """Keep reStructuredText from reading the | and * of a docstring's equations as markup."""
    escaped = re.sub(r"(`[^`]*`)|([|*])", lambda match: match[1] or "\\" + match[2], "\n".join(lines))
    lines[:] = escaped.split("\n")


def skip_private(app: Sphinx, kind: str, name: str, obj: object, skip: bool, options: object) -> bool:
    """Leave out the members that `api.md` does not list as public."""
    return skip or name not in {*LISTED, "forward"}


def require_public_names(app: Sphinx, environment: BuildEnvironment) -> None:
    """Warn of any public name that the reference lacks, for instance because it has no docstring."""
    for module in MODULES:
        for name in import_module(module).__all__:
            if f"{module}.{name}" not in environment.domains.python_domain.objects:
                logging.getLogger(__name__).warning(f"The API reference lacks {module}.{name}.")


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    """Send a visitor from the top of the site to the index."""
    redirect = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">\n'
    Path(app.outdir, "index.html").write_text(redirect, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.add_lexer("matlab", TextLexer)  # Pygments takes the transpose in x{2}' for the start of a string
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", escape_equations, priority=400)  # before Napoleon adds markup
    app.connect("autodoc-skip-member", skip_private)
    app.connect("env-check-consistency", require_public_names)
    app.connect("build-finished", add_front_page)
