"""Connected regions of dense leaves, each gathered whole on one rank with its particles."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from nbody.hooks import State
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, even_edges
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threads import Threads
from nbody.parallel.nearby import Stretch, route_into
from nbody.parallel.routing import Route, least_labels
from nbody.queries import Queries
from onthefly.products.clumps.adjacency import components, connect, locate
from onthefly.products.clumps.amr import REACH, Leaves, Shape, dense_leaves
from onthefly.products.clumps.octree import KEY_BITS

# The octree needs several times the memory of its leaves, so it is built a strip in y at a time.
_NARROWEST_STRIP, _MOST_STRIPS = 64, 8  # the width is in level-0 cells


def gather_regions(
    state: State, shape: Shape, split_at: int, threshold: float
) -> tuple[Leaves, Columns, Callable[[], Columns]]:
    """The leaves of this rank's regions, and their particles in canonical order. Collective.

    A region goes to the rank whose slab holds the corner of its leaf of least key. Particles
    have `position` and `level` (of their leaf). The function, also collective, gives their `id`
    and `velocity`, for which there is more room once the peaks are known.
    """
    communicator = state.communicator
    position = state.fixed_positions
    threads = state.threads
    leaves, levels = _own_leaves(state, shape, split_at, threshold)
    rows = np.flatnonzero(levels).astype(np.int32)
    particles = {"position": threaded.take(threads, position, rows), "level": levels[rows]}
    del levels
    return_freed_memory(len(position))
    homes = np.zeros(len(rows), np.min_scalar_type(communicator.size))
    if communicator.size > 1:
        leaves, homes[:] = _send_home(state, leaves, shape, particles)
    particles = Route(communicator, homes).send_columns(particles)

    def the_rest() -> Columns:
        queries = Queries(state)
        fetched = queries.fetch(queries.memory.upload(rows.astype(np.int64)), ("id", "velocity"))
        return Route(communicator, homes).send_columns(fetched)

    return_freed_memory(len(position))
    return Leaves(*leaves), particles, the_rest


def _own_leaves(
    state: State, shape: Shape, split_at: int, threshold: float
) -> tuple[list[Array], Array]:
    """The columns of the dense leaves with a corner in this slab, and its particles' levels."""
    position = state.fixed_positions
    threads = state.threads
    low, high = state.slabs.bounds
    slab = Stretch(low, high - low)
    cell = 2**32 / shape.side
    # The mesh is built far enough beyond the slab, and each strip of it, to be right inside.
    margin = REACH + 1
    lent, route = route_into(state.communicator, position[:, 0], slab.widened(margin * cell), False)
    ghosts = route.send(position[lent])
    first = math.floor(low / cell) - margin - 2
    count = min(shape.side, math.ceil(high / cell) + margin + 2 - first) if slab.length else 0
    rules = (
        range(first, first + count),
        split_at,
        threshold,
        state.box.particle_count / shape.side**3,
    )
    levels = np.zeros(len(position), np.uint8)
    found = []
    strips = min(_MOST_STRIPS, max(1, shape.side // _NARROWEST_STRIP))
    for start, stop in pairwise(even_edges(2**32, strips).tolist()):
        strip = Stretch(start, stop - start)
        near = strip.widened(margin * cell)
        rows = _rows_in(near, position[:, 1], threads)
        points = np.concatenate(
            [threaded.take(threads, position, rows), ghosts[near.holds(ghosts[:, 1])]]
        )
        return_freed_memory(len(position))
        leaves, own = dense_leaves(points, shape, *rules, threads)
        inside = strip.holds(points[: len(rows), 1])
        del points
        levels[rows[inside]] = own[: len(rows)][inside]
        is_own = slab.holds(_corner(leaves.key, shape, 0)) & strip.holds(
            _corner(leaves.key, shape, 1)
        )
        found.append([column[is_own] for column in leaves])
    return [np.concatenate(parts) for parts in zip(*found, strict=True)], levels


def _rows_in(stretch: Stretch, coordinates: Array, threads: Threads) -> Array:
    return threaded.rows_where(threads, len(coordinates), lambda p: stretch.holds(coordinates[p]))


def _corner(keys: Array, shape: Shape, axis: int) -> Array:
    cells = keys >> (2 - axis) * KEY_BITS & (1 << KEY_BITS) - 1
    corners: Array = ((cells << 32) // shape.finest).astype(np.uint32)
    return corners


def _send_home(
    state: State, leaves: list[Array], shape: Shape, particles: Columns
) -> tuple[list[Array], Array]:
    """The leaves that arrive, and the rank that each particle is for. It empties `leaves`."""
    communicator = state.communicator
    count = len(leaves[0])
    (low, high) = state.slabs.bounds
    beside = Stretch(low, high - low).widened(2**32 / shape.side)
    lent, route = route_into(communicator, _corner(leaves[0], shape, 0), beside, to_self=False)
    leaves[:] = [np.concatenate([column, route.send(column[lent])]) for column in leaves]
    return_freed_memory(len(state.fixed_positions))
    mesh = connect(Leaves(*leaves), shape, state.threads)
    parts = components(mesh)
    holders = locate(mesh, particles["position"], particles["level"], state.threads)
    del mesh
    return_freed_memory(len(state.fixed_positions))
    homes = least_labels(communicator, parts, np.full(count, communicator.rank), lent, route)[parts]
    route = Route(communicator, homes[:count])
    return [route.send(leaves.pop(0)[:count]) for _ in Leaves._fields], homes[holders]
