"""The CUDA kernels against their numba twins. `test_harness.py` also runs these sanitized."""

import sys

import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.backends.cpu.ordering import Sources
from nbody.backends.cpu.scratch import Scratch
from nbody.backends.cpu.tree import COUNT, FIRST, LEAF_SIZE, build_tree
from nbody.backends.interface import Ghosts, ShortRange
from nbody.box import Box
from nbody.errors import DeviceError
from nbody.force_split import ForceSplit
from nbody.gravity.accuracy import PRESETS, Grids
from nbody.gravity.lattice import LatticeForce, Shares
from nbody.gravity.p3m import Gravity, add_force_columns
from nbody.hardware.reference import check_forces
from nbody.hardware.selftest import batches_keep_bits, compare
from nbody.hardware.trials import Trials, difference_between, sample_positions
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from onthefly.cli.selftest import all_trials
from onthefly.products.lightcone.kernels import counting
from onthefly.products.lightcone.trials import ConeTrials

pytestmark = pytest.mark.long

CPU = CpuBackend(Threads())
SIDE = 6
WHOLE = CellWindow(SIDE, 0, SIDE)
LAW = ShortRange(0.05, ForceSplit(4.0).mesh_part, 0.2, True, 1.0)
ROUNDED = {
    "tree and pair force": 1e-5,
    "kernel density": 1e-5,
    "mesh deposit": 3e-4,
    "convolution": 1e-6,
    "influence function": 1e-6,
    "interpolation": 1e-5,
    "power by bin": 1e-6,
    "whole force": 2e-4,
    "halo columns": 1e-6,
    "unbinding": 5e-3,
    "concentrations": 1e-12,
    "initial conditions": 1e-5,
}


def pair_forces(backend, position, is_target=None, planes=range(SIDE)):
    """The tree, and the forces on the particles of a slab, with the others' as ghosts."""
    memory, plane = backend.memory, position[:, 0].astype(np.int64) * SIDE >> 32
    own = np.isin(plane, planes)
    beside = np.isin(plane, [(planes.start - 1) % SIDE, planes.stop % SIDE]) & ~own
    inner = planes if len(planes) == SIDE else range(2, max(2, len(planes)))
    ghosts = Ghosts(int(beside.sum()), inner, lambda: memory.upload(position[beside]))
    targets = memory.upload(own[own] if is_target is None else is_target[own])
    ids = memory.upload(np.flatnonzero(own).astype(np.uint64))
    window = CellWindow.around(planes.start, planes.stop, SIDE)
    tree = backend.build_tree(memory.upload(position[own]), ids, targets, window, ghosts)
    out = memory.arrays.zeros((int(own.sum()), 3), np.float32)
    backend.pair_force(tree, targets, LAW, out)
    return tree, memory.download(out), own


def test_every_operation_matches_its_twin(gpu):
    outcomes = [each for suite in all_trials() for each in compare(CPU, gpu, 14, suite)]
    assert len(outcomes) == 29
    assert [outcome.error for outcome in outcomes if outcome.error] == []
    assert [o for o in outcomes if not o.difference <= ROUNDED.get(o.operation, 0)] == []


@pytest.mark.parametrize("seed", [5, 18])
def test_pseudo_particles_outside_their_box_are_softened_on_both(gpu, seed):
    """In these boxes some are within the spline's radius of a target, and their node is not."""
    shift = np.random.default_rng(seed).integers(0, 2**32, 3, dtype=np.uint32)
    trials = (Trials(backend, sample_positions(48) + shift) for backend in (CPU, gpu))
    expected, found = (each.tree_and_pair_force()() for each in trials)
    assert difference_between(expected, gpu.memory.download(found)) < 1e-5


def test_both_backends_give_the_forces_of_plain_numpy(gpu):
    assert (check_forces(CPU), check_forces(gpu)) == (None, None)


@pytest.mark.parametrize("side", [32, 46])
def test_a_plane_has_the_same_bits_alone_as_in_a_full_batch(gpu, side):
    assert batches_keep_bits(gpu, side)


def test_a_transform_that_mixes_a_batch_s_planes_is_noticed(gpu, monkeypatch):
    transform = type(gpu.mesh_transform(32, range(0)))
    sound = transform._transform

    def mixing(self, plan, given, out, direction):
        sound(self, plan, given, out, direction)
        out[2] += 1e-6 * out[0]

    monkeypatch.setattr(transform, "_transform", mixing)
    assert not batches_keep_bits(gpu, 32)


@pytest.mark.parametrize("planes", [range(0), range(0, 1), range(2, 4), range(1, 6), range(SIDE)])
def test_the_rim_of_any_slab_is_listed_by_plane(gpu, planes):
    position = sample_positions(10)
    plane = position[:, 0].astype(np.int64) * SIDE >> 32
    expected = np.flatnonzero(~np.isin(plane, planes[1:-1]))
    for backend in (CPU, gpu):
        rows, counts = backend.rim_rows(backend.memory.upload(position), SIDE, planes)
        rows = backend.memory.download(rows)
        np.testing.assert_array_equal(np.sort(rows), expected)
        np.testing.assert_array_equal(plane[rows], np.repeat(np.arange(SIDE), counts))


def test_the_leaves_are_the_cpu_s(gpu):
    position = sample_positions(18)
    links = gpu.memory.download(pair_forces(gpu, position)[0].links)
    leaves, waiting = set(), list(range(WHOLE.cell_count))
    while waiting:
        first, count, child, _ = links[waiting.pop()].tolist()
        waiting += [child, child + 1] if child else []
        leaves |= {(first, count)} if count and not child else set()
    cells, sources = pair_forces(CPU, position)[0].cells, Sources(position, position[:0])
    expected = build_tree(cells, sources, Threads(), Scratch()).links[:, [FIRST, COUNT]]
    assert leaves == set(map(tuple, expected[expected[:, 1] <= LEAF_SIZE].tolist()))


@pytest.mark.parametrize("count", [0, 1, 16, 17, 32, 33, 64, 65, 1500])
def test_one_full_cell_with_ties_is_ordered_and_summed_as_on_the_cpu(gpu, count):
    rng = np.random.default_rng(count)
    position = rng.integers(0, 2**29, (count, 3), dtype=np.uint32)
    position[: count // 3] = rng.integers(0, 3, (count // 3, 3))  # one key, and equal positions
    ids = rng.permutation(count).astype(np.uint64)
    order = gpu.order(gpu.memory.upload(position), gpu.memory.upload(ids), WHOLE)
    np.testing.assert_array_equal(gpu.memory.download(order), CPU.order(position, ids, WHOLE))
    assert difference_between(pair_forces(CPU, position)[1], pair_forces(gpu, position)[1]) < 1e-5


@pytest.mark.parametrize(
    "planes", [range(0, 1), range(1, 3), range(2, 6), range(1, 6), range(3, 3)]
)
def test_a_slab_with_ghosts_gets_the_bits_of_the_whole_box(gpu, planes):
    position = sample_positions(12)
    is_target = np.random.default_rng(0).random(len(position)) < 0.4
    if not planes:
        position, is_target = position[:0], is_target[:0]
    _, forces, own = pair_forces(gpu, position, is_target, planes)
    assert forces.tobytes() == pair_forces(gpu, position, is_target)[1][own].tobytes()
    assert not forces[~is_target[own]].any()


def test_more_crossings_than_there_is_room_for_are_all_found(gpu, monkeypatch):
    monkeypatch.setattr(counting, "_FEWEST_CROSSINGS", 10)
    trials = (ConeTrials(backend, sample_positions(12)) for backend in (CPU, gpu))
    expected, found = (each.cone_to_a_list()()[1] for each in trials)
    assert len(found) > 100
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_force_that_is_not_finite_is_noticed(gpu, value):
    values = np.ones((999, 3), np.float32)
    values[500, 1] = value
    assert gpu.sum_of_squares(gpu.memory.upload(values), 1.0) == -1


def test_a_wrong_or_strided_array_is_refused(gpu):
    good = gpu.memory.arrays.zeros((4, 3), np.float32)
    wide = gpu.memory.arrays.zeros((4, 6), np.float32)
    for bad in (good.astype(np.float64), wide[:, :3], np.zeros((4, 3), np.float32)):
        with pytest.raises(TypeError, match="force must be"):
            gpu.kick(good, bad, 1.0)


def test_the_pool_of_nodes_grows_to_fit_and_a_sudden_overflow_stops_the_run(gpu, monkeypatch):
    position = sample_positions(12)
    expected = pair_forces(gpu, position)[1]
    monkeypatch.setattr(sys.modules["nbody.backends.cuda.tree"], "_SPARE_NODES", 0)
    monkeypatch.setattr(sys.modules["nbody.backends.cuda.backend"], "_NODES_PER_PARTICLE", 0.01)
    fresh = type(gpu)(gpu.memory, gpu.threads)
    np.testing.assert_array_equal(pair_forces(fresh, position)[1], expected)
    with pytest.raises(DeviceError, match="pool"):
        fresh.most_in_a_cell(pair_forces(fresh, position // 64)[0])


def test_the_lattice_s_term_is_the_cpu_s(gpu):
    box, accuracy = Box(16.0, 16**3, 1.0), PRESETS["standard"]
    grids = Grids.choose(box, accuracy, 0.3)
    position = np.random.default_rng(1).integers(0, 2**32, (500, 3), dtype=np.uint32)

    def forces(backend):
        particles = Particles({"position": position.copy(), "id": np.arange(500, dtype="u8")})
        particles.move_to(backend.memory)
        add_force_columns(particles)
        gravity = Gravity(Communicator(), backend, box, accuracy, grids, Timings())
        for share in (1.0, 0.4, 0.0):
            gravity.mesh.correct(LatticeForce(16, grids, 1.0), Shares(share, 0.7))
            gravity.update_all(particles, 0.3)
            yield particles.fetch("mesh_force").copy()

    whole, part, none = expected = list(forces(CpuBackend(Threads())))
    np.testing.assert_allclose(list(forces(gpu)), expected, atol=1e-4 * none.std())
    np.testing.assert_allclose(part - none, 0.4 * (whole - none), atol=1e-4 * none.std())
    assert (whole - none).std() > 0.01 * none.std()
