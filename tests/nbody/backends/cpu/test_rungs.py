import re

import numpy as np
import pytest

from nbody.backends import interface
from nbody.backends.cpu import CpuBackend
from nbody.backends.cuda.source import STEPPER
from nbody.backends.interface import RungRule
from nbody.hardware.trials import sample_positions
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads

PLAIN = RungRule(limit=1.0, last=3, kick=1.0, block=32, hot=np.inf, orbit=0.3)


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_of_neighbours_take_the_rung_of_their_rms_force(threads):
    rng = np.random.default_rng(1)
    backend, window = CpuBackend(Threads(threads)), CellWindow(8, 0, 8)
    position = sample_positions(20)
    position = position[backend.order(position, np.arange(8000, dtype=np.uint64), window)]
    force = (rng.normal(size=(8000, 3)) * rng.lognormal(size=(8000, 1))).astype(np.float32)
    limits, rung, expected = 0.4 * 4.0 ** np.arange(4), np.empty(8000, np.uint8), []
    deepest = backend.share_rungs(position, force, force, window, PLAIN._replace(limit=0.4), rung)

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


def rungs_of_one_block(momentum, force, **changes):
    position, rung = np.zeros((32, 3), np.uint32), np.empty(32, np.uint8)
    rule = PLAIN._replace(last=9, hot=1.0, **changes)
    given = position, momentum.astype(np.float32), force, CellWindow(8, 0, 8), rule, rung
    assert CpuBackend(Threads()).share_rungs(*given) == rung.max()
    return rung


TETRAHEDRA = np.tile([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], (8, 1)) / np.sqrt(8)
"""Momenta that differ by 1 from those of the next three rows."""
PULL = np.tile(np.float32([900, 0, 0]), (32, 1))
SWIRL = PULL * np.float32([[1], [-1]] * 16)
"""As strong, but with no direction to fall in."""


@pytest.mark.parametrize(
    ("speed", "kick", "rung"),
    [
        (0.5, 0.001, 5),  # cold: its 30 steps are for the encounters
        (1.5, 0.001, 4),  # warm: 2.3 times fewer
        (10, 0.001, 3),  # hot: no fewer than a quarter
        (100, 0.4, 4),  # its orbits need 12
        (10, 1.0, 5),  # and never make it take more than the 30
    ],
)
def test_a_hot_block_takes_the_steps_that_its_orbits_need(speed, kick, rung):
    flow = np.array([300.0, -20, 0])
    assert set(rungs_of_one_block(flow + speed * TETRAHEDRA, SWIRL, kick=kick)) == {rung}


def test_a_cold_subhalo_keeps_its_steps_among_its_hosts_particles():
    momentum = 100 * TETRAHEDRA
    momentum[8:20] *= 1e-3
    assert set(rungs_of_one_block(momentum, SWIRL, kick=0.01)) == {5}


def test_those_that_are_falling_in_go_deeper_than_those_that_are_leaving():
    # The orbits need 15 steps, and each particle moves by 0.32 of its radius in half a step.
    rung = rungs_of_one_block(10 * TETRAHEDRA, PULL, kick=0.005, orbit=0.03)
    np.testing.assert_array_equal(rung, np.where(TETRAHEDRA[:, 0] > 0, 5, 4))


def test_a_rank_with_no_planes_has_no_deep_rung():
    position, force = np.empty((0, 3), np.uint32), np.empty((0, 3), np.float32)
    given = position, force, force, CellWindow(8, 3, 0), PLAIN, np.empty(0, np.uint8)
    assert CpuBackend(Threads(2)).share_rungs(*given) == 0


@pytest.mark.parametrize(
    "name", ["FEWEST_STRETCHING", "PARTNERS", "LEAST_GAP", "MOST_STRETCH", "MOST_SHIFT", "WARM"]
)
def test_a_gpu_has_the_same_constants(name):
    (value,) = re.findall(rf"\b{name} = ([\d.]+)", STEPPER.text)
    assert float(value) == getattr(interface, name)
