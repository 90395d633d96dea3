"""L0 groups: FoF among the dense particles, each group gathered whole on one rank.

A group may span any number of slabs (Hadzhiyska et al. 2022, section 2.2.1).
"""

from typing import NamedTuple

import numpy as np

from nbody.hooks import State
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, offsets_of, rows_of_runs
from nbody.kernels.compilation import kernel
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threads import Threads, add, lower
from nbody.parallel.routing import least_labels
from nbody.queries import Queries
from onthefly.products.halos.fof import fof_labels
from onthefly.products.halos.thresholds import Thresholds


class Groups(NamedTuple):
    """Group i owns `members` from `offsets[i]` on: `position`, `id`, `velocity`, and more."""

    members: Columns
    offsets: Array

    def of_at_least(self, fewest: int, threads: Threads) -> "Groups":
        """Those of so many particles."""
        sizes = np.diff(self.offsets)
        if (kept := sizes >= fewest).all():
            return self
        rows = rows_of_runs(self.offsets[:-1][kept], sizes[kept])
        return Groups(threaded.take_rows(threads, self.members, rows), offsets_of(sizes[kept]))


def first_rows(state: State) -> Array:
    """Where each rank's particles start in the canonical order. Collective."""
    return offsets_of(np.array(state.communicator.gather_all(Queries(state).count)))


def gather_groups(state: State, density: Array, limits: Thresholds, fewest: int) -> Groups:
    """This rank's groups of `fewest` particles or more.

    A group goes to the rank that holds its first particle in canonical order. Groups are
    sorted by that particle and their members are in canonical order, so neither depends on the
    number of ranks. The `index` column is each member's place in that order. Collective.
    """
    starts = first_rows(state)
    queries = Queries(state)
    threads = state.threads
    first = starts[state.communicator.rank]
    dense = queries.dense_rows(density, limits.l0_density)
    labels, rows = _grouped_rows(state, first, dense, limits.linking_length, fewest)
    del dense
    return_freed_memory(queries.count)
    names = "position", "id", "velocity", "density"
    if state.communicator.size == 1:
        members = queries.fetch(queries.memory.upload(rows), names, density)
        return Groups(members | {"index": rows}, threaded.run_offsets(threads, labels))
    sent = np.diff(np.searchsorted(labels, starts))
    received = state.communicator.alltoall(sent)
    labels, order = threaded.sorted_with_order(
        threads, state.communicator.alltoallv(labels, sent, received)
    )
    sizes = np.diff(threaded.run_offsets(threads, labels))
    del labels
    order = order[np.repeat(sizes >= fewest, sizes)]
    wanted = queries.memory.upload(rows)

    def gathered(values: Array) -> Array:
        return_freed_memory(queries.count)
        return threaded.take(threads, state.communicator.alltoallv(values, sent, received), order)

    members = {name: gathered(queries.fetch(wanted, (name,), density)[name]) for name in names}
    return Groups(members | {"index": gathered(first + rows)}, offsets_of(sizes[sizes >= fewest]))


def _grouped_rows(
    state: State, first: int, dense: Array, linking_length: float, fewest: int
) -> tuple[Array, Array]:
    """The ascending labels of the dense particles whose groups may be large enough, and their rows.

    A label is the canonical place of a group's first particle.
    """
    queries = Queries(state)
    threads = state.threads
    position = queries.fetch(dense, ("position",))["position"]
    rows = queries.memory.download(dense)
    lent, route = state.ghost_route(position)
    ghosts = route.send(position[lent])
    parts = fof_labels(
        threaded.joined([position, ghosts] if len(ghosts) else [position]),
        linking_length / state.box.particles_per_side,
        threads,
    )
    del position
    return_freed_memory(queries.count)
    # Only the parts that touch another slab need the others' say.
    labels, sizes = _first_members(threads, parts, rows, first)
    shared, places = np.unique(np.append(parts[lent], parts[len(rows) :]), return_inverse=True)
    ends = np.append(np.arange(len(shared)), places[len(lent) :])
    labels[shared] = least_labels(
        state.communicator, ends, labels[shared], places[: len(lent)], route
    )[: len(shared)]
    sizes[shared] = fewest
    kept = threaded.rows_where(
        threads, len(rows), lambda part: sizes[parts[: len(rows)][part]] >= fewest
    )
    labels, order = threaded.sorted_with_order(
        threads, threaded.take(threads, labels, threaded.take(threads, parts, kept))
    )
    return labels, threaded.take(threads, rows, threaded.take(threads, kept, order))


@kernel
def group_by_label(labels: Array, fewest: int) -> tuple[Array, Array]:
    """The rows of the labels that `fewest` or more share, and each label's offset.

    Labels are -1 for none, or less than their number. They ascend, and rows keep their order.
    """
    places = np.zeros(len(labels) + 1, np.int64)
    offsets = np.zeros(len(labels) // fewest + 2, np.int64)
    for label in labels:
        places[label + 1] += 1
    count = 0
    places[0] = -1
    for label in range(1, len(places)):
        size = places[label]
        places[label] = -1
        if size >= fewest:
            places[label], offsets[count + 1] = offsets[count], offsets[count] + size
            count += 1
    rows = np.empty(offsets[count], np.int64)
    for row, label in enumerate(labels):
        if places[label + 1] >= 0:
            rows[places[label + 1]] = row
            places[label + 1] += 1
    return rows, offsets[: count + 1]


def _first_members(threads: Threads, parts: Array, rows: Array, first: int) -> tuple[Array, Array]:
    """By part, the canonical place of its first particle of this rank, and how many it has here."""
    count = int(max(threads.over_rows(lambda p: parts[p].max(initial=0), len(parts)))) + 1
    labels = np.empty(count, np.int64)
    sizes = np.zeros(count, np.int32)
    threads.over_rows(lambda part: labels[part].fill(2**63 - 1), count)
    threads.over_rows(lambda p: _tally(parts[p], rows[p], first, labels, sizes), len(rows))
    return labels, sizes


@kernel
def _tally(parts: Array, rows: Array, first: int, labels: Array, sizes: Array) -> None:
    start = 0
    for stop in range(1, len(parts) + 1):
        if stop == len(parts) or parts[stop] != parts[start]:
            if first + rows[start] < labels[parts[start]]:
                lower(labels, parts[start], first + rows[start])
            add(sizes, parts[start], stop - start)
            start = stop
