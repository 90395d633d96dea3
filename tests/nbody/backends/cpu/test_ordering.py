import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads


@pytest.mark.parametrize("count", [2, 15, 16, 17, 127, 128, 129, 700])
@pytest.mark.parametrize("reach", [2**3, 2**22, 2**24, 2**30])
def test_a_cell_is_ordered_by_morton_key_then_position_then_id(count, reach):
    rng = np.random.default_rng(count)
    position = 2**30 - 1 - rng.integers(0, reach, (count, 3), dtype=np.uint32)
    ids = rng.permutation(count).astype(np.uint64)
    bits = [position[:, axis] >> bit & 1 for bit in range(20, 30) for axis in (2, 1, 0)]
    found = CpuBackend(Threads()).order(position, ids, CellWindow(4, 0, 4))
    np.testing.assert_array_equal(found, np.lexsort([ids, *position.T[::-1], *bits]))


@pytest.mark.parametrize("threads", [1, 3])
def test_cells_of_all_sizes_are_ordered_side_by_side(threads):
    rng = np.random.default_rng(threads)
    sizes = rng.choice([0, 0, 1, 2, 7, 8, 9, 60, 128, 129, 1500], 8**3)
    corners = np.repeat(np.indices((8, 8, 8)).reshape(3, -1).T, sizes, axis=0)
    reaches = np.repeat(rng.choice([2, 2**21, 2**29], 8**3), sizes)[:, None]
    position = (corners * 2**29 + rng.integers(0, reaches, corners.shape)).astype(np.uint32)
    position = rng.permutation(position)
    ids = rng.permutation(len(position)).astype(np.uint64)
    bits = [position[:, axis] >> bit & 1 for bit in range(19, 29) for axis in (2, 1, 0)]
    found = CpuBackend(Threads(threads)).order(position, ids, CellWindow(8, 0, 8))
    keys = [ids, *position.T[::-1], *bits, *(position >> 29).T[::-1]]
    np.testing.assert_array_equal(found, np.lexsort(keys))
