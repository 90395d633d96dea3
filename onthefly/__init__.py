"""A cosmological N-body run that does its analysis while it runs.

The public names are those of `__init__.pyi`, and each is loaded when it is first used. The
submodules may change.
"""

import importlib.machinery
import importlib.util
import os
import sys
from typing import Any

import lazy_loader

__version__ = "0.5.0"

_FROM_NBODY = ["Drift", "Hook", "InputError", "State", "StoppedEarly"]
_load, _, _own_names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted([*_own_names, *_FROM_NBODY])


def __getattr__(name: str) -> Any:
    return getattr(sys.modules["nbody"], name) if name in _FROM_NBODY else _load(name)


def __dir__() -> list[str]:
    return __all__


def _import_our_nbody() -> None:
    """Take the package beside this one, since many a working directory has an nbody.py."""
    beside = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    spec = importlib.machinery.PathFinder.find_spec("nbody", [beside])
    if "nbody" not in sys.modules and spec is not None and spec.loader is not None:
        sys.modules["nbody"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["nbody"])
    found = importlib.import_module("nbody")
    if "StoppedEarly" not in dir(found):
        raise ImportError(
            f"onthefly needs its own package nbody, but {found.__file__} has that name. "
            "Rename that file, or uninstall the package that it belongs to"
        )


_import_our_nbody()
