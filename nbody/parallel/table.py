"""A table spread over the ranks by a key, so that no rank holds all of it."""

import numpy as np

from nbody.arrays import Array, Columns, join_rows, take_rows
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

    def look_up(self, keys: Array) -> tuple[Array, Columns]:
        """Which of `keys` are present, and the other columns of just those rows."""
        route, found, places = self._find(keys)
        present = route.reply(found)
        columns = {}
        for name, values in self.rows.items():
            if name != "key":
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
        return route, *find_sorted(self.rows["key"], route.send(keys))


def find_sorted(known: Array, keys: Array) -> tuple[Array, Array]:
    """Which `keys` are among the ascending `known`, and where just those are."""
    places = np.searchsorted(known, keys)
    found = places < len(known)
    found[found] = known[places[found]] == keys[found]
    return found, places[found]
