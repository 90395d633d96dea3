"""Which of one object's particles bind each other, and in what order."""

from typing import NamedTuple

import numpy as np

from nbody.backends.cpu.simd import LANES, load, multiply_add, reciprocal_root, splat, store
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel, subroutine
from nbody.kernels.neighbours import separation
from nbody.kernels.sorting import SORT_WORKSPACE, sort_words
from nbody.kernels.threads import Threads

MOST_SOURCES = 1000
BINDING, IS_SOURCE, ENERGY, VALUES = 6, 7, 8, 9
"""Rows of `Workspace.points`, after the three of position and the three of velocity."""

SETTLED = 0.995  # a pass that keeps this share is the last
REFINED = 128  # the most bound, which are ordered again by the pull of all


class BindingRules(NamedTuple):
    """Lengths are comoving Mpc/h, and speeds km/s."""

    gravity: float  # G·m/a
    hubble: float  # a·H
    softening: float  # Plummer's
    unit: float  # of the fixed-point positions
    fewest: int
    sinks: bool


class Workspace(NamedTuple):
    """One thread's room. `points` and `spare` have `VALUES` rows, and `LANES` unused columns."""

    points: Array
    spare: Array
    listed: Array  # the name of each point
    removed: Array
    words: Array
    scratch: Array
    workspace: Array
    frame: Array  # the mean position and velocity


class Bound(NamedTuple):
    """By object: how many are bound, their mean velocity, and its particles in `bind`'s order."""

    sizes: Array
    velocities: Array
    order: Array  # places among all the objects' particles


class Binder:
    """Binds objects that are made of these particles, on the CPU's threads."""

    def __init__(
        self, position: Array, velocity: Array, rules: BindingRules, threads: Threads
    ) -> None:
        self.position = position
        self.velocity = velocity
        self.rules = rules
        self.threads = threads

    def bind(self, rows: Array, offsets: Array, trusted: Array) -> Bound:
        """`bind` for each run of `rows`, which has `rules.fewest` or more."""
        count = len(trusted)
        bound = Bound(
            np.zeros(count, np.int64), np.zeros((count, 3)), np.empty(len(rows), np.int32)
        )

        def work(first: int, stop: int) -> None:
            _bind_each(
                self.position, self.velocity, rows, offsets, first, stop, trusted, self.rules, bound
            )

        self.threads.over_runs(work, offsets)
        return bound


@kernel
def _bind_each(
    position: Array,
    velocity: Array,
    rows: Array,
    offsets: Array,
    first: int,
    stop: int,
    trusted: Array,
    rules: BindingRules,
    bound: Bound,
) -> None:
    most = 1
    for run in range(first, stop):
        most = max(most, offsets[run + 1] - offsets[run])
    lists = np.empty((4, most + 1), np.int64)
    workspace = Workspace(
        np.zeros((VALUES, most + LANES), np.float32),
        np.zeros((VALUES, MOST_SOURCES + LANES), np.float32),
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        np.empty(SORT_WORKSPACE, np.int64),
        np.zeros(6),
    )
    for run in range(first, stop):
        start = offsets[run]
        count = offsets[run + 1] - start
        lay_out(workspace.points, rows[start : start + count], position, velocity, rules.unit)
        for point in range(count):
            workspace.listed[point] = start + point
        bound.sizes[run] = bind(workspace, count, trusted[run], rules)
        for axis in range(3):
            bound.velocities[run, axis] = workspace.frame[3 + axis]
        for point in range(count):
            bound.order[start + point] = workspace.listed[point]


@inlined
def lay_out(points: Array, rows: Array, position: Array, velocity: Array, unit: float) -> None:
    """Make points of some particles, about the first of them."""
    origin = position[rows[0]]
    for point in range(len(rows)):
        row = np.uint64(rows[point])
        for axis in range(3):
            points[axis, point] = separation(position[row, axis], origin[axis]) * unit
            points[3 + axis, point] = velocity[row, axis]


@subroutine
def bind(workspace: Workspace, count: int, trusted: int, rules: BindingRules) -> int:
    """How many of `count` points are bound, starting from the frame of the first `trusted`.

    If they are too few, 0. Otherwise `listed` then has the bound by ascending energy, and after
    them the others, those that were removed last first.
    """
    points = workspace.points
    listed = workspace.listed
    alive = count
    sampled_from = 2 * count + 1
    leaving = 0
    weight = 1.0
    softening = 0.0
    take_frame(points, workspace.frame, trusted)
    while True:
        if 2 * alive < sampled_from:
            sampled_from = alive
            sources = _sample(workspace, alive)
            weight = alive / sources
            softening = rules.softening * np.cbrt(weight)  # a heavy source is no deeper a pit
            _add_binding(points, alive, workspace.spare, sources, softening, weight)
        else:
            _add_binding(points, alive, workspace.spare, leaving, softening, -weight)
        kept = leaving = 0
        for point in range(alive):
            binding = points[BINDING, point] - points[IS_SOURCE, point] * weight / softening
            points[ENERGY, point] = (
                _kinetic(points, point, workspace, rules) - rules.gravity * binding
            )
            if points[ENERGY, point] < 0:
                _copy(points, point, points, kept)
                listed[kept] = listed[point]
                kept += 1
                continue
            workspace.removed[alive - 1 - point + kept] = listed[point]
            if points[IS_SOURCE, point]:
                _copy(points, point, workspace.spare, leaving)
                leaving += 1
        if kept < rules.fewest:
            return 0
        take_frame(points, workspace.frame, kept)
        is_settled = kept >= SETTLED * alive
        alive = kept
        if is_settled:
            break
    _sort_by_energy(workspace, points, alive)
    for place in range(alive):
        workspace.removed[place] = listed[workspace.words[place]]
    if weight > 1:
        _refine(workspace, alive, rules)
    for place in range(count):
        listed[place] = workspace.removed[place]
    return alive


@inlined
def take_frame(points: Array, frame: Array, count: int) -> None:
    """Set the frame to the mean of the first points."""
    for row in range(6):
        total = 0.0
        for point in range(count):
            total += points[row, point]
        frame[row] = total / count


@inlined
def _copy(points: Array, point: int, others: Array, other: int) -> None:
    for row in range(VALUES):
        others[row, np.uint64(other)] = points[row, np.uint64(point)]


@inlined
def _kinetic(points: Array, point: int, workspace: Workspace, rules: BindingRules) -> float:
    square = 0.0
    for axis in range(3):
        flow = rules.hubble * (points[axis, point] - workspace.frame[axis])
        square += (points[3 + axis, point] - workspace.frame[3 + axis] + flow) ** 2
    return square / 2


@inlined
def _sample(workspace: Workspace, count: int) -> int:
    """Copy an even sample to `spare`. Points come by energy or by place, so it is stratified."""
    sources = min(count, MOST_SOURCES)
    for point in range(count):
        workspace.points[BINDING, point] = workspace.points[IS_SOURCE, point] = 0
    for source in range(sources):
        point = (2 * source + 1) * count // (2 * sources)
        workspace.points[IS_SOURCE, point] = 1
        _copy(workspace.points, point, workspace.spare, source)
    return sources


@subroutine
def _add_binding(
    targets: Array, count: int, sources: Array, source_count: int, softening: float, weight: float
) -> None:
    """Add Σ weight / √(r² + ε²), a vector of targets at a time."""
    stride = targets.shape[1]
    floor = splat(softening**2, LANES)
    for first in range(0, count, LANES):
        x = load(targets, first, LANES)
        y = load(targets, stride + first, LANES)
        z = load(targets, 2 * stride + first, LANES)
        depths = splat(0.0, LANES)
        for source in range(np.uint64(source_count)):
            along_x = x - splat(sources[0, source], LANES)
            along_y = y - splat(sources[1, source], LANES)
            along_z = z - splat(sources[2, source], LANES)
            squares = multiply_add(along_y, along_y, multiply_add(along_x, along_x, floor))
            depths = depths + reciprocal_root(multiply_add(along_z, along_z, squares), False)
        place = BINDING * stride + first
        total = multiply_add(depths, splat(weight, LANES), load(targets, place, LANES))
        store(targets, place, total)


@subroutine
def _sort_by_energy(workspace: Workspace, points: Array, count: int) -> None:
    """Put the points' numbers into `words`, that of least energy first."""
    for point in range(count):
        bits = np.float32(max(-points[ENERGY, point], 0)).view(np.int32) & 0x7FFFFFFF
        workspace.words[point] = (0x7FFFFFFF - bits) << 32 | point
    sort_words(workspace.words[:count], workspace.scratch, workspace.workspace)
    for place in range(count):
        workspace.words[place] &= 0xFFFFFFFF


@inlined
def _refine(workspace: Workspace, count: int, rules: BindingRules) -> None:
    """Order the most bound again, by the pull of all: a sample's noise would move the centre."""
    best = min(count, REFINED)
    core = workspace.spare
    for place in range(best):
        _copy(workspace.points, workspace.words[place], core, place)
        core[BINDING, place], workspace.listed[place] = 0, workspace.removed[place]
    _add_binding(core, best, workspace.points, count, rules.softening, 1.0)
    for place in range(best):
        binding = core[BINDING, place] - 1 / rules.softening
        core[ENERGY, place] = _kinetic(core, place, workspace, rules) - rules.gravity * binding
    _sort_by_energy(workspace, core, best)
    for place in range(best):
        workspace.removed[place] = workspace.listed[workspace.words[place]]
