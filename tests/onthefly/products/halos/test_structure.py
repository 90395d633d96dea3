"""Spherical-overdensity masses, concentrations, spins and the checks, against plain sums."""

import numpy as np
import pytest

import onthefly
from nbody.cosmology import GRAVITATIONAL_CONSTANT
from onthefly.products.halos.potential import unbound_counts
from tests.support.boxes import OMEGA_M, lattice, nfw, periodic, write_gadget
from tests.support.runs import analyze

SIZE, REDSHIFT, ROTATION = 32, 0.5, 150.0


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A rotating halo on the box's corner, with 5% of fast particles; a neighbour; a lone halo."""
    folder, rng = tmp_path_factory.mktemp("scene"), np.random.default_rng(2)
    parts = [
        nfw(rng, 12000, 2.0, 6.0, 1.5),
        nfw(rng, 300, 0.3, 5.0) + np.array([2.6, 0, 0]),
        nfw(rng, 200, 0.4, 9.0) + 16,
    ]
    offsets = np.concatenate([*parts, rng.permutation(lattice(SIZE, SIZE))])[: SIZE**3]
    velocities = np.cross([0, 0, ROTATION], offsets)
    velocities[len(parts[0]) :] = 0
    velocities[: len(parts[0]) : 40, 2], velocities[20 : len(parts[0]) : 40, 2] = 2e4, -2e4
    snapshot = write_gadget(folder / "s.hdf5", offsets % SIZE, SIZE, REDSHIFT, velocities)
    members = {}

    class Members(onthefly.Hook):
        needs = ("halos",)

        def on_epoch(self, state):
            halos = state.products["halos"]
            members.update(
                enumerate(np.split(halos.members["id"].astype(int), halos.offsets[1:-1]))
            )

    run = analyze(folder / "out", [snapshot], [Members()], halos={"checks": True})
    return run, dict(run.halos(REDSHIFT)), offsets, velocities, members


def test_overdensity_masses_count_every_particle(scene):
    run, halos, positions, _, _ = scene
    critical = 1 + (1 - OMEGA_M) / OMEGA_M / (1 + REDSHIFT) ** 3
    assert len(halos["N"]) >= 3
    for row, centre in enumerate(halos["x_L2com"]):
        radii = np.sort(np.linalg.norm(periodic(positions - centre, SIZE), axis=1))
        enclosed = np.arange(1, len(radii) + 1) / (4 * np.pi / 3 * radii**3)
        for kind, density in (("c", 200 * critical), ("m", 200)):
            count = round(halos[f"M200{kind}"][row] / run.box.particle_mass)
            # The density falls through the threshold there, and does not come back soon.
            assert enclosed[count - 1] >= density * (1 - 1e-5)
            assert (enclosed[count : count + 20] < density * (1 + 1e-5)).all()
            radius = np.cbrt(count / (4 * np.pi / 3 * density))
            assert halos[f"R200{kind}"][row] == pytest.approx(radius, rel=1e-4)


def test_the_scale_radius_the_spin_and_the_centre_are_those_put_in(scene):
    run, halos, positions, velocities, members = scene
    row, a = halos["N"].argmax(), 1 / (1 + REDSHIFT)
    assert halos["R200c"][row] / halos["concentration"][row] == pytest.approx(2 / 6, rel=0.04)
    assert np.abs(periodic(halos["x_shrinking_sphere"][row], SIZE)).max() < 0.04
    x, v = periodic(positions[members[row]], SIZE), velocities[members[row]]
    momentum = a * np.cross(x - x.mean(axis=0), v - v.mean(axis=0)).mean(axis=0)
    np.testing.assert_allclose(halos["angular_momentum"][row], momentum, rtol=1e-3, atol=1e-3)
    density = run.halos(REDSHIFT).attributes["SODensityL1"]
    radius = a * np.cbrt(len(x) / (4 * np.pi / 3 * density))
    gravity = GRAVITATIONAL_CONSTANT * len(x) * run.box.particle_mass
    spin = np.linalg.norm(momentum) / (np.sqrt(2) * np.sqrt(gravity / radius) * radius)
    assert halos["spin"][row] == pytest.approx(spin, rel=1e-3)
    ratio = halos["sigmav3d_L2com"][row] ** 2 * a * halos["r50_L2com"][row] / gravity
    assert halos["virial_ratio"][row] == pytest.approx(ratio, rel=1e-5)


def test_the_fast_particles_and_no_others_are_unbound(scene):
    _, halos, _, velocities, members = scene
    for row, rows in members.items():
        if halos["N"][row] > 1000 or not velocities[rows].any():
            fast = np.mean(np.abs(velocities[rows, 2]) > 1e4)
            assert halos["unbound_fraction"][row] == pytest.approx(fast, abs=1e-6)
            assert halos["unbound_fraction_nfw"][row] == pytest.approx(fast, abs=1e-6)


@pytest.mark.parametrize("count", [1, 17, 1500])
def test_iterated_unbinding_is_that_of_a_direct_sum(count):
    rng = np.random.default_rng(count)
    points = nfw(rng, count, 1.0, 5.0)
    points = points[np.lexsort(np.floor(4 * points).T)]
    radii = np.linalg.norm(points[:, None] - points, axis=2)
    # The spline's potential, by integrating its force.
    grid = np.linspace(0, 0.1, 2001)
    pull = grid * (10 - 15 * grid / 0.1 + 6 * (grid / 0.1) ** 2) / 0.1**3
    inside = 10 + np.trapezoid(pull, grid) - (np.cumsum(pull) - pull / 2) * grid[1]
    depths = np.where(radii < 0.1, np.interp(radii, grid, inside), 1 / (radii + 1e-30))
    np.fill_diagonal(depths, 0)
    kinetic = rng.exponential(0.8 * count, count)
    expected = []
    for extra in (0, 0.4 * count):
        bound = np.ones(count, bool)
        while (leaving := bound & (kinetic > depths @ bound + extra)).any():
            bound &= ~leaving
        expected.append(count - bound.sum())
    assert unbound_counts(points, kinetic, 0.1, 0.4 * count) == pytest.approx(
        expected, abs=count // 500
    )
    assert count < 100 or expected[0] > 1.3 * expected[1] > 50
