"""Connected regions of dense leaves, each gathered whole on one rank with its particles."""

import math

import numpy as np

from nbody.arrays import Array, Columns
from nbody.hooks import State
from nbody.parallel.labels import least_labels
from nbody.parallel.nearby import Stretch, route_into
from nbody.parallel.routing import Route
from onthefly.clumps.adjacency import components, connect, locate
from onthefly.clumps.mesh import REACH, Leaves, Shape, dense_leaves
from onthefly.clumps.octree import KEY_BITS


def gather_regions(
    state: State, shape: Shape, split_at: int, threshold: float
) -> tuple[Leaves, Columns]:
    """The leaves of this rank's regions, and their particles in canonical order. Collective.

    A region goes to the rank whose slab holds the corner of its leaf of least key. Particles
    have `id`, `position`, `velocity` and `level` (of their leaf).
    """
    communicator, position = state.communicator, state.fixed_positions
    low, high = state.slabs.bounds
    slab, cell = Stretch(low, high - low), 2**32 / shape.side
    # Each rank builds the mesh far enough beyond its slab to be right inside it.
    margin = REACH + 1
    lent, route = route_into(communicator, position[:, 0], slab.widened(margin * cell), False)
    first = math.floor(low / cell) - margin - 2
    planes = min(shape.side, math.ceil(high / cell) + margin + 2 - first) if slab.length else 0
    leaves, levels = dense_leaves(
        np.concatenate([position, route.send(position[lent])]),
        shape,
        range(first, first + planes),
        split_at,
        threshold,
        state.box.particle_count / shape.side**3,
    )
    rows = np.flatnonzero(levels[: len(position)])
    particles = {
        "id": state.ids[rows],
        "position": position.take(rows, axis=0),
        "velocity": state.velocities_of(rows),
        "level": levels[rows],
    }
    if communicator.size == 1:
        return leaves, particles
    is_own = slab.holds(_corner_x(leaves, shape))
    leaves = Leaves(*(column[is_own] for column in leaves))
    leaf_homes, particle_homes = _homes(state, leaves, shape, slab.widened(cell), particles)
    route = Route(communicator, leaf_homes)
    return Leaves(*map(route.send, leaves)), Route(communicator, particle_homes).send_columns(
        particles
    )


def _corner_x(leaves: Leaves, shape: Shape) -> Array:
    corners: Array = (((leaves.key >> 2 * KEY_BITS) << 32) // shape.finest).astype(np.uint32)
    return corners


def _homes(
    state: State, leaves: Leaves, shape: Shape, beside: Stretch, particles: Columns
) -> tuple[Array, Array]:
    """The rank that each of this rank's leaves goes to, and each of its particles."""
    communicator, count = state.communicator, len(leaves.key)
    lent, route = route_into(communicator, _corner_x(leaves, shape), beside, to_self=False)
    with_ghosts = (np.concatenate([column, route.send(column[lent])]) for column in leaves)
    mesh = connect(Leaves(*with_ghosts), shape)
    parts = components(mesh)
    homes = least_labels(communicator, parts, np.full(count, communicator.rank), lent, route)[parts]
    return homes[:count], homes[locate(mesh, particles["position"], particles["level"])]
