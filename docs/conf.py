"""The site. From the checkout's root: sphinx-build -W -c docs . site

The pages are plain Markdown, with no directives. What only a site needs is added here as they are read: the
navigation, and the API reference from the docstrings.
"""

import re
from pathlib import Path

DOCS = Path(__file__).parent
SECTIONS = {"Tutorials": "tutorials", "Guides": "guides", "Reference": "reference", "Internals": "internals"}
MODULES = {
    "docs/reference/api": "flagcore",
    "docs/reference/blocks": "gnuradio.flag",
    "docs/reference/support": "flagcore.support",
}
NOT_FOR_USERS = "work, general_work, forecast, start, stop, to_basic_block"  # GNU Radio's scheduler calls these.
OPTION = re.compile(r"(?:^|(?<=\. ))(\w+(?:, \w+)*): ")  # As in "sample_rate, carrier: in Hz."

project = html_title = "gr-flag"
copyright = "the gr-flag authors"
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 4
autodoc_typehints = "none"
autoclass_content = "both"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False


def toctree(caption, pages):
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "".join(f"{page}\n" for page in pages) + "```\n"


def navigation(index):
    """Every page of each section's folder, in the order in which the index links to them."""
    text = toctree("Start", ["Overview <../README>", "../CHANGELOG"])
    for caption, folder in SECTIONS.items():
        pages = sorted(f"{folder}/{path.stem}" for path in (DOCS / folder).glob("*.md"))
        pages.sort(key=lambda page: f"{index}({page}.md)".index(f"({page}.md)"))  # Any that it lacks come last.
        text += toctree(caption, pages + ["code"] * (folder == "internals"))
    return text


def reference(module):
    """Every name in the module's `__all__`."""
    options = [":members:", ":inherited-members: gateway_block, BaseException", f":exclude-members: {NOT_FOR_USERS}"]
    return "\n   ".join([f"\n```{{eval-rst}}\n.. automodule:: {module}", *options]) + "\n```\n"


def add_to_page(app, name, source):
    if name == root_doc:
        source[0] += navigation(source[0])
    elif name in MODULES:
        source[0] += reference(MODULES[name])


def list_options(app, kind, name, target, options, lines):
    """A function with `**options` has them appended to its docstring as a last paragraph. Make a section of that."""
    *before, last = "\n".join(lines).strip().split("\n\n")
    function = target.__init__ if kind == "class" else target
    if hasattr(function, "__signature__") and OPTION.match(last):
        _, *parts = OPTION.split(last.replace("\n", " "))
        entries = [f"{names}\n    {text}" for names, text in zip(parts[::2], parts[1::2], strict=True)]
        lines[:] = "\n\n".join([*before, "\n".join(["Other Parameters", "-" * 16, *entries]), ""]).splitlines()


def setup(app):
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", list_options, priority=400)  # Before napoleon.
