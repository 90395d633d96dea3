"""The softened potential of a halo's members, and which of them it binds. G·m is 1."""

import numpy as np

from nbody.arrays import Array
from nbody.compilation import inlined, kernel, subroutine

_LEAF_SIZE = 16
_OPENING_ANGLE = 0.35  # a node's farthest member over its distance; potentials are good to 1e-3
_DEEPEST = 64


@kernel
def unbound_counts(
    points: Array, kinetic: Array, spline_radius: float, extra_depth: float
) -> tuple[int, int]:
    """How many are removed, again and again until all are bound: without and with `extra_depth`.

    `points` (n × 3) come in an order that keeps neighbours together.
    """
    nodes = np.empty((4 * (len(points) // _LEAF_SIZE + 1), 4))
    stack, sources = np.empty((_DEEPEST, 3), np.int64), np.empty_like(points)
    depth, is_bound = np.zeros(len(points)), np.ones(len(points), np.bool_)
    _add_depths(points, points, is_bound, spline_radius, 1.0, nodes, stack, depth)
    depth -= _pair_depth(0.0, spline_radius)  # each met itself
    removed = [0, 0]
    # What leaves the deeper well leaves the shallower too, so the second goes on from the first.
    for stage, extra in enumerate((extra_depth, 0.0)):
        leaving = 1
        while leaving:
            leaving = 0
            for row in range(len(points)):
                if is_bound[row] and kinetic[row] > depth[row] + extra:
                    is_bound[row] = False
                    for axis in range(3):
                        sources[leaving, axis] = points[row, axis]
                    leaving += 1
            removed[stage] += leaving
            _add_depths(
                sources[:leaving], points, is_bound, spline_radius, -1.0, nodes, stack, depth
            )
    return removed[0] + removed[1], removed[0]


@inlined
def _pair_depth(square: float, spline_radius: float) -> float:
    """Minus the potential of Abacus's spline."""
    if square >= spline_radius**2:
        return float(1 / np.sqrt(square))
    u = float(np.sqrt(square) / spline_radius)
    return (2.5 - u * u * (5 - u * (5 - 1.5 * u))) / spline_radius


@inlined
def _square(one: Array, other: Array) -> float:
    square: float = (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 + (one[2] - other[2]) ** 2
    return square


@inlined
def _push_halves(stack: Array, height: int, node: int, first: int, stop: int) -> int:
    middle = (first + stop) // 2
    stack[height, 0], stack[height, 1], stack[height, 2] = 2 * node, first, middle
    stack[height + 1, 0], stack[height + 1, 1], stack[height + 1, 2] = 2 * node + 1, middle, stop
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


@subroutine
def _add_depths(
    sources: Array,
    targets: Array,
    wanted: Array,
    spline_radius: float,
    sign: float,
    nodes: Array,
    stack: Array,
    depth: Array,
) -> None:
    _describe_nodes(sources, nodes, stack)
    for target in range(len(targets) if len(sources) else 0):
        stack[0, 0], stack[0, 1], stack[0, 2] = 1, 0, len(sources)
        height, total = int(wanted[target]), 0.0
        while height:
            height -= 1
            node, first, stop = stack[height, 0], stack[height, 1], stack[height, 2]
            square = _square(targets[target], nodes[node])
            if nodes[node, 3] <= _OPENING_ANGLE**2 * square:
                total += (stop - first) * _pair_depth(square, spline_radius)
            elif stop - first > _LEAF_SIZE:
                height = _push_halves(stack, height, node, first, stop)
            else:
                for row in range(first, stop):
                    total += _pair_depth(_square(targets[target], sources[row]), spline_radius)
        depth[target] += sign * total
