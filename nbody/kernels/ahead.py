"""Compile a list of kernels before their first calls, so that several processes can share the work.

numba compiles on one thread, and learns a kernel's types only when it is called. So a file lists
them, with the slowest kernels first: in each line a group, a kernel's name and its types, as JSON.
Every process goes down the list, and passes over what another has locked. A kernel that is missing
from it is compiled when it is called.
"""

import importlib
import json
import os
import subprocess
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import types
from numba.core.types.containers import BaseNamedTuple, BaseTuple
from numba.np.numpy_support import as_dtype, from_dtype

from nbody.kernels import compilation

_MOST_HELPERS = 7  # with more, all would wait for the slowest kernel


def describe(kind: Any) -> Any:
    """A numba type as JSON's values."""
    if isinstance(kind, types.Array):
        dtype = as_dtype(kind.dtype)
        items = dtype.descr if dtype.names else dtype.name
        return {
            "items": items,
            "ndim": kind.ndim,
            "layout": kind.layout,
            "readonly": not kind.mutable,
        }
    if isinstance(kind, BaseNamedTuple):
        named = kind.instance_class
        return {"class": f"{named.__module__}.{named.__name__}", "fields": [*map(describe, kind)]}
    return [*map(describe, kind)] if isinstance(kind, BaseTuple) else as_dtype(kind).name


def _type_of(described: Any) -> Any:
    match described:
        case {"class": name, "fields": fields}:
            return BaseTuple.from_types([*map(_type_of, fields)], _imported(name))
        case {"items": items, "ndim": ndim, "layout": layout, "readonly": readonly}:
            dtype = np.dtype(items if isinstance(items, str) else [*map(tuple, items)])
            return types.Array(from_dtype(dtype), ndim, layout, readonly)
        case list():
            return BaseTuple.from_types([*map(_type_of, described)])
    return from_dtype(np.dtype(described))


def _imported(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def listed(path: Path, groups: Collection[str] = ()) -> list[tuple[Any, tuple[Any, ...]]]:
    """The kernels of these groups, or else all, each with its arguments' types."""
    return [
        (_imported(name), tuple(map(_type_of, described)))
        for group, name, described in map(json.loads, path.read_bytes().splitlines())
        # A profiler may have wrapped it, or numba be switched off.
        if (group in groups or not groups) and hasattr(_imported(name), "lock")
    ]


def compile_listed(path: Path, groups: Collection[str], processes: int) -> None:
    """Compile those that the cache lacks, here and in helpers."""
    missing = [entry for entry in listed(path, groups) if not compilation.is_cached(*entry)]
    command = [sys.executable, "-m", __name__, str(path), *groups]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    # Whatever a helper fails at is compiled here when it is called, where the error then shows.
    helpers = [
        subprocess.Popen(
            command, env=variables, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        for _ in range(min(processes - 1, len(missing) // 4, _MOST_HELPERS))
    ]
    try:
        for entry in missing:
            compilation.compile_unless_locked(*entry)
        for helper in helpers:
            helper.wait()
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    compile_listed(Path(sys.argv[1]), sys.argv[2:], 1)
