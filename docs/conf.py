"""Build the site from the manual's pages, and a reference page for each name."""

import importlib
import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import skohbk

MODULES = [
    "skohbk",
    "skohbk.datasets",
    "skohbk.plotting",
    "skohbk.theory",
    "skohbk.dask",
]
INHERITED = ["score", "get_params", "set_params"]  # of scikit-learn's own methods

project = "skohbk"
version = release = skohbk.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
source_suffix = {".md": "markdown", ".myst": "markdown", ".rst": "restructuredtext"}
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"skohbk {version}"
html_show_copyright = False


def _methods(kind: type) -> list[str]:
    """Return a class's public methods, without the many that scikit-learn adds."""
    own = {
        name
        for base in kind.mro()
        if base.__module__.startswith("skohbk")
        for name, value in vars(base).items()
        if inspect.isroutine(value) and not name.startswith("_")
    }
    names = own | {name for name in INHERITED if hasattr(kind, name)}
    return sorted(n for n in names if not n.endswith(("_", "_request", "_routing")))


def _heading(text: str, line: str) -> str:
    return f"{text}\n{line * len(text)}\n\n"


def _page(module: str, name: str, value: Any) -> str:
    page = _heading(f"{module}.{name}".removeprefix("skohbk."), "=")
    page += f".. currentmodule:: {module}\n\n"
    if not inspect.isclass(value):
        return page + f".. autofunction:: {name}\n"
    methods = "".join(f"   .. automethod:: {method}\n" for method in _methods(value))
    return page + f".. autoclass:: {name}\n\n{methods}"


def write_reference(app: Any) -> None:
    """Write the reference's pages afresh."""
    folder = Path(app.srcdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    index = _heading("Classes and functions", "=")
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        index += _heading(module_name, "-") + ".. toctree::\n   :maxdepth: 1\n\n"
        for name in module.__all__:
            page = _page(module_name, name, getattr(module, name))
            (folder / f"{module_name}.{name}.rst").write_text(page, "utf-8")
            index += f"   {module_name}.{name}\n"
        index += "\n"
    (folder / "index.rst").write_text(index, "utf-8")


def link_to_readme(app: Any, page: str, source: list[str]) -> None:
    """Point links to the README at the front page, which includes it."""
    source[0] = source[0].replace("](../README.md", "](index.myst")


def keep_descriptions(app: Any, *arguments: Any) -> None:
    """Escape attributes' names, or numpydoc shows a property's summary line instead."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"^(\w+)_ :", r"\1\\_ :", line) for line in lines]


def keep_text(app: Any, env: Any, node: Any, text: Any) -> Any:
    """Show an inherited docstring's link into scikit-learn's own guide as its text."""
    return text if node["reftype"] in ("ref", "term") else None


def setup(app: Any) -> None:
    """Register the steps above with Sphinx."""
    app.connect("builder-inited", write_reference)
    app.connect("source-read", link_to_readme)
    app.connect("autodoc-process-docstring", keep_descriptions, priority=100)
    app.connect("missing-reference", keep_text)
