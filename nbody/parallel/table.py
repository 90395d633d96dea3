"""A table spread over the ranks by a key, so that no rank holds all of it."""

from collections.abc import Collection

import numpy as np

from nbody.arrays import Array, Columns, join_rows, read_only, take_rows
from nbody.hashing import rows_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route


class KeyedTable:
    """Rows with a unique 64-bit `key` column, each kept on the home rank of its key.

    `rows` is this rank's share, in key order. The methods are collective. Since a row's place
    follows from its key, any ranks' shares can be handed to a table on any other ranks.
    """

    def __init__(self, communicator: Communicator, rows: Columns) -> None:
        self._communicator = communicator
        self.rows = take_rows(rows, slice(0))
        self.insert(rows)

    def insert(self, rows: Columns) -> None:
        """Add rows, each from any rank. A row replaces an older one with the same key."""
        arrived = Route.by_key(self._communicator, rows["key"]).send_columns(rows)
        merged = join_rows([arrived, self.rows])
        self.rows = take_rows(merged, np.unique(merged["key"], return_index=True)[1])

    def look_up(self, keys: Array, names: Collection[str] | None = None) -> tuple[Array, Columns]:
        """Which of `keys` are present, and the other (or the named) columns of those rows."""
        route, found, places = self._find(keys)
        present = route.reply(found)
        columns = {}
        for name, values in self.rows.items():
            if name != "key" and (names is None or name in names):
                answers = np.zeros((len(found), *values.shape[1:]), values.dtype)
                answers[found] = values[places]
                columns[name] = route.reply(answers)[present]
        return present, columns

    def update(self, keys: Array, column: str, values: Array) -> None:
        """Set one column in those rows that are present."""
        route, found, places = self._find(keys)
        self.rows[column][places] = route.send(values)[found]

    def remove(self, keys: Array) -> None:
        """Drop those rows that are present."""
        kept = np.ones(len(self.rows["key"]), bool)
        kept[self._find(keys)[2]] = False
        self.rows = take_rows(self.rows, kept)

    def _find(self, keys: Array) -> tuple[Route, Array, Array]:
        route = Route.by_key(self._communicator, keys)
        known, wanted = (read_only(k.view(np.int64)) for k in (self.rows["key"], route.send(keys)))
        rows = rows_of(known, np.ascontiguousarray(wanted))
        return route, rows >= 0, rows[rows >= 0]
