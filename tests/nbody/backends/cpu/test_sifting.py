import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Ghosts, ShortRange
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads


@pytest.mark.parametrize(("side", "per_cell"), [(3, 64), (4, 9), (6, 1)])
@pytest.mark.parametrize("radius", [0.02, 0.4, 1.0])
def test_sparse_cells_give_the_direct_sum(side, per_cell, radius):
    rng = np.random.default_rng(side)
    corners = np.repeat(np.indices((side,) * 3).reshape(3, -1).T, per_cell, axis=0)
    points = (corners + rng.uniform(0.001, 0.999, corners.shape))[: 1728 if side == 3 else -20]
    position = (points / side * 2**32).astype(np.uint32)
    is_target, out = rng.random(len(points)) < 0.7, np.zeros(points.shape, np.float32)
    backend, none = CpuBackend(Threads()), Ghosts(0, range(side), lambda: position[:0])
    ids = np.arange(len(points), dtype=np.uint64)
    tree = backend.build_tree(position, ids, is_target, CellWindow(side, 0, side), none)
    backend.pair_force(tree, is_target, ShortRange(radius, (1.0, 0, 0, 0, 0), 0.1, True, 1.0), out)

    offsets = (position - position[:, None]).view(np.int32) * (side / 2**32)
    r = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
    whole = np.where(r < radius, (10 - 15 * r / radius + 6 * (r / radius) ** 2) / radius**3, r**-3)
    exact = (offsets * ((whole - 1) * (r < 1))[..., None]).sum(axis=1)
    np.testing.assert_allclose(out, exact * is_target[:, None], atol=3e-5 * np.abs(exact).max())
