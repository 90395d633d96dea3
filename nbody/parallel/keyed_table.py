"""A table spread over the ranks by a key, so that no rank holds all of it."""

from collections.abc import Collection

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.hashing import as_keys, find_rows, index_of_distinct
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.routing import Route


class KeyedTable:
    """Rows with a unique 64-bit `key` column, each kept on the home rank of its key.

    The methods are collective. Since a row's place follows from its key, any ranks' shares can be
    handed to a table on any other ranks.
    """

    def __init__(
        self,
        communicator: Communicator,
        rows: Columns,
        threads: Threads | None = None,
        are_distinct: bool = False,
    ) -> None:
        """If the keys `are_distinct`, the arrays are kept, and not sorted just to be looked up."""
        self._communicator = communicator
        self._threads = threads or Threads()
        self._held = Route.by_key(communicator, rows["key"]).send_columns(rows)
        self._is_in_order = False
        self._slots: Array | None = None  # the keys' index, once one has been sought
        if not are_distinct:
            self._put_in_order()

    @property
    def rows(self) -> Columns:
        """This rank's share, in key order. It is not collective."""
        if not self._is_in_order:
            self._put_in_order()
        return self._held

    def insert(self, rows: Columns) -> None:
        """Add rows, each from any rank. A row replaces an older one with the same key."""
        arrived = Route.by_key(self._communicator, rows["key"]).send_columns(rows)
        self._held = {name: self._before_own(name, arrived.pop(name)) for name in [*arrived]}
        self._put_in_order()

    def look_up(self, keys: Array, names: Collection[str] | None = None) -> tuple[Array, Columns]:
        """Which of `keys` are present, and the other (or the named) columns of those rows."""
        route, found, places = self._find(keys)
        present = route.reply(found)
        columns = {}
        for name, values in self._held.items():
            if name != "key" and (names is None or name in names):
                columns[name] = threaded.take(self._threads, values, places)
                if self._communicator.size > 1:
                    answers = np.zeros((len(found), *values.shape[1:]), values.dtype)
                    answers[found] = columns[name]
                    columns[name] = route.reply(answers)[present]
        return present, columns

    def update(self, keys: Array, column: str, values: Array) -> None:
        """Set one column in those rows that are present."""
        own = self.rows[column]
        route, found, places = self._find(keys)
        own[places] = route.send(values)[found]

    def remove(self, keys: Array) -> None:
        """Drop those rows that are present."""
        kept = np.ones(len(self.rows["key"]), bool)
        kept[self._find(keys)[2]] = False
        if not kept.all():
            rows = threaded.rows_where(self._threads, len(kept), lambda part: kept[part])
            self._held = threaded.take_rows(self._threads, self._held, rows)
            self._slots = None

    def _put_in_order(self) -> None:
        """Of equal keys, the first is kept."""
        threads, held = self._threads, dict(self._held)
        self._held = {}  # so that each column is freed once it is copied
        keys = held["key"].view(np.int64)
        if len(keys) and keys.min() < 0:
            order = np.unique(held["key"], return_index=True)[1]
        else:
            keys, order = threaded.sorted_with_order(threads, keys)
            firsts = threaded.run_offsets(threads, keys)[:-1]
            order = order if len(firsts) == len(order) else threaded.take(threads, order, firsts)
            del firsts
        del keys
        self._held = {name: threaded.take(threads, held.pop(name), order) for name in [*held]}
        self._is_in_order, self._slots = True, None

    def _before_own(self, name: str, values: Array) -> Array:
        own = self._held[name]
        if not len(own):
            return values.astype(np.result_type(values, own), copy=False)
        return threaded.joined([values, own], self._threads)

    def _find(self, keys: Array) -> tuple[Route, Array, Array]:
        route = Route.by_key(self._communicator, keys)
        known = as_keys(self._held["key"])
        wanted = as_keys(route.send(keys))
        if self._slots is None:
            self._slots = index_of_distinct(self._threads, known)
        slots = self._slots
        found = np.empty(len(wanted), bool)
        places = self._threads.over_rows(
            lambda p: find_rows(slots, known, wanted[p], found[p]), len(found)
        )
        return route, found, threaded.joined(places, self._threads)
