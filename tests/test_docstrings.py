"""`help()` is enough to use any public name, and its examples work."""

import doctest
import inspect

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import nbody
import onthefly

MODULES = (
    onthefly,
    nbody,
    onthefly.statistics,
    onthefly.galaxies,
    onthefly.diagnostics,
    onthefly.report,
)
MADE_BY_THE_RUN = onthefly.Halos, onthefly.Clumps, onthefly.Subhalos


def public():
    found = {}
    for module in MODULES:
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value) or inspect.isclass(value):
                found[value.__module__, value.__qualname__] = value
            for name, method in inspect.getmembers(value, inspect.isroutine):
                is_ours = str(getattr(method, "__module__", "")).startswith(("nbody", "onthefly"))
                if is_ours and not name.startswith("_") and value not in MADE_BY_THE_RUN:
                    found[method.__module__, method.__qualname__] = method
    return found


@pytest.mark.parametrize(
    "name", [name for name, value in public().items() if not inspect.isclass(value)], ids=".".join
)
def test_parameters_and_results_are_described(name):
    function = public()[name]
    signature, sections = inspect.signature(function), NumpyDocString(inspect.getdoc(function))
    described = {n.strip("* ") for each in sections["Parameters"] for n in each.name.split(",")}
    wanted = {p.name for p in signature.parameters.values() if p.kind != p.POSITIONAL_ONLY}
    assert described == wanted - {"self"}
    assert bool(sections["Returns"]) == (signature.return_annotation not in (None, "None"))


def test_the_examples_work(run, tmp_path, monkeypatch):
    (tmp_path / "out").symlink_to(run.directory)
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for (module, name), value in public().items():
        names = vars(inspect.getmodule(value)) | {"np": np, "onthefly": onthefly, "nbody": nbody}
        text = value.__doc__ or ""
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, module, 0))
    assert runner.failures == 0
    assert runner.tries > 30
