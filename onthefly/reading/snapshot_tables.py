"""The Sussing format's compound tables, and its optional tables of properties for each epoch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, places_in_runs, take_rows
from nbody.parallel.hdf5 import described
from onthefly.products.trees.pointers import POINTERS, PROPERTY_FIELDS

Words = Mapping[str, Mapping[str, str]]

_OF_THE_TREE = {*POINTERS, "Snapshot", "Density", "Mass", "MainSubhaloFlag", "MainProgenitorFlag"}


def as_tables(columns: Columns, words: Words) -> tuple[Array, Array]:
    """The rows, and their columns' descriptions."""
    kinds = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    listed = [(n, words[n]["Description"].encode(), words[n]["Units"].encode()) for n in columns]
    return np.rec.fromarrays(list(columns.values()), dtype=kinds), np.array(listed, PROPERTY_FIELDS)


def table_columns(group: Any, table: str) -> dict[str, dict[str, str]]:
    """The attributes of each column of a table in an HDF5 group."""
    listed = {bytes(row[0]).decode(): row for row in group.get(f"{table}Prop", ())}
    return {
        name: described(listed[name][2], listed[name][1]) if name in listed else {}
        for name in group[table].dtype.names
    }


def write(file: Any, columns: Columns, words: dict[str, Any], epochs: Array, offset: int) -> None:
    """Move what the trees can do without from `columns` into the file, and put in `HaloIndex`."""
    if "HaloIndex" in columns and "CatalogRow" not in columns:
        columns["CatalogRow"], words["CatalogRow"] = columns["HaloIndex"], words["HaloIndex"]
    columns.pop("HaloIndex", None)
    moved = {
        n: v if n == "Mass" else columns.pop(n)
        for n, v in list(columns.items())
        if n == "Mass" or n not in _OF_THE_TREE
    }
    order = np.lexsort((moved.get("CatalogRow", epochs), epochs))
    columns["HaloIndex"] = np.empty(len(order), np.int64)
    columns["HaloIndex"][order] = offset + places_in_runs(epochs[order])
    words["HaloIndex"] = described("1", "Place in the epoch's SnapHalo, from HaloIndexOffset")
    edges = np.searchsorted(epochs[order], np.arange(len(file["Snapshots/Snap"]) + 1))
    for epoch in range(len(edges) - 1):
        rows = order[edges[epoch] : edges[epoch + 1]]
        group = file.create_group(f"Snapshots/Snapshot{epoch + 1}")
        group.attrs["NSnapHalo"] = np.int32(len(rows))
        group["SnapHalo"], group["SnapHaloProp"] = as_tables(take_rows(moved, rows), words)


def columns_of(file: Any) -> dict[str, dict[str, str]]:
    """The attributes of each column of such tables, if every epoch has one."""
    groups = _groups(file)
    return table_columns(groups[0], "SnapHalo") if groups else {}


def read(file: Any, name: str, epochs: Array, places: Array) -> Array:
    """One column, for the halos at these places of these epochs' tables."""
    parts = [group["SnapHalo"].fields(name)[...] for group in _groups(file)]
    counts = np.array([len(part) for part in parts])
    if ((places < 0) | (places >= counts[epochs])).any():
        raise InputError(f"{file.filename}: HaloIndex points outside the tables by snapshot")
    values: Array = np.concatenate(parts)[(np.cumsum(counts) - counts)[epochs] + places]
    return values


def _groups(file: Any) -> list[Any]:
    first = 0 if "Snapshots/Snapshot0" in file else 1  # the paper counts from 1
    names = [f"Snapshots/Snapshot{first + n}" for n in range(len(file["Snapshots/Snap"]))]
    return [file[name] for name in names] if all(f"{n}/SnapHalo" in file for n in names) else []
