"""Tables of a hook's own, in one more file for each epoch."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.hooks import BuiltInHook, State
from nbody.parallel.hdf5 import Dataset, described, write_hdf5
from onthefly.io.format import HOOK_TABLES
from onthefly.io.output import Output

_KEY = "tables of hooks"


def store_table(
    state: State,
    name: str,
    columns: Mapping[str, ArrayLike],
    units: Mapping[str, str] | None = None,
    descriptions: Mapping[str, str] | None = None,
) -> None:
    """From a hook's `on_epoch`, store a table that `run.table("hooks", redshift, name)` opens.

    The table has the rows of each rank in turn. A rank with no rows need not call this, so a sum
    over all ranks can be stored by one of them.

    Parameters
    ----------
    state : State
        The one that the hook was called with.
    name : str
        The table's name, of letters, digits and underscores.
    columns : mapping of array_like
        This rank's rows: numbers or vectors, as many in every column. They are copied.
    units, descriptions : mapping of str, optional
        For any of the columns.
    """
    if (tables := state._private.get(_KEY)) is None:
        raise InputError(f"the table {name} can be stored only from a hook's on_epoch")
    if name in tables:
        raise InputError(f"the table {name} has been stored already at z = {state.redshift:.3f}")
    for word in (name, *columns):
        if not (isinstance(word, str) and word.isascii() and word.isidentifier()):
            raise InputError(
                f"the table {name}: {word!r} must be of letters, digits and underscores"
            )
    units, descriptions = units or {}, descriptions or {}
    if unknown := (units.keys() | descriptions.keys()) - columns.keys():
        raise InputError(f"the table {name} has no column {min(unknown)} to describe")
    arrays = {column: np.array(values, ndmin=1, order="C") for column, values in columns.items()}
    for column, values in arrays.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"the table {name}: {column} is {values.dtype}, and must be numbers")
    if len({len(values) for values in arrays.values()}) != 1:
        lengths = {column: len(values) for column, values in arrays.items()}
        raise InputError(f"the table {name} needs columns of one length, and has {lengths}")
    tables[name] = {
        column: Dataset(values, described(units.get(column, "1"), descriptions.get(column, "")))
        for column, values in arrays.items()
    }


class TableOpener(BuiltInHook):
    """Comes before the users' hooks."""

    is_independent = True

    def on_epoch(self, state: State) -> None:
        state._private[_KEY] = {}


class TableWriter(BuiltInHook):
    """Comes after them."""

    is_independent = True

    def __init__(self, output: Output) -> None:
        self._output = output

    def on_epoch(self, state: State) -> None:
        communicator = state.communicator
        mine = state._private.pop(_KEY)
        heads = {
            name: {column: Dataset(d.rows[0:1], d.attributes) for column, d in table.items()}
            for name, table in mine.items()
        }
        everyone = communicator.gather_all(heads)
        datasets = {}
        with communicator.agreeing_on_input():
            for name in sorted({name for tables in everyone for name in tables}):
                model = _agreed(name, [tables[name] for tables in everyone if name in tables])
                for column, head in model.items():
                    own = mine[name][column].rows if _has_rows(mine.get(name)) else head.rows[0:0]
                    datasets[f"{name}/{column}"] = Dataset(own, head.attributes)
        if datasets:
            path = self._output.epoch_file(HOOK_TABLES, state.redshift)
            write_hdf5(communicator, path, datasets, self._output.attributes_at(state))


def _has_rows(table: dict[str, Dataset] | None) -> bool:
    return any(len(dataset.rows) for dataset in (table or {}).values())


def _agreed(name: str, tables: list[dict[str, Dataset]]) -> dict[str, Dataset]:
    """One rank's table, whose form all share. An empty list has no type, and so no say."""
    tables = [*filter(_has_rows, tables)] or tables[:1]
    forms = [
        {column: (d.rows[0:0].dtype.name, *d.rows[0:0].shape[1:]) for column, d in table.items()}
        for table in tables
    ]
    for form in (form for form in forms if form != forms[0]):
        raise InputError(f"the table {name} is {forms[0]} on one rank, and {form} on another")
    return tables[0]
