"""The API reference: a page for each name in the ``__all__`` of each public module, and links to it from the guide."""

import importlib
import inspect
import pkgutil

from docutils import nodes
from site_files import write_folder
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import sklong

MODULES = [sklong] + [
    importlib.import_module(f"sklong.{info.name}")
    for info in pkgutil.iter_modules(sklong.__path__)
    if not info.name.startswith("_")
]
PATHS = {name: f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
# scikit-learn's other methods route metadata, and their docstrings link into its own manual.
INHERITED = {"get_params", "set_params", "fit_transform", "score"}


def members(cls: type) -> list[str]:
    """The methods to document. Properties stand under Attributes in the class's docstring."""
    return [
        name
        for name, method in inspect.getmembers(cls, inspect.isroutine)
        if not name.startswith("_")
        and (name in INHERITED or (getattr(method, "__module__", None) or "").startswith("sklong"))
    ]


def page(module: str, name: str, value: object) -> str:
    # Left out of the menu, which the theme lays out again for every page: api.md lists the names.
    head = f":orphan:\n\n{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(value):
        return f"{head}.. autofunction:: {name}\n"
    return f"{head}.. autoclass:: {name}\n" + "".join(f"\n   .. automethod:: {method}\n" for method in members(value))


def write_pages(app: Sphinx) -> None:
    pages: dict[str, str | bytes] = {
        f"{module.__name__}.{name}.rst": page(module.__name__, name, getattr(module, name))
        for module in MODULES
        for name in module.__all__
    }
    write_folder(app.srcdir / "api", pages)


def list_names(app: Sphinx, docname: str, source: list[str]) -> None:
    """End api.md with a table of each module's names."""
    if docname != "api":
        return
    for module in MODULES:
        app.env.note_dependency(module.__file__)
        lines = [f".. automodule:: {module.__name__}", "", ".. autosummary::", "   :nosignatures:"]
        lines += ["", *(f"   {name}" for name in module.__all__)]
        source[0] += "\n".join(["", f"## {module.__name__}", "", "```{eval-rst}", *lines, "```", ""])


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Turn a public name that the guide sets as code into a link to its page."""
    if "/" in app.env.docname:
        return
    for code in list(doctree.findall(nodes.literal)):
        text = code.astext()
        path = PATHS.get(text.rpartition(".")[2], "")
        if f".{path}".endswith(f".{text}") and isinstance(code.parent, nodes.paragraph):
            code.replace_self(pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=path))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_names)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
