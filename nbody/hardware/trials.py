"""The inputs on which the self-test tries each operation of a backend."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from nbody.backends.interface import (
    MESH_MARGIN,
    Backend,
    Ghosts,
    MeshTransform,
    PowerBins,
    RungRule,
    ShortRange,
)
from nbody.box import Box, to_fixed_point
from nbody.force_split import ForceSplit
from nbody.gravity.accuracy import PRESETS, Grids
from nbody.gravity.p3m import total_forces
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow, plane_start
from nbody.parallel.communicator import Communicator

_FORCE_TOLERANCE = 5e-4
"""The CPU's reciprocal roots are good to 6e-5, and a force has three of them."""

_ROUNDING = 1e-5
_MASS = 2.0**14  # of a particle on the mesh, where each of its 64 shares may round either way

Finish = Callable[[], Any]
"""Does the timed part of a trial. It returns its results, or a function that gives them."""


def sample_positions(side: int) -> Array:
    """`side`³ fixed-point positions: half uniform, and half in clumps, one on the box's corner."""
    rng = np.random.default_rng(side)
    count = side**3
    points = rng.random((count, 3))
    centres = rng.random((max(2, count // 4000), 3))
    centres[0] = 0
    half = count // 2
    radii = rng.random((half, 1)) / side
    points[:half] = rng.choice(centres, half) + radii * rng.normal(size=(half, 3))
    points[-20:] = points[-1]  # ties, which only the IDs can break
    return to_fixed_point(points, 1.0)


def difference_between(expected: Array, found: Array) -> float:
    """The greatest difference in any row, over the length of that row plus the mean length."""
    if expected.shape != found.shape:
        return np.inf
    if np.array_equal(expected, found):
        return 0.0
    expected, found = (rows.reshape(len(rows), -1) * 1.0 for rows in (expected, found))
    lengths = np.linalg.norm(expected, axis=1)
    return float((np.linalg.norm(found - expected, axis=1) / (lengths + lengths.mean())).max())


class Trials:
    """Each trial puts its input in the backend's memory, and returns the work to be timed.

    A product with kernels of its own subclasses this, with its own `tolerances`.
    """

    tolerances: ClassVar[dict[str, float]] = {
        "ordering": 0.0,
        "tree_and_pair_force": _FORCE_TOLERANCE,
        "interactions_counted": 0.0,
        "kernel_density": 1e-4,
        "mesh_deposit": 1e-3,
        "convolution": _ROUNDING,
        "influence_function": _ROUNDING,
        "interpolation": _ROUNDING,
        "kick": 0.0,
        "kick_on_rungs": 0.0,
        "shared_rungs": 0.0,
        "drift": 0.0,
        "scans": 0.0,
        "selections": 0.0,
        "rows_for_other_ranks": 0.0,
        "cells": 0.0,
        "power_by_bin": _ROUNDING,
        "whole_force": _FORCE_TOLERANCE,
    }
    """By the name of each trial's method, what `difference_between` the backends is allowed."""

    def __init__(self, backend: Backend, position: Array) -> None:
        self._backend = backend
        self._count = len(position)
        self._host_position = position
        self._box = Box(1.0, self._count, 1.0)
        self._softening = self._box.spacing / 40
        self._grids = Grids.choose(self._box, PRESETS["standard"], self._softening)
        self._window = CellWindow(self._grids.cells, 0, self._grids.cells)
        self._split = ForceSplit(self._grids.mesh / self._grids.cells)
        self._position = backend.memory.upload(position)
        self._ids = backend.memory.upload(np.arange(self._count, dtype=np.uint64)[::-1].copy())

    def results(self, finished: Any) -> list[Array]:
        """On the host, from what the timed part of a trial returned."""
        result = finished() if callable(finished) else finished
        results = result if isinstance(result, tuple) else (result,)
        return [self._backend.memory.download(values) for values in results]

    def ordering(self) -> Finish:
        return lambda: self._backend.order(self._position, self._ids, self._window)

    def tree_and_pair_force(self) -> Finish:
        finish = self._pairs(self._box.spacing * 0.6)
        return lambda: finish()[0]

    def interactions_counted(self) -> Finish:
        finish = self._pairs(self._box.spacing * 0.05)
        return lambda: finish()[1]

    def kernel_density(self) -> Finish:
        given = self._ordered(), self._ids, self._window, self._no_ghosts()
        return lambda: self._backend.kernel_density(*given, 0.3)

    def mesh_deposit(self) -> Finish:
        backend = self._backend
        cells = self._grids.cells
        by_x = backend.memory.upload(self._host_position[np.argsort(self._host_position[:, 0])])
        starts = np.array([plane_start(plane, cells) for plane in range(cells)], np.uint32)
        mesh = backend.memory.arrays.zeros(self._mesh_shape(), np.int32)

        def finish() -> Array:
            backend.deposit(by_x, starts, -MESH_MARGIN, _MASS, mesh)
            rows: Array = mesh.reshape(-1, mesh.shape[2])
            return rows

        return finish

    def convolution(self) -> Finish:
        side = self._grids.mesh
        memory = self._backend.memory
        transform = self._transform()
        (mesh, copies, rows) = self._counts()
        x, z = np.tril_indices(side // 2 + 1)
        squares = np.arange(side // 2 + 1)[:, None] ** 2 + x**2 + z**2
        influence = memory.upload(np.cos(squares).astype(np.float32))

        def finish() -> Array:
            transform.forward(mesh, copies)
            transform.filter(mesh, rows, influence, 0.5)
            transform.inverse(mesh, copies)
            return mesh.view(np.float32)

        return finish

    def influence_function(self) -> Finish:
        transform = self._transform()
        return lambda: transform.influence(self._split, 2.0)

    def interpolation(self) -> Finish:
        mesh = self._noise(self._mesh_shape())
        out = self._noise((self._count, 3))
        run = self._backend.interpolate_gradient
        position, cells = self._ordered(), self._grids.cells
        return lambda: _after(lambda: run(position, cells, -MESH_MARGIN, mesh, out), out)

    def kick(self) -> Finish:
        momentum, force = self._noise((self._count, 3)), self._noise((self._count, 3), seed=1)
        return lambda: _after(lambda: self._backend.kick(momentum, force, 0.37), momentum)

    def kick_on_rungs(self) -> Finish:
        momentum, force = self._noise((self._count, 3)), self._noise((self._count, 3), seed=1)
        rung = self._backend.memory.upload((np.arange(self._count) % 5).astype(np.uint8))
        spans = 0.5 ** np.arange(17)
        limits = 0.1 * 2.0 ** np.arange(6)

        def finish() -> tuple[Array, Array, Array]:
            deepest = self._backend.kick_rungs(momentum, force, rung, 2, spans, spans / 3, limits)
            return momentum, rung, np.array([deepest])

        return finish

    def shared_rungs(self) -> Finish:
        backend = self._backend
        position = self._ordered()
        momentum, force = self._noise((self._count, 3)), self._noise((self._count, 3), seed=1)
        rung = backend.memory.arrays.zeros(self._count, np.uint8)
        rule = RungRule(limit=0.025, last=5, kick=2.0, block=20, hot=2.0, orbit=0.3)

        def finish() -> tuple[Array, Array, Array]:
            deepest = backend.share_rungs(position, momentum, force, self._window, rule, rung)
            backend.kick_by_rung(momentum, force, rung, 2, 0.3 ** np.arange(17))
            return momentum, rung, np.array([deepest])

        return finish

    def drift(self) -> Finish:
        position = self._backend.memory.upload(self._host_position.copy())
        momentum = self._noise((self._count, 3))
        return lambda: _after(lambda: self._backend.drift(position, momentum, 3e8), position)

    def scans(self) -> Finish:
        backend = self._backend
        vectors = self._noise((self._count, 3))
        return lambda: (
            np.array([backend.sum_of_squares(vectors, 5e-5)]),
            np.array([backend.greatest_length(vectors)]),
        )

    def selections(self) -> Finish:
        backend = self._backend
        values = self._noise((self._count,))
        return lambda: (
            backend.rows_above(values, 0.7),
            backend.rows_among(self._ids, np.arange(3, 2 * self._count, 7, dtype=np.uint64)),
            backend.take(self._position, backend.rows_sampled(self._ids, 2**30)),
        )

    def rows_for_other_ranks(self) -> Finish:
        """A slab's rim is packed, and put in the place of every seventh row."""
        backend = self._backend
        memory = self._backend.memory
        cells = self._grids.cells
        ids = np.arange(self._count, dtype=np.uint64)
        columns = [
            memory.upload(x) for x in (self._host_position.copy(), ids.astype(np.uint8), ids)
        ]
        leaving = memory.upload(np.arange(self._count - 1, -1, -7, dtype=np.int32))

        def finish() -> Finish:
            rows, counts = backend.rim_rows(columns[0], cells, range(1, cells - 1))
            records = backend.pack_rows(columns, rows)
            arrivals = [memory.arrays.empty((len(rows), *x.shape[1:]), x.dtype) for x in columns]
            backend.unpack_rows(arrivals, records)
            backend.remove_rows(columns, leaving)

            def in_order() -> tuple[Array, ...]:
                arrived = [memory.download(values) for values in arrivals]
                kept = [memory.download(values[: -len(leaving)]) for values in columns]
                planes = arrived[0][:, 0].astype(np.int64) * cells >> 32
                by_id = (x[np.argsort(table[-1])] for table in (arrived, kept) for x in table)
                return counts, planes, *by_id

            return in_order

        return finish

    def cells(self) -> Finish:
        position = self._ordered()

        def finish() -> tuple[Array, Array]:
            cells = self._backend.cell_offsets(position, *self._window)
            return cells, np.array([self._backend.fullest_cell(cells)])

        return finish

    def power_by_bin(self) -> Finish:
        transform = self._transform()
        (mesh, copies, rows) = self._counts()
        reach = self._grids.mesh // 4
        of_square = np.sqrt(np.arange(reach**2 + 1)).astype(np.int32) - 1
        bins = PowerBins(of_square, 1.0 + np.arange(reach + 1))
        transform.forward(mesh, copies)
        return lambda: transform.bin_power(mesh, rows, bins).sum(axis=0)

    def whole_force(self, communicator: Communicator | None = None) -> Finish:
        return lambda: total_forces(
            self._backend,
            self._host_position,
            self._box,
            self._softening,
            PRESETS["standard"],
            communicator,
        )

    def _pairs(self, spline_radius: float) -> Finish:
        """The force on two particles in three, as in a sub-step, and the work that it took."""
        is_target = self._backend.memory.upload(np.arange(self._count) % 3 > 0)
        out = self._backend.memory.arrays.zeros((self._count, 3), np.float32)
        law = ShortRange(spline_radius * self._grids.cells, self._split.mesh_part, 0.2, True, 2.0)
        return lambda: (out, self._backend.pair_force(self._tree(is_target), is_target, law, out))

    def _tree(self, is_target: Array) -> Any:
        return self._backend.build_tree(
            self._position, self._ids, is_target, self._window, self._no_ghosts()
        )

    def _no_ghosts(self) -> Ghosts:
        return Ghosts.none(self._window, self._position)

    def _ordered(self) -> Array:
        order = self._backend.order(self._position, self._ids, self._window)
        return self._position.take(order, axis=0)

    def _transform(self) -> MeshTransform:
        return self._backend.mesh_transform(self._grids.mesh, range(self._grids.mesh))

    def _counts(self) -> tuple[Array, Array, Array]:
        """A random mesh whose first planes have a second copy; its `copies`; and its `rows`."""
        side = self._grids.mesh
        memory = self._backend.memory
        counts = np.random.default_rng(0).integers(-999, 999, self._mesh_shape(), np.int32)
        copies = np.column_stack([np.arange(side), np.arange(side) + side]).astype(np.int32)
        copies[copies >= len(counts)] = -1
        rows = np.arange(side * side).reshape(side, side).T.copy()
        return memory.upload(counts), copies, memory.upload(rows)

    def _mesh_shape(self) -> tuple[int, int, int]:
        side = self._grids.mesh
        return side + 2 * MESH_MARGIN, side, side + 2 * MESH_MARGIN

    def _noise(self, shape: tuple[int, ...], seed: int = 0) -> Array:
        values = np.random.default_rng(seed).standard_normal(shape, np.float32)
        return self._backend.memory.upload(values)


def _after(work: Callable[[], None], result: Array) -> Array:
    work()
    return result
