"""Sphinx's settings for the manual: `sphinx-build -W docs docs/_build`."""

import inspect
from pathlib import Path

import nbody
import onthefly
from onthefly.parameters.manual import write_pages

project = "onthefly"
release = onthefly.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = ["templates"]
exclude_patterns = ["_build", "templates"]
html_theme = "furo"
html_show_copyright = False
highlight_language = "text"
default_role = "literal"
myst_heading_anchors = 3

# The docstrings give each type with its shape and unit, which the annotations lack.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

_PUBLIC = [
    onthefly,
    onthefly.statistics,
    onthefly.galaxies,
    onthefly.diagnostics,
    onthefly.report,
    nbody,
]
autosummary_context = {
    "public_names": {
        module.__name__: [
            name
            for name in module.__all__
            if inspect.isclass(getattr(module, name)) or inspect.isfunction(getattr(module, name))
        ]
        for module in _PUBLIC
    }
}
# Both packages have these, and each is described once.
for _name in ("Drift", "Hook", "InputError", "State", "StoppedEarly"):
    autosummary_context["public_names"]["nbody"].remove(_name)

write_pages(Path(__file__).parent)
