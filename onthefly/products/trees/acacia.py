"""ACACIA (Ivkovic and Teyssier 2022, section 3): link objects by their tracer particles.

The linker takes objects from any finder. Tracers and orphans live on the home rank of their
particle's ID, and each candidate link on the ranks of its two ends, so no rank sees them all.
"""

from dataclasses import dataclass

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import (
    Array,
    Columns,
    join_rows,
    places_in_runs,
    read_only,
    rows_of_runs,
    run_offsets,
    take_rows,
)
from nbody.kernels.compilation import kernel
from nbody.kernels.neighbours import first_at_least
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from nbody.parallel.routing import Route
from onthefly.products.halos.kinematics import ranked_rows

MAIN, MERGER, JUMPER = 0, 1, 2
"""The kinds of link. A jumper is a main link that skips epochs, and it cancels a merger."""


@dataclass(frozen=True, eq=False)
class Objects:
    """This rank's objects at one epoch. Object i owns members `offsets[i]` to `offsets[i + 1]`.

    `keys` (int64) ascend from rank to rank and from epoch to epoch. The members with the
    greatest `weights` become the tracers; with no weights, the first ones do. `sizes` stand in for
    the numbers of members in the merit.
    """

    keys: Array
    offsets: Array
    ids: Array
    weights: Array | None
    sizes: Array | None = None


class Linker:
    """Carries tracers and orphans from epoch to epoch. The methods are collective."""

    _is_exclusive = False  # whether no particle is in two objects

    def __init__(
        self, communicator: Communicator, tracer_count: int, threads: Threads | None = None
    ) -> None:
        self._communicator = communicator
        self._threads = threads or Threads()
        self._tracer_count = tracer_count
        ids, keys = np.empty(0, np.uint64), np.empty(0, np.int64)
        marks = {"key": ids, "object": keys}
        previous = {"key": keys, "size": keys, "core": ids}
        self.set_state({"tracers": marks, "orphans": marks, "previous": previous})

    def get_state(self) -> dict[str, Columns]:
        """This rank's rows of what is carried forward."""
        tables = {"tracers": self._tracers, "orphans": self.orphans, "previous": self._previous}
        return {name: table.rows for name, table in tables.items()}

    def set_state(self, tables: dict[str, Columns]) -> None:
        """Take back the rows of `get_state`, spread over the ranks in any way."""
        self._tracers = KeyedTable(self._communicator, tables["tracers"], self._threads)
        self.orphans = KeyedTable(self._communicator, tables["orphans"])
        """By particle ID, the key of the `object` that merged."""
        self._previous = KeyedTable(self._communicator, tables["previous"])

    def link(self, objects: Objects) -> Columns:
        """The links that end in this rank's objects, by descendant and with the main one first.

        The columns are `progenitor` and `descendant` (keys), `kind`, and `shared` (tracers).
        """
        counts = np.diff(objects.offsets)
        sizes = counts if objects.sizes is None else objects.sizes.astype(np.int64)
        ids = _ranked_ids(objects, self._threads)
        offsets = objects.offsets

        candidates = self._candidates(ids, offsets, sizes)
        del self._tracers  # before the new ones take up memory
        candidates["descendant"] = objects.keys[candidates["row"]]
        is_main, is_merger = _match(self._communicator, candidates)
        candidates["kind"] = np.where(is_main, MAIN, MERGER).astype(np.uint8)

        is_new = np.ones(len(sizes), bool)
        is_new[candidates["row"][is_main]] = False
        jumpers = self._jumpers(
            ids[rows_of_runs(offsets[:-1][is_new], counts[is_new])],
            np.repeat(objects.keys[is_new], counts[is_new]),
        )
        merged = take_rows(candidates, is_merger)
        self.orphans.insert({"key": merged["core"], "object": merged["progenitor"]})

        traced = np.minimum(counts, self._tracer_count)

        def trace(first: int, stop: int) -> Columns:
            own = traced[first:stop]
            rows = rows_of_runs(offsets[first:stop], own)
            return {"key": ids[rows], "object": np.repeat(objects.keys[first:stop], own)}

        parts = self._threads.over_batches(trace, offsets)
        tracers = {n: threaded.joined([p[n] for p in parts], self._threads) for n in parts[0]}
        previous = {"key": objects.keys, "size": sizes, "core": ids[objects.offsets[:-1]]}
        del parts
        self._tracers = KeyedTable(self._communicator, tracers, self._threads, self._is_exclusive)
        self._previous = KeyedTable(self._communicator, previous)

        return by_descendant(join_rows([jumpers, take_rows(candidates, is_main | is_merger)]))

    def inheritance(self, ids: Array, owner: Array, count: int) -> Array:
        """For each of `count` groups of particles, the earlier size that its tracers stand for.

        `owner` is each particle's group, or -1.
        """
        found, tracers = self._tracers.look_up(ids)
        sizes = self._previous.look_up(tracers["object"], ["size"])[1]["size"]
        # In whole 256ths, so that the sum does not depend on the order.
        shares = 256 * sizes // np.minimum(sizes, self._tracer_count)
        sums: Array = np.bincount(owner[found] + 1, shares, count + 1)[1:] / 256
        return sums

    def _candidates(self, ids: Array, offsets: Array, sizes: Array) -> Columns:
        """One row for each pair of an earlier object and one of this rank's that share tracers."""
        found, tracers = self._tracers.look_up(ids)
        rows, progenitors, shared = _count_shared(read_only(offsets), found, tracers["object"])
        previous = self._previous.look_up(progenitors)[1]
        # The paper's equation 6, with equal sizes counted as one particle apart.
        merit = shared / np.maximum(1, np.abs(previous["size"] - sizes[rows]))
        return {
            "row": rows,
            "progenitor": progenitors,
            "shared": shared,
            "merit": merit,
            "core": previous["core"],
        }

    def _jumpers(self, ids: Array, keys: Array) -> Columns:
        """Link each of these objects to the orphan that comes first among its members, if any."""
        found, orphans = self.orphans.look_up(ids)
        first = run_offsets(keys[found])[:-1]
        self.orphans.remove(ids[found][first])
        return {
            "progenitor": orphans["object"][first],
            "descendant": keys[found][first],
            "kind": np.full(len(first), JUMPER, np.uint8),
            "shared": np.ones(len(first), np.int64),
        }


def by_descendant(links: Columns) -> Columns:
    """Links in a catalogue's order: each descendant's main one, and then its others by key."""
    order = np.lexsort((links["progenitor"], links["kind"] == MERGER, links["descendant"]))
    return take_rows(links, order)


def _ranked_ids(objects: Objects, threads: Threads) -> Array:
    """Each object's IDs from the greatest weight down; ties go to the lower ID."""
    if (weights := objects.weights) is None:
        return objects.ids

    def rank(first: int, stop: int) -> Array:
        rows = slice(*objects.offsets[[first, stop]])
        offsets = objects.offsets[first : stop + 1] - rows.start
        ranked: Array = objects.ids[rows][ranked_rows(weights[rows], objects.ids[rows], offsets)]
        return ranked

    return threaded.joined(threads.over_batches(rank, objects.offsets), threads)


@kernel
def _count_shared(offsets: Array, found: Array, earlier: Array) -> tuple[Array, Array, Array]:
    """Each object's row, with each ascending key among its `found` members, and their number."""
    rows, keys, shared = np.empty((3, len(earlier)), np.int64)
    count = tracer = 0
    for row in range(len(offsets) - 1):
        first = count
        tracers = 0
        place = count
        for member in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            tracers += found[member]
        for key in earlier[tracer : tracer + tracers]:
            if place == count or keys[place] != key:
                place = first + first_at_least(keys[first:count], key)
                if place == count or keys[place] != key:
                    for later in range(count, place, -1):
                        keys[later], shared[later] = keys[later - 1], shared[later - 1]
                    rows[count] = row
                    keys[place] = key
                    shared[place] = 0
                    count += 1
            shared[place] += 1
        tracer += tracers
    return rows[:count], keys[:count], shared[:count]


def _match(communicator: Communicator, candidates: Columns) -> tuple[Array, Array]:
    """Which candidate links are main ones, and which are mergers.

    In round n every descendant that is still unmatched asks its n-th best progenitor, and every
    progenitor that is still free accepts the best that asks. A progenitor thus prefers to live
    on in a fragment than to merge. Those left free merge into their best descendant.
    """
    row = candidates["row"]
    choice = np.empty(len(row), np.int64)
    choice[_by_merit(candidates, "descendant", "progenitor")] = places_in_runs(row)
    route = Route.by_key(communicator, candidates["progenitor"])
    names = ("progenitor", "descendant", "merit", "shared")
    offers = route.send_columns({name: candidates[name] for name in names})
    order = _by_merit(offers, "progenitor", "descendant")
    progenitor = np.unique(offers["progenitor"], return_inverse=True)[1]
    is_free = np.ones(len(order), bool)

    def accept_best(asking: Array) -> Array:
        open_offers = order[(asking & is_free[progenitor])[order]]
        best = open_offers[run_offsets(progenitor[open_offers])[:-1]]
        is_free[progenitor[best]] = False
        accepted = np.zeros(len(order), bool)
        accepted[best] = True
        return route.reply(accepted)

    is_main = np.zeros(len(row), bool)
    asking = choice == 0
    turn = 0
    while communicator.max(asking.any()):
        is_main |= accept_best(route.send(asking))
        turn += 1
        asking = (choice == turn) & ~np.isin(row, row[is_main])
    return is_main, accept_best(np.ones(len(order), bool))


def _by_merit(links: Columns, end: str, other_end: str) -> Array:
    """Links by one end, best first; equal merits go by shared tracers and then by key."""
    return np.lexsort((links[other_end], -links["shared"], -links["merit"], links[end]))
