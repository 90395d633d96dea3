"""Check what a `HaloHook` says that it writes, and then what it returns."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.hooks import name_of
from nbody.kernels.arrays import Array
from onthefly.io.columns import Column
from onthefly.parameters.schema import all_columns
from onthefly.user_hooks.halo_hook import HaloHook

_GROUPS = {"halos": ("Halos", "Cleaning", "Associations"), "subhalos": ("Subhalos",)}
_OF_THE_READER = ("row", "first_member", "host_separation", "host_velocity")
_FITS_IN = {"b": "b", "i": "biu", "u": "biu", "f": "biuf"}


def declared_columns(hooks: Sequence[HaloHook]) -> list[dict[str, Column]]:
    """Those of each hook. A name that its catalogue could have from elsewhere is refused."""
    owners: dict[tuple[str, str], str] = {}
    for kind, groups in _GROUPS.items():
        tables = (t for heading, t in all_columns().items() if heading.split(",")[0] in groups)
        names = [name for table in tables for name in table]
        owners |= {(kind, name): "the catalogue" for name in (*names, *_OF_THE_READER)}
    declared = []
    for hook in hooks:
        _check_attributes(hook)
        for name in hook.columns:
            if (hook.kind, name) in owners:
                raise InputError(
                    f"{name_of(hook)}.columns: the name {name} is taken by "
                    f"{owners[hook.kind, name]}; choose another"
                )
            owners[hook.kind, name] = name_of(hook)
        declared.append({name: _column(hook, name) for name in hook.columns})
    return declared


def has_batch_form(hook: HaloHook) -> bool:
    """Whether it has a `measure_batch` of its own."""
    return type(hook).measure_batch is not HaloHook.measure_batch


def store_results(results: Any, out: Mapping[str, Array], rows: int | slice) -> None:
    """Put what a hook returned into its columns, unless that would change its meaning."""
    if not isinstance(results, Mapping) or results.keys() != out.keys():
        found = list(results) if isinstance(results, Mapping) else type(results).__name__
        raise InputError(f"it must return a dict of {list(out)}, and returned {found}")
    for name, column in out.items():
        try:
            values = np.asarray(results[name])
        except ValueError:
            raise InputError(f"{name} has rows of unequal lengths") from None
        shape = column.shape[1:] if isinstance(rows, int) else column[rows].shape
        if values.shape != shape:
            raise InputError(
                f"{name} has the shape {values.shape}, where its entry in `columns` needs {shape}. "
                'A vector is declared as ("f4", 10)'
            )
        if values.dtype.kind not in _FITS_IN[column.dtype.kind]:
            raise InputError(f"{name} is {values.dtype}, and its column is {column.dtype}")
        column[rows] = values
        is_narrowed = column.dtype.kind in "iu" and values.dtype != column.dtype
        if is_narrowed and (column[rows] != values).any():
            raise InputError(f"{name} has a value that {column.dtype} cannot hold")


def _check_attributes(hook: HaloHook) -> None:
    who = name_of(hook)
    if hook.kind not in _GROUPS:
        raise InputError(f'{who}.kind must be "halos" or "subhalos", not {hook.kind!r}')
    if not isinstance(hook.radius, numbers.Real) or not 0 <= hook.radius < math.inf:
        raise InputError(f"{who}.radius must be a number of 0 or more, not {hook.radius!r}")
    if not isinstance(hook.columns, Mapping) or not hook.columns:
        raise InputError(f'{who}.columns must give names and types, such as {{"mass": "f4"}}')
    if type(hook).measure is HaloHook.measure and not has_batch_form(hook):
        raise InputError(f"{who} needs a method measure, or measure_batch")
    for words in ("units", "descriptions"):
        for name, text in getattr(hook, words).items():
            if name not in hook.columns or not isinstance(text, str):
                raise InputError(f"{who}.{words} must give text for its columns, not for {name!r}")


def _column(hook: HaloHook, name: Any) -> Column:
    who = name_of(hook)
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise InputError(f"{who}.columns: {name!r} must be of letters, digits and underscores")
    try:
        kind = np.dtype(hook.columns[name])
    except (TypeError, ValueError):
        kind = np.dtype(object)
    if kind.base.kind not in _FITS_IN or kind.base.char in "eg" or not kind.itemsize:
        raise InputError(
            f"{who}.columns: {name} must be bool, an integer, float32 or float64, or a vector "
            f'such as ("f4", 10); not {hook.columns[name]!r}'
        )
    meaning = hook.descriptions.get(name, f"From the hook {who}")
    return Column(kind.base.name, hook.units.get(name, "1"), meaning)
