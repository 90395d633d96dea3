"""The halo finder on a GPU against the CPU's, from the same particles and densities."""

import h5py
import numpy as np
import pytest

from nbody.backends.cpu import CpuBackend
from nbody.box import Box, from_fixed_point, to_fixed_point
from nbody.cosmology import Cosmology
from nbody.hooks import State
from nbody.kernels.cells import CellWindow
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles
from onthefly.products.halos import device, kernels
from onthefly.products.halos.compaso import Rules
from onthefly.products.halos.hooks import find_halos
from onthefly.products.halos.structure import HaloStructure
from onthefly.products.halos.thresholds import Thresholds
from tests.support import compaso
from tests.support.boxes import nfw, read_gadget

pytestmark = pytest.mark.long

CPU = CpuBackend(Threads())


def catalogue(backend, side, size, ids, position, velocity, density=None):
    """The columns, the members and the densities at z = 0."""
    fixed, cosmology = to_fixed_point(position, size), Cosmology()
    order = CPU.order(fixed, ids, CellWindow(side // 2, 0, side // 2))
    columns = {"position": fixed, "momentum": velocity.astype(np.float32), "id": ids}
    particles = Particles({name: values[order] for name, values in columns.items()})
    particles.move_to(backend.memory)
    box = Box(size, side**3, cosmology.particle_mass(size / side))
    state = State(box, cosmology, Slabs.even(Communicator(), side // 2), particles, backend, 1, 0.0)
    density = state.kernel_density(0.4 * box.spacing) if density is None else density
    halos = state.products["halos"] = find_halos(state, backend.memory.upload(density), 35)
    HaloStructure().on_epoch(state)
    return halos.columns | state.products["structure"].columns, dict(halos.members), density


def assert_same_halos(found, expected):
    for name, values in expected[1].items():
        np.testing.assert_array_equal(found[1][name], values, name, strict=True)
    for name, values in expected[0].items():
        if values.dtype.kind != "f" or name.startswith(("SO_", "M", "R")):
            np.testing.assert_array_equal(found[0][name], values, name, strict=True)
        else:
            floor = 1e-4 if "eigenvecs" in name else 1e-6 * np.abs(values).mean()
            np.testing.assert_allclose(found[0][name], values, 1e-5, floor, err_msg=name)


def test_box_a_has_the_cpu_s_members_and_so_abacus_s(gpu, reference):
    ids, *motion = read_gadget(reference / "box_a/snapshot_z0.000.hdf5")
    given = 64, 32.0, ids.astype(np.uint64), *motion
    expected = catalogue(CPU, *given)
    found = catalogue(gpu, *given, expected[2])
    assert_same_halos(found, expected)
    with h5py.File(reference / "box_a/abacus_halos.hdf5") as file:
        np.testing.assert_array_equal(np.sort(found[0]["N"]), np.sort(file["z0.000/N"]))


def crowd(seed, count=14):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(30, 900, count)
    return np.concatenate(
        [rng.normal(0, 0.9, 3) + nfw(rng, n, np.cbrt(n / 1500), 5) for n in sizes]
    )


@pytest.mark.parametrize("widest", [0, 100, 10**6])
def test_wide_spheres_and_narrow_ones_compete_as_by_brute_force(gpu, monkeypatch, widest):
    monkeypatch.setattr(device, "_WIDEST_FOR_A_WARP", widest)
    fixed = to_fixed_point(crowd(widest), 40.0)
    position = from_fixed_point(fixed, 40.0)
    density = compaso.kernel_density(position, 40.0).astype(np.float32)
    level = Thresholds.at(0.3, 0.0).l2
    rules, offsets = Rules.of(level, 0.8, 40 / 2**32), np.array([0, len(fixed)])
    found = device.DeviceKernels(gpu).compaso(
        *map(gpu.memory.upload, (fixed, density)), offsets, rules
    )
    expected = compaso.compete(position, density, 40.0, *level[:2])
    assert expected.max() >= 3
    np.testing.assert_array_equal(gpu.memory.download(found.owner), expected)


def test_strips_and_batches_change_nothing(gpu, monkeypatch):
    """Clumps across the box's corner, and a filament that goes all the way round it."""
    rng = np.random.default_rng(1)
    filament = rng.normal(8, 0.02, (2000, 3))
    filament[:, 0] = np.linspace(0, 16, len(filament))
    position = np.concatenate([crowd(2, 5), filament])
    given = (
        16,
        16.0,
        np.arange(len(position), dtype="u8"),
        position,
        rng.normal(size=position.shape),
    )
    expected = catalogue(CPU, *given)
    assert len(filament) in expected[0]["L0_N"]
    monkeypatch.setattr(kernels, "_FEWEST_IN_PARTS", 0)
    monkeypatch.setattr(device, "_FEWEST_IN_A_BATCH", 1)
    for backend in (CPU, gpu):
        assert_same_halos(catalogue(backend, *given, expected[2]), expected)


@pytest.mark.parametrize("length", [0.01, 0.12, 0.3, 0.45])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_friends_of_friends_in_a_box_of_any_size(gpu, length, count):
    rng = np.random.default_rng(count)
    position = rng.normal(0, 3 * length, (min(count, int(4 / length**2)), 3))
    fixed = to_fixed_point(position, 1.0)
    found = gpu.memory.download(
        device.DeviceKernels(gpu).fof_labels(gpu.memory.upload(fixed), length)
    )
    np.testing.assert_array_equal(found, kernels.HaloKernels(Threads()).fof_labels(fixed, length))
