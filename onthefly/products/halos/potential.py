"""The softened potential of a halo's members, and which of them it binds. G·m is 1."""

import numpy as np

from nbody.backends.cpu.simd import (
    LANES,
    Vector,
    load,
    multiply_add,
    reciprocal_root,
    splat,
    store,
    total,
    where_less,
)
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine

_LEAF_SIZE = 16
_OPENING_ANGLE = 0.35  # a node's farthest member over its distance; potentials are good to 1e-3
_DEEPEST = 64
_CENTRAL_BINDING = 2.5  # of the spline, times its radius


@kernel
def unbound_counts(
    points: Array, kinetic: Array, spline_radius: float, extra_depth: float
) -> tuple[int, int]:
    """How many are removed, again and again until all are bound: without and with `extra_depth`.

    `points` (n × 3) come in an order that keeps neighbours together.
    """
    nodes = np.empty((4 * (len(points) // _LEAF_SIZE + 1), 4))
    stack = np.empty((_DEEPEST, 3), np.int64)
    sources = np.empty_like(points)
    binding = np.zeros(len(points))
    is_bound = np.ones(len(points), np.bool_)
    _add_binding(points, points, is_bound, spline_radius, 1.0, nodes, stack, binding)
    binding -= _CENTRAL_BINDING / spline_radius  # each met itself
    removed = [0, 0]
    # What leaves the deeper well leaves the shallower too, so the second goes on from the first.
    for stage, extra in enumerate((extra_depth, 0.0)):
        leaving = 1
        while leaving:
            leaving = 0
            for row in range(len(points)):
                if is_bound[row] and kinetic[row] > binding[row] + extra:
                    is_bound[row] = False
                    for axis in range(3):
                        sources[leaving, axis] = points[row, axis]
                    leaving += 1
            removed[stage] += leaving
            _add_binding(
                sources[:leaving], points, is_bound, spline_radius, -1.0, nodes, stack, binding
            )
    return removed[0] + removed[1], removed[0]


@inlined
def _pair_depths(squares: Vector, spline_radius: float) -> Vector:
    """Minus the potential of Abacus's spline."""
    inverse = reciprocal_root(squares, True)
    scale = splat(1 / spline_radius, LANES)
    u = squares * inverse * scale
    inner = multiply_add(
        multiply_add(splat(-1.5, LANES), u, splat(5.0, LANES)), u, splat(-5.0, LANES)
    )
    inner = multiply_add(inner, u * u, splat(_CENTRAL_BINDING, LANES)) * scale
    return where_less(u, splat(1.0, LANES), inner, inverse)


@inlined
def _squares_to(group: Array, points: Array, row: int) -> Vector:
    squares = splat(1e-24, LANES)  # keeps a distance of nothing invertible
    for axis in range(3):
        along = load(group, axis * LANES, LANES) - splat(points[row, axis], LANES)
        squares = multiply_add(along, along, squares)
    return squares


@inlined
def _square(one: Array, other: Array) -> float:
    square: float = (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2
    return square


@inlined
def _push_halves(stack: Array, height: int, node: int, first: int, stop: int) -> int:
    middle = (first + stop) // 2
    stack[height, 0] = 2 * node
    stack[height, 1] = first
    stack[height, 2] = middle
    stack[height + 1, 0] = 2 * node + 1
    stack[height + 1, 1] = middle
    stack[height + 1, 2] = stop
    return height + 2


@subroutine
def _describe_nodes(sources: Array, nodes: Array, stack: Array) -> None:
    """Node i has the halves 2i and 2i + 1. Each gets its centre, and its radius squared."""
    stack[0, 0], stack[0, 1], stack[0, 2], height = 1, 0, len(sources), 1
    while height:
        height -= 1
        node, first, stop = stack[height, 0], stack[height, 1], stack[height, 2]
        for column in range(4):
            nodes[node, column] = 0
        for row in range(first, stop):
            for axis in range(3):
                nodes[node, axis] += sources[row, axis] / (stop - first)
        for row in range(first, stop):
            nodes[node, 3] = max(nodes[node, 3], _square(sources[row], nodes[node]))
        if stop - first > _LEAF_SIZE:
            height = _push_halves(stack, height, node, first, stop)


@kernel
def _add_binding(
    sources: Array,
    targets: Array,
    wanted: Array,
    spline_radius: float,
    sign: float,
    nodes: Array,
    stack: Array,
    binding: Array,
) -> None:
    """The wanted targets walk the tree together, a vector of them at a time."""
    if not len(sources):
        return
    _describe_nodes(sources, nodes, stack)
    rows = np.flatnonzero(wanted)
    group = np.empty((4, LANES), np.float32)
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        for lane in range(LANES):
            for axis in range(3):
                group[axis, lane] = targets[rows[first + min(lane, count - 1)], axis]
        store(group, 3 * LANES, _walk(group, sources, spline_radius, nodes, stack))
        for lane in range(count):
            binding[rows[first + lane]] += sign * group[3, lane]


@inlined
def _walk(group: Array, sources: Array, spline_radius: float, nodes: Array, stack: Array) -> Vector:
    """The depths at a group of targets. A node is opened for all if one of them is too near."""
    stack[0, 0], stack[0, 1], stack[0, 2], height = 1, 0, len(sources), 1
    zero, one = splat(0.0, LANES), splat(1.0, LANES)
    depths = zero
    while height:
        height -= 1
        node, first, stop = stack[height, 0], stack[height, 1], stack[height, 2]
        squares = _squares_to(group, nodes, node)
        nearest = splat(nodes[node, 3] / _OPENING_ANGLE**2, LANES)
        if total(where_less(squares, nearest, one, zero)) == 0:
            mass = splat(float(stop - first), LANES)
            depths = multiply_add(mass, _pair_depths(squares, spline_radius), depths)
        elif stop - first > _LEAF_SIZE:
            height = _push_halves(stack, height, node, first, stop)
        else:
            for row in range(first, stop):
                depths = depths + _pair_depths(_squares_to(group, sources, row), spline_radius)
    return depths
