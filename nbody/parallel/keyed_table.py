"""A table spread over the ranks by a key, so that no rank holds all of it."""

from collections.abc import Collection

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.hashing import as_keys, find_rows, index_of_distinct
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route


class KeyedTable:
    """Rows with a unique 64-bit `key` column, each kept on the home rank of its key.

    `rows` is this rank's share, in key order. The methods are collective. Since a row's place
    follows from its key, any ranks' shares can be handed to a table on any other ranks.
    """

    def __init__(
        self, communicator: Communicator, rows: Columns, threads: Threads | None = None
    ) -> None:
        self._communicator = communicator
        self._threads = threads or Threads()
        self.rows = take_rows(rows, slice(0))
        self._slots: Array | None = None  # the keys' index, once one has been sought
        self.insert(rows)

    def insert(self, rows: Columns) -> None:
        """Add rows, each from any rank. A row replaces an older one with the same key."""
        arrived = Route.by_key(self._communicator, rows["key"]).send_columns(rows)
        merged = {name: self._before_own(name, values) for name, values in arrived.items()}
        keys = merged["key"].view(np.int64)
        if len(keys) and keys.min() < 0:
            order = np.unique(merged["key"], return_index=True)[1]
        else:
            keys, order = threaded.sorted_with_order(self._threads, keys)
            firsts = threaded.run_offsets(self._threads, keys)[:-1]
            order = (
                order if len(firsts) == len(order) else threaded.take(self._threads, order, firsts)
            )
            del firsts
        del keys, arrived
        self.rows = {
            name: threaded.take(self._threads, merged.pop(name), order) for name in [*merged]
        }
        self._slots = None

    def look_up(self, keys: Array, names: Collection[str] | None = None) -> tuple[Array, Columns]:
        """Which of `keys` are present, and the other (or the named) columns of those rows."""
        route, found, places = self._find(keys)
        present = route.reply(found)
        columns = {}
        for name, values in self.rows.items():
            if name != "key" and (names is None or name in names):
                columns[name] = threaded.take(self._threads, values, places)
                if self._communicator.size > 1:
                    answers = np.zeros((len(found), *values.shape[1:]), values.dtype)
                    answers[found] = columns[name]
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
        if not kept.all():
            rows = threaded.rows_where(self._threads, len(kept), lambda part: kept[part])
            self.rows = threaded.take_rows(self._threads, self.rows, rows)
            self._slots = None

    def _before_own(self, name: str, values: Array) -> Array:
        own = self.rows[name]
        if not len(own):
            return values.astype(np.result_type(values, own), copy=False)
        return threaded.joined([values, own], self._threads)

    def _find(self, keys: Array) -> tuple[Route, Array, Array]:
        route = Route.by_key(self._communicator, keys)
        known = as_keys(self.rows["key"])
        wanted = as_keys(route.send(keys))
        if self._slots is None:
            self._slots = index_of_distinct(self._threads, known)
        slots = self._slots
        found = np.empty(len(wanted), bool)
        places = self._threads.over_rows(
            lambda p: find_rows(slots, known, wanted[p], found[p]), len(found)
        )
        return route, found, threaded.joined(places, self._threads)
