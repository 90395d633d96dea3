"""Follow main branches back through the catalogues, reading only the rows that lie on them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from onthefly import registry
from onthefly.io.format import epoch_name
from onthefly.products.declaration import TreeSource
from onthefly.reading.files import RunFiles, unbroken_epochs
from onthefly.reading.table import Table

LISTS = ("Progenitors", "rowsA_merge", "rowsB_merge")
"""The columns that have no row for each halo."""

_MERGER = 1  # a link's kind
_ABOUT_HOST = {"host_separation": "position", "host_velocity": "velocity"}
_BESIDE_HALOS = ("Cleaning", "Associations")
_ROWS_PER_KEY = 64  # with fewer, reading a column is quicker than bisecting it


def history(
    run: RunFiles, redshift: float, rows: Any, columns: str | Sequence[str], kind: str
) -> Columns:
    """See `Run.history`."""
    if (source := registry.tree_sources().get(kind)) is None:
        raise InputError(f"the kinds are {', '.join(registry.tree_sources())}, not {kind!r}")
    last = run.table(kind, redshift, source.group)
    epochs = unbroken_epochs(run, kind)
    if epoch_name(redshift) not in (names := [*map(epoch_name, epochs)]):
        raise InputError(f"z = {redshift:g} is an interim; the epochs are {epochs}")
    epochs = epochs[: names.index(epoch_name(redshift)) + 1]
    rows = checked_rows(rows, last.row_count, f"{kind} at z = {redshift:g}")
    count = len(rows)
    stored = {name: source.nodes.get(_ABOUT_HOST.get(name, ""), name) for name in _listed(columns)}
    groups = {name: _group_of(run, source, redshift, own) for name, own in stored.items()}
    if stored.keys() & _ABOUT_HOST.keys():
        pointer = "parent" if kind == "halos" else "host"
        _group_of(run, source, redshift, pointer)
        rows = np.append(rows, last.read(pointer, rows))
    found: Columns = {}
    for epoch, there in _main_branches(run, source, epochs, rows):
        for name, own in stored.items():
            table = run.table(kind, epochs[epoch], groups[name])
            if name in _ABOUT_HOST:
                which = np.flatnonzero((there[:count] >= 0) & (there[count:] >= 0))
                values = np.subtract(*table.read(own, there[[which, count + which]]))
                if name == "host_separation":
                    values -= run.box.size * np.rint(values / run.box.size)
            else:
                which = np.flatnonzero(there[:count] >= 0)
                values = table.read(own, there[which])
            if name not in found:
                real = np.float32 if values.dtype == np.float32 else np.float64
                found[name] = np.full((count, len(epochs), *values.shape[1:]), np.nan, real)
            if values.shape[1:] != found[name].shape[2:]:
                raise InputError(f"{name} has no history, since its length differs by epoch")
            found[name][which, epoch] = values
    return found


def checked_rows(rows: Any, count: int, of_what: str) -> Array:
    """Indices, a mask or a slice, as indices into so many rows."""
    if isinstance(rows, slice):
        return np.arange(*rows.indices(count))
    given = np.atleast_1d(rows)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(f"rows must be integers, a slice, or a mask of the {count} {of_what}")
    for row in given[(given < 0) | (given >= count)][:1]:
        raise InputError(f"there is no row {row} among the {count} {of_what}")
    return given.astype(np.int64)


def _listed(columns: str | Sequence[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns)


def _group_of(run: RunFiles, source: TreeSource, redshift: float, name: str) -> str:
    known: list[str] = []
    for group in (source.group, *_BESIDE_HALOS):
        if group == source.group or run.has(source.folder, redshift, group):
            known += [n for n in run.table(source.folder, redshift, group) if n not in LISTS]
            if name in known:
                return group
    raise InputError(f"the {source.folder} have no column {name}; they have {', '.join(known)}")


def _main_branches(
    run: RunFiles, source: TreeSource, epochs: list[float], rows: Array
) -> Iterator[tuple[int, Array]]:
    """Latest first, each epoch's number and the branches' rows there, or -1."""
    kind, key = source.folder, source.nodes["key"]
    keys = np.full(len(rows), -1)  # of each branch's next object, which may be epochs earlier
    for epoch in reversed(range(len(epochs))):
        table = run.table(kind, epochs[epoch], source.group)
        if epoch == len(epochs) - 1:
            keys[rows >= 0] = table.read(key, rows[rows >= 0])
        else:
            rows = _first_rows(table, key, keys)
        yield epoch, rows
        if epoch:
            links = run.table(kind, epochs[epoch], "Links")
            here = np.flatnonzero(rows >= 0)
            firsts = _first_rows(links, "descendant", keys[here])
            keys[here] = -1
            here, firsts = here[firsts >= 0], firsts[firsts >= 0]
            is_main = links.read("kind", firsts) != _MERGER
            keys[here[is_main]] = links.read("progenitor", firsts[is_main])


def _first_rows(table: Table, name: str, keys: Array) -> Array:
    """Where each key first is in an ascending column, or -1."""
    count = table.row_count
    if count == 0:
        return np.full(len(keys), -1)
    if count < _ROWS_PER_KEY * len(keys):
        rows = np.searchsorted(table[name], keys)
    else:
        rows = np.zeros(len(keys), np.int64)
        for step in 2 ** np.arange(count.bit_length())[::-1]:
            rows += step * (table.read(name, np.minimum(rows + step, count) - 1) < keys)
    rows = np.minimum(rows, count - 1)
    return np.where(table.read(name, rows) == keys, rows, -1)
