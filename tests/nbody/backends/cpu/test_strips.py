import numpy as np
import pytest

from nbody.backends import cpu
from nbody.backends.cpu import CpuBackend, strips
from nbody.backends.interface import Ghosts, ShortRange
from nbody.box import Box
from nbody.gravity.accuracy import PRESETS
from nbody.gravity.p3m import total_forces
from nbody.kernels.cells import CellWindow
from nbody.kernels.memory import discard
from nbody.kernels.threads import Threads

SIDE = 24
LAW = ShortRange(0.03, (1.0, 0, 0, 0, 0), 0.15, False, 1.0)


def clustered(count=30_000):
    """With a clump across the box's edge, and planes that are empty."""
    rng = np.random.default_rng(1)
    points = rng.random((count, 3)) * [0.8, 1, 1]
    centres = np.vstack([[0, 0.5, 0.5], rng.random((9, 3)) * 0.8])
    points[::2] = centres[rng.integers(0, 10, count // 2)] + rng.normal(0, 0.015, (count // 2, 3))
    return (points % 1 * 2**32).astype(np.uint32)


def everything(slab):
    backend, position = CpuBackend(Threads(2)), clustered()
    ids = np.arange(len(position), dtype=np.uint64)
    position = position[backend.order(position, ids, CellWindow(SIDE, 0, SIDE))]
    planes = position[:, 0].astype(np.int64) * SIDE >> 32
    is_own = np.isin(planes, slab)
    own = position[is_own]
    others = position[~is_own & np.isin(planes, np.array([slab.start - 1, slab.stop]) % SIDE)]
    ghosts = Ghosts(len(others), range(0), lambda: others)
    window, ids = CellWindow.around(slab.start, slab.stop, SIDE), ids[: len(own)]
    found = [backend.kernel_density(own, ids, window, ghosts, 0.3)]
    for is_target, is_sorted in ((ids >= 0, False), (ids >= 0, True), (ids % 7 == 0, False)):
        out = np.zeros(own.shape, np.float32)
        tree = backend.build_tree(own, ids, is_target, window, ghosts, is_sorted)
        found += [backend.pair_force(tree, is_target, LAW, out)[:2], out]
    return found


@pytest.mark.parametrize("slab", [range(SIDE), range(1, SIDE), range(2, SIDE), range(13)])
def test_strips_change_no_bit(monkeypatch, slab):
    whole = everything(slab)
    np.testing.assert_array_equal(whole[2], whole[4])  # sorted or not
    monkeypatch.setattr(strips, "FEWEST_PARTICLES", 100)
    window = CellWindow.around(slab.start, slab.stop, SIDE)
    assert len(strips.strips_of(window, np.full(window.plane_count, 500), 10_000)) > 2
    for found, expected in zip(everything(slab), whole, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_mesh_that_is_given_back_as_it_is_read_gives_the_same_forces(monkeypatch):
    given = CpuBackend(Threads()), clustered(), Box(1.0, 30_000, 1.0), 1e-3, PRESETS["fast"]
    expected, discarded = total_forces(*given), []
    monkeypatch.setattr(cpu, "_FEWEST_IN_A_PART", 1000)
    monkeypatch.setattr(cpu, "discard", lambda part: (discarded.append(len(part)), discard(part)))
    np.testing.assert_array_equal(total_forces(*given), expected)
    assert max(discarded) > 40
