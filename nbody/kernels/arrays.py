"""Names for the array types that the whole project passes around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Columns = dict[str, Array]
"""A table: named arrays of one length."""


def take_rows(columns: Columns, rows: Array | slice) -> Columns:
    """The given rows (indices, a mask or a slice) of every column."""
    if isinstance(rows, slice):
        return {name: values[rows] for name, values in columns.items()}
    indices = np.flatnonzero(rows) if rows.dtype == bool else rows
    return {name: values.take(indices, axis=0) for name, values in columns.items()}


def join_rows(tables: Sequence[Columns]) -> Columns:
    """The rows of several tables with the same columns, one table after another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def offsets_of(counts: Array) -> Array:
    """Where each of a series of runs starts, and lastly where the final one ends."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def run_offsets(*keys: Array) -> Array:
    """The offsets of the runs of rows that are equal in every key."""
    changes = np.zeros(len(keys[0]) + 1, bool)
    changes[[0, -1]] = True
    for key in keys:
        changes[1:-1] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def places_in_runs(keys: Array) -> Array:
    """Each row's number within its run of equal keys."""
    runs = run_offsets(keys)
    places: Array = np.arange(len(keys)) - np.repeat(runs[:-1], np.diff(runs))
    return places


def rows_of_runs(starts: Array, counts: Array) -> Array:
    """The rows of several runs, one run after another."""
    rows: Array = np.repeat(starts - offsets_of(counts)[:-1], counts) + np.arange(counts.sum())
    return rows


def even_edges(count: int, parts: int) -> Array:
    """The edges that cut `count` rows into nearly equal parts."""
    return np.array([count * part // parts for part in range(parts + 1)], np.int64)


def read_only(values: Array) -> Array:
    """A view of `values` that refuses writes."""
    view = values.view()
    view.flags.writeable = False
    return view
