"""A hook's state as JSON and rows, which gives back the keys and containers that went in."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.hooks import HookState
from nbody.kernels.arrays import Array

_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


def encode(name: str, state: HookState, put: Callable[[Array], str]) -> dict[str, Any]:
    """The state of the hook of that `name`. `put` takes each array, and returns a name for it."""

    def entry(value: Any, key: str) -> dict[str, Any]:
        if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
            if value.ndim == 0 and value.dtype.kind in "biuf" and value.itemsize <= 8:
                return {"shared": value.item(), "dtype": value.dtype.str}
            if value.ndim and _is_numeric(value.dtype):
                return {"rows": put(np.asarray(value))}
        elif isinstance(value, _PLAIN):
            return {"shared": value}
        elif isinstance(value, dict):
            return {"dict": [[entry(k, key), entry(item, key)] for k, item in value.items()]}
        for kind, container in _CONTAINERS.items():
            if isinstance(value, container):
                return {kind: [entry(item, key) for item in value]}
        found = f"numpy's {value.dtype}" if hasattr(value, "dtype") else type(value).__name__
        raise InputError(
            f"the state of {name} holds a {found} under {key!r}, which a checkpoint cannot store; "
            "get_state may give numbers, text, arrays of numbers, and lists and dicts of them"
        )

    if not isinstance(state, dict) or not all(isinstance(key, str) for key in state):
        raise InputError(f"get_state of {name} must return a dict whose keys are text")
    return {key: entry(value, key) for key, value in state.items()}


def decode(entries: dict[str, Any], get: Callable[[str], Array]) -> HookState:
    """The reverse. `get` returns this rank's rows of the array of a name."""

    def value(entry: dict[str, Any]) -> Any:
        kind, content = next(iter(entry.items()))
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(value, content))
        if kind == "dict":
            return {value(key): value(item) for key, item in content}
        if kind == "table":  # a dict of arrays, in stored checkpoints
            return {column: get(name) for column, name in content.items()}
        if kind == "rows":
            return get(content)
        return np.dtype(entry["dtype"]).type(content) if "dtype" in entry else content

    return {key: value(entry) for key, entry in entries.items()}


def form_of(state: HookState) -> list[tuple[Any, ...]]:
    """Each array's place and type. Ranks that differed would write over each other's rows."""

    def arrays(value: Any, place: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        if isinstance(value, np.ndarray) and value.ndim:
            return [(*place, value.dtype, value.shape[1:])]
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        items = value.items() if isinstance(value, dict) else ()
        return [found for key, item in items for found in arrays(item, (*place, key))]

    return arrays(state, ())


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    if dtype.names:
        return all(_is_numeric(dtype[name].base) for name in dtype.names)
    return dtype.kind in "biufcS"
