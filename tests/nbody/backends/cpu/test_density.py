import numpy as np
import pytest
from scipy.spatial import cKDTree

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Ghosts
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads


def scene():
    """A field, a clump on the box's corner, a tight one inside a cell, and coincident points."""
    rng = np.random.default_rng(4)
    parts = rng.random((1500, 3)), rng.normal(0, 0.03, (1500, 3)), rng.normal(0.43, 4e-3, (1400, 3))
    return (np.vstack([*parts, np.full((300, 3), 0.7)]) % 1 * 2**32).astype(np.uint32)


def density(position, side, radius, threads):
    backend, window = CpuBackend(Threads(threads)), CellWindow(side, 0, side)
    ids = np.arange(len(position), dtype=np.uint64)
    order = backend.order(position, ids, window)
    found = np.empty(len(position), np.float32)
    none = Ghosts.none(window, position)
    found[order] = backend.kernel_density(position[order], ids, window, none, radius)
    return found


@pytest.mark.parametrize("side", [3, 8, 29])
@pytest.mark.parametrize("radius", [0.01, 0.2, 1.0])
def test_sparse_and_crowded_cells_have_the_sums_of_brute_force(side, radius):
    position = scene()
    points, reach = position / 2**32, radius / side
    one, other = cKDTree(points, boxsize=1).query_pairs(reach, output_type="ndarray").T
    squares = (((points[one] - points[other] + 0.5) % 1 - 0.5) ** 2).sum(axis=1)
    weights = 1 - squares / reach**2
    expected = np.bincount(one, weights, len(points)) + np.bincount(other, weights, len(points))

    found = density(position, side, radius, 1)
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=5e-5)
    assert found.min() >= 0
    np.testing.assert_array_equal(density(position, side, radius, 3), found)
