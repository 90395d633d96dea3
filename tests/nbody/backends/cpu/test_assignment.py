import itertools

import numpy as np
import pytest
from scipy.interpolate import BSpline

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import MESH_MARGIN
from nbody.kernels.cells import CellWindow, plane_start
from nbody.kernels.threads import Threads

SPLINE = BSpline.basis_element([-2, -1, 0, 1, 2])


def smoothed_gradient(mesh, points):
    """Four-point differences of a periodic mesh, read with cubic B-splines."""
    near, far = ([np.roll(mesh, -n, a) - np.roll(mesh, n, a) for a in range(3)] for n in (1, 2))
    field = np.stack((8 * np.array(near) - np.array(far)) / 12, axis=-1)
    result = np.zeros(points.shape)
    for offset in itertools.product(range(-1, 3), repeat=3):
        nodes = np.floor(points).astype(int) + offset
        weights = SPLINE(points - nodes).prod(axis=1)
        result += weights[:, None] * field[tuple(nodes.T % len(mesh))]
    return result


@pytest.mark.parametrize("is_sorted", [True, False])
@pytest.mark.parametrize(("side", "cells"), [(32, 8), (32, 3), (34, 7), (50, 11)])
def test_the_gradient_is_that_of_the_differenced_mesh(side, cells, is_sorted):
    rng = np.random.default_rng(side + cells)
    position = rng.integers(0, 2**32, (3000, 3), np.uint32)
    faces = [(plane_start(cell, cells) - less) % 2**32 for cell in range(cells) for less in (0, 1)]
    position[:1000] = rng.choice(faces, (1000, 3))
    backend = CpuBackend(Threads())
    if is_sorted:
        ids = np.arange(len(position), dtype=np.uint64)
        position = position[backend.order(position, ids, CellWindow(cells, 0, cells))]
    mesh = rng.normal(1000, 1, (side,) * 3).astype(np.float32)  # its level must not leak in
    margin = MESH_MARGIN, MESH_MARGIN
    padded = np.pad(mesh, (margin, (0, 0), margin), "wrap")

    found = np.empty(position.shape, np.float32)
    backend.interpolate_gradient(position, cells, -MESH_MARGIN, padded, found)

    expected = smoothed_gradient(mesh.astype(float), position * (side / 2**32))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("side", "cells"), [(12, 3), (34, 7), (50, 11), (140, 35), (150, 33)])
def test_a_deposit_is_the_splines_sum_whatever_the_mesh_held(side, cells, threads):
    rng = np.random.default_rng(side + cells)
    position = rng.integers(0, 2**32, (3000, 3), np.uint32)
    starts = np.array([plane_start(cell, cells) for cell in range(cells)], np.uint32)
    position[:1000] = rng.choice(np.r_[starts, starts - np.uint32(1)], (1000, 3))
    position = position[position[:, 0].argsort()]
    backend = CpuBackend(Threads(threads))
    mesh = backend.new_mesh(side + 2 * MESH_MARGIN, side)[:, :side]
    mesh.fill(2**30)

    backend.deposit(position, starts, -MESH_MARGIN, 2.0**20, mesh)

    points, expected = position * (side / 2**32), np.zeros(mesh.shape)
    for offset in itertools.product(range(-1, 3), repeat=3):
        x, y, z = (nodes := np.floor(points).astype(int) + offset).T
        weights = SPLINE(points - nodes).prod(axis=1)
        np.add.at(expected, (x + MESH_MARGIN, y % side, z + MESH_MARGIN), weights)
    np.testing.assert_allclose(mesh / 2**20, expected, rtol=1e-5, atol=5e-5)
