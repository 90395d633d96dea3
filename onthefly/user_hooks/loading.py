"""`--hook FILE.py:CLASS` and `--measure`, the only ways in which a command loads a user's code."""

import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, cast

from nbody.errors import InputError
from nbody.hooks import Hook


def load_hooks(names: Sequence[str]) -> list[Hook]:
    """A hook for each name, which is of a class that needs no argument, or of an instance."""
    return [_load(name) for name in names]


def load_measure(name: str) -> Callable[..., Any]:
    """The function of `--measure FILE.py:FUNCTION`."""
    names, attribute = _names_in(name, "--measure", "function in it, as in mine.py:measure")
    if not callable(found := names.get(attribute)):
        raise InputError(f"--measure {name}: the file has no function {attribute}")
    return cast(Callable[..., Any], found)


def _names_in(name: str, flag: str, example: str) -> tuple[dict[str, Any], str]:
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py") or not attribute:
        raise InputError(f"{flag} {name}: give a file and a {example}")
    if not (path := Path(file).expanduser().absolute()).is_file():
        raise InputError(f"{flag} {name}: there is no file {path}")
    return vars(_module(path)), attribute


def _load(name: str) -> Hook:
    names, attribute = _names_in(name, "--hook", "class in it, as in mine.py:MyHook")
    found = names.get(attribute)
    if isinstance(found, Hook):
        return found
    if not _is_hook_class(found):
        own = [
            n for n, v in names.items() if _is_hook_class(v) and v.__module__ == names["__name__"]
        ]
        raise InputError(
            f"--hook {name}: {attribute} is no subclass of onthefly.Hook there; the file's hooks "
            f"are: {', '.join(own) or 'none'}"
        )
    try:
        inspect.signature(names[attribute]).bind()
    except TypeError as error:
        raise InputError(
            f"--hook {name}: {attribute} is {error}; make an instance in the file, and name that"
        ) from None
    hook: Hook = names[attribute]()
    return hook


def _is_hook_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Hook)


@functools.cache
def _module(path: Path) -> ModuleType:
    """It can import its neighbours, as a script can, but none of them hides a library."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec = importlib.util.spec_from_file_location(f"onthefly_hook_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
