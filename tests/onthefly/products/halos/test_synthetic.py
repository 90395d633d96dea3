"""Halos whose masses and centres are known, in a box of unit spacing."""

import numpy as np
import pytest

from onthefly.products.halos.thresholds import Thresholds
from tests.support.boxes import OMEGA_M, lattice, nfw, periodic, write_gadget
from tests.support.runs import analyze

SIZE = 32
LIMITS = Thresholds.at(OMEGA_M, 0.0)


def radius_of(count):
    return np.cbrt(count / (4 * np.pi / 3 * LIMITS.l1.enclosed_density))


def find(tmp_path, halos, concentration=4.0):
    """Find (count, centre, speed along x) halos. Returns the columns, largest first."""
    rng = np.random.default_rng(11)
    parts = [centre + nfw(rng, n, radius_of(n), concentration) for n, centre, _ in halos]
    speeds = np.concatenate([np.full(n, speed) for n, _, speed in halos])
    field = rng.permutation(lattice(SIZE, SIZE) + 0.5)[len(speeds) :]
    velocities = np.zeros((SIZE**3, 3))
    velocities[: len(speeds), 0] = speeds
    positions = np.concatenate([*parts, field]) % SIZE
    snapshot = write_gadget(tmp_path / "halos.hdf5", positions, SIZE, 0.0, velocities)
    columns = dict(analyze(tmp_path / "out", [snapshot]).halos(0.0))
    order = np.argsort(columns["N"])[::-1]
    return {name: values[order] for name, values in columns.items()}


def assert_found(found, halos, mass_tolerance, distance):
    counts, centres, speeds = zip(*halos, strict=True)
    np.testing.assert_allclose(found["N"], counts, rtol=mass_tolerance)
    assert np.linalg.norm(periodic(found["x_L2com"] - centres, SIZE), axis=1).max() < distance
    np.testing.assert_allclose(found["v_L2com"][:, 0], speeds, atol=0.15 * np.ptp(speeds))


def test_isolated_hosts_on_a_corner_a_face_and_inside(tmp_path):
    halos = [(8000, [0, 0, 0], 100), (2000, [31.9, 9, 20], -300), (400, [16, 16, 16], 0)]
    # A shallow profile, so that L0's density cut lies outside the L1 sphere.
    found = find(tmp_path, halos, concentration=2.0)
    assert_found(found, halos, 0.08, 0.04)
    radii = radius_of(np.array([8000, 2000, 400]))
    np.testing.assert_allclose(found["SO_radius"], radii, rtol=0.04)


def test_a_concentrated_host_has_its_circular_speed_and_core(tmp_path):
    count, concentration = 10_000, 8.0
    found = find(tmp_path, [(count, [5, 6, 7], 0)], concentration)
    x = np.linspace(1e-3, 1, 5000)
    enclosed = np.log1p(concentration * x) - concentration * x / (1 + concentration * x)
    enclosed *= count / enclosed[-1]
    r, gravity = x * radius_of(count), 3e4 * OMEGA_M / (8 * np.pi)
    assert found["vcirc_max_L2com"] == pytest.approx(
        [np.sqrt(gravity * enclosed / r).max()], rel=0.01
    )
    in_core = enclosed > 4 * np.pi / 3 * r**3 * LIMITS.l2.enclosed_density
    assert found["L2_N"][0, 0] == pytest.approx(enclosed[in_core][-1], rel=0.02)


def test_a_close_pair_in_one_group_is_split(tmp_path):
    apart = 0.9 * (radius_of(3000) + radius_of(2400))
    halos = [(3000, [0, 3, 3], 200), (2400, [-apart, 3, 3], -200)]
    found = find(tmp_path, halos, concentration=2.0)
    assert found["L0_N"][0] == found["L0_N"][1] > 5000
    assert_found(found, halos, 0.12, 0.06)


def test_a_satellite_outside_the_host_s_sphere_is_a_halo_and_one_deep_inside_is_not(tmp_path):
    edge = radius_of(8000)
    host, outer = (8000, [9, 9, 9], 0), (500, [9, 9 + 1.2 * edge, 9], 400)
    inner = (400, [9, 9, 9 + 0.7 * edge], 0)
    found = find(tmp_path, [host, outer, inner], concentration=3.0)
    assert found["L0_N"][0] == found["L0_N"][1]
    assert_found(found, [(8400, *host[1:]), outer], 0.15, 0.08)
    assert 100 < found["L2_N"][0, 1] < 400
