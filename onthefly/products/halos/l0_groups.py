"""L0 groups: FoF among the dense particles, each group gathered whole on one rank.

A group may span any number of slabs (Hadzhiyska et al. 2022, section 2.2.1). A slab is linked in
one or more strips of planes. Any link between two strips or slabs joins particles that are near a
face. Those form the seam, which is linked once more, together with the neighbouring ranks' seams.
"""

from typing import NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import State
from nbody.kernels.arrays import Array, offsets_of, rows_of_runs
from nbody.kernels.cells import plane_start
from nbody.kernels.memory import return_freed_memory
from nbody.queries import Queries
from onthefly.products.halos.kernels import HaloKernels
from onthefly.products.halos.members import Members, Pool
from onthefly.products.halos.thresholds import Thresholds


class Groups(NamedTuple):
    """Group i owns `members` from `offsets[i]` up to `offsets[i + 1]`."""

    members: Members
    offsets: Array

    def of_at_least(self, fewest: int) -> "Groups":
        """Those of so many particles."""
        sizes = np.diff(self.offsets)
        if (kept := sizes >= fewest).all():
            return self
        places = rows_of_runs(self.offsets[:-1][kept], sizes[kept])
        members = self.members.at(self.members.kernels.memory.upload(places))
        return Groups(members, offsets_of(sizes[kept]))


class _Seam(NamedTuple):
    """On the host: the dense particles that are near a face, with their labels in their strips."""

    position: Array
    labels: Array


def gather_groups(state: State, density: Array, limits: Thresholds, fewest: int) -> Groups:
    """`link_groups` among the particles that are dense enough. Collective."""
    pool = Pool(state, density)
    return link_groups(
        state,
        pool,
        Queries(state).dense_rows(density, limits.l0_density).astype(np.int32),
        limits.linking_length,
        fewest,
    )


def link_groups(state: State, pool: Pool, dense: Array, spacings: float, fewest: int) -> Groups:
    """This rank's groups of `fewest` or more, among these ascending int32 rows. Collective.

    A group goes to the rank that holds its first particle in canonical order. Groups are
    sorted by that particle and their members are in canonical order, so neither depends on the
    number of ranks.
    """
    kernels = pool.kernels
    length = spacings / state.box.particles_per_side
    # A label is the place of a group's first member among the dense particles.
    labels, seam = _link_strips(state, pool, dense, length)
    if seam is not None:
        starts = offsets_of(np.array(state.communicator.gather_all(len(dense))))
        names, least = _join_seams(state, kernels, seam, length, starts)
        labels, dense = _send_home(state, pool, labels, dense, names, least, starts)
    return_freed_memory(pool.own_count)
    places, offsets = kernels.group_by_label(labels, fewest)
    del labels
    return Groups(Members(pool, kernels.take(dense, places)), offsets)


def _link_strips(
    state: State, pool: Pool, dense: Array, length: float
) -> tuple[Array, _Seam | None]:
    """The labels within each strip, and the seam, unless one strip is the whole box."""
    kernels = pool.kernels
    memory = kernels.memory
    parts = kernels.parts_for(pool.own_count)
    if parts == 1 and state.communicator.size == 1:
        return kernels.fof_labels(pool.take("position", dense, kernels), length), None
    cells, window = Queries(state).cells()
    planes = np.unique(np.arange(parts + 1) * window.plane_count // parts)
    rows = kernels.take(cells, memory.upload(planes * window.per_side**2))
    edges = memory.download(np.searchsorted(dense, rows)).tolist()
    faces = [plane_start(window.first_plane + plane, window.per_side) for plane in planes.tolist()]
    reach = np.uint32(length * FIXED_POINT_RANGE + 1)
    labels = memory.arrays.empty(len(dense), np.int32)

    def link(strip: int, own_kernels: HaloKernels) -> _Seam:
        (first, stop), (low, high) = edges[strip : strip + 2], faces[strip : strip + 2]
        position = pool.take("position", dense[first:stop], own_kernels)
        own = labels[first:stop] = own_kernels.fof_labels(position, length) + np.int32(first)
        x = position[:, 0]
        is_near = (x - np.uint32(low) < reach) | (np.uint32(high - 1) - x < reach)
        near = own_kernels.rows_where(is_near)
        return _Seam(*(memory.download(own_kernels.take(v, near)) for v in (position, own)))

    none = _Seam(np.empty((0, 3), np.uint32), np.empty(0, np.int32))
    seams = [none, *kernels.over_parts(link, len(edges) - 1)]
    return labels, _Seam(*map(np.concatenate, zip(*seams, strict=True)))


def _join_seams(
    state: State, kernels: HaloKernels, seam: _Seam, length: float, starts: Array
) -> tuple[Array, Array]:
    """The seam's labels, and for each the least, among all ranks', that it is linked to.

    `starts` are the numbers of dense particles before each rank. Collective.
    """
    memory = kernels.memory
    lent, route = state.ghost_route(seam.position)
    position = np.concatenate([seam.position, route.send(seam.position[lent])])
    parts = memory.download(kernels.fof_labels(memory.upload(position), length))
    own, ghosts = np.split(parts, [len(seam.labels)])
    names, places = np.unique(seam.labels, return_inverse=True)
    least = starts[state.communicator.rank] + names.astype(np.int64)
    while True:  # each round carries the least label across one more face
        offers = np.full(len(parts), starts[-1])
        np.minimum.at(offers, own, least[places])
        np.minimum.at(offers, ghosts, route.send(least[places[lent]]))
        if not state.communicator.max((offers[own] < least[places]).any()):
            return names, least
        np.minimum.at(least, places, offers[own])


def _send_home(
    state: State,
    pool: Pool,
    labels: Array,
    dense: Array,
    names: Array,
    least: Array,
    starts: Array,
) -> tuple[Array, Array]:
    """Rename the labels, and lend the members of other ranks' groups to them. Collective.

    Returns the labels and the rows of the pool, with the guests' at the end of both.
    """
    communicator = state.communicator
    kernels = pool.kernels
    memory = kernels.memory
    first = starts[communicator.rank]
    # Negative labels are in no group of this rank. Here they lead to the entries of `least`.
    renamed = np.where(least >= first, least - first, -1 - np.arange(len(least)))
    table = memory.arrays.arange(len(labels), dtype=np.int32)
    if len(names):
        table[memory.upload(names)] = memory.upload(renamed.astype(np.int32))
    labels = kernels.take(table, labels)
    del table
    if communicator.size == 1:
        return labels, dense
    leaving = kernels.rows_where(labels < np.int32(0))
    theirs = least[-1 - memory.download(kernels.take(labels, leaving))]
    homes = np.searchsorted(starts, theirs, "right") - 1
    order = np.argsort(homes, kind="stable")
    sent = np.bincount(homes, minlength=communicator.size)
    received = communicator.alltoall(sent)
    pool.lend(kernels.take(dense, kernels.take(leaving, memory.upload(order))), sent, received)
    guests = communicator.alltoallv(theirs[order], sent, received) - first
    rows = pool.own_count + np.arange(len(guests))
    labels, dense = (
        np.concatenate([own, memory.upload(more.astype(np.int32))])
        for own, more in ((labels, guests), (dense, rows))
    )
    return labels, dense
