import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.hardware.trials import sample_positions
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_of_neighbours_take_the_rung_of_their_rms_force(threads):
    rng = np.random.default_rng(1)
    backend, window = CpuBackend(Threads(threads)), CellWindow(8, 0, 8)
    position = sample_positions(20)
    position = position[backend.order(position, np.arange(8000, dtype=np.uint64), window)]
    force = (rng.normal(size=(8000, 3)) * rng.lognormal(size=(8000, 1))).astype(np.float32)
    limits, rung, expected = np.array([2.0, 3.0, 4.5, 6.0]), np.empty(8000, np.uint8), []
    deepest = backend.share_rungs(position, force, window, limits, rung)

    sizes = np.bincount((position >> 29).astype(int) @ [64, 8, 1])
    assert sizes.max() > 200
    for cell in np.split(force.astype(float), np.cumsum(sizes[sizes > 0])[:-1]):
        count = -(-len(cell) // 32)
        for block in np.split(cell, np.arange(1, count) * len(cell) // count):
            rms = np.sqrt((block**2).sum(axis=1).mean())
            expected += [min(3, np.searchsorted(limits, rms))] * len(block)
    np.testing.assert_array_equal(rung, expected)
    assert (set(expected), deepest) == ({0, 1, 2, 3}, 3)

    momentum, factors = np.ones((8000, 3), np.float32), np.array([8.0, 4.0, 2.0, 1.0])
    backend.kick_by_rung(momentum, force, rung, 2, factors)
    np.testing.assert_allclose(momentum, 1 + force * (factors * [0, 0, 1, 1])[rung, None], 1e-6)


def test_a_rank_with_no_planes_has_no_deep_rung():
    position, force = np.empty((0, 3), np.uint32), np.empty((0, 3), np.float32)
    given = position, force, CellWindow(8, 3, 0), np.ones(4), np.empty(0, np.uint8)
    assert CpuBackend(Threads(2)).share_rungs(*given) == 0
