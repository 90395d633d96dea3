"""The Sussing format's compound tables, each with a second table that describes its columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import described
from onthefly.products.trees.pointers import PROPERTY_FIELDS

Words = Mapping[str, Mapping[str, str]]


def as_tables(columns: Columns, words: Words) -> tuple[Array, Array]:
    """The rows, and their columns' descriptions."""
    kinds = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    listed = [(n, words[n]["Description"].encode(), words[n]["Units"].encode()) for n in columns]
    return np.rec.fromarrays(list(columns.values()), dtype=kinds), np.array(listed, PROPERTY_FIELDS)


def columns_of(group: Any, table: str) -> dict[str, dict[str, str]]:
    """The attributes of each column of a table in an HDF5 group."""
    listed = {bytes(row[0]).decode(): row for row in group.get(f"{table}Prop", ())}
    return {
        name: described(listed[name][2], listed[name][1]) if name in listed else {}
        for name in group[table].dtype.names
    }
