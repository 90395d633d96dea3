import numpy as np
import pytest

import nbody
from tests.support.boxes import clustered, lattice
from tests.support.ewald import errors, errors_on_box_a, ewald_forces
from tests.support.runs import launch


@pytest.mark.long
def test_standard_forces_on_box_a(reference):
    relative, _ = errors_on_box_a(reference, 0, "standard")
    assert np.median(relative) <= 2e-3
    assert np.percentile(relative, 99) <= 1.5e-2
    assert errors_on_box_a(reference, 49, "standard")[1] <= 1e-2


@pytest.mark.long
@pytest.mark.parametrize("accuracy", ["precise", "high"])
def test_finer_forces_on_box_a(reference, accuracy):
    assert np.median(errors_on_box_a(reference, 0, accuracy)[0]) <= 2e-4


@pytest.fixture(scope="module")
def clumpy():
    rng = np.random.default_rng(5)
    positions, rows = clustered(rng, 20_000, 50.0), rng.choice(20_000, 500, replace=False)
    return positions, rows, ewald_forces(positions, rows, 50.0, 0.04)


@pytest.mark.parametrize(
    ("accuracy", "median", "worst"),
    [("fast", 5e-3, 5e-2), ("standard", 2e-3, 1.5e-2), ("high", 2e-4, 3e-3)],
)
def test_forces_among_halos_in_a_box_that_is_not_a_cube_of_particles(
    clumpy, accuracy, median, worst
):
    positions, rows, exact = clumpy
    relative, _ = errors(nbody.forces(positions, 50.0, 0.04, accuracy)[rows], exact)
    assert np.median(relative) <= median
    assert np.percentile(relative, 99) <= worst


@pytest.mark.parametrize(("side", "displacement"), [(24, 0.2), (19, 0.01)])
def test_forces_on_a_nearly_perfect_lattice(side, displacement):
    rng = np.random.default_rng(side)
    sites = lattice(side, side) + 0.3
    waves = np.sin(2 * np.pi * (sites[:, [0, 1, 2]] + sites[:, [1, 2, 0]] * 2) / side)
    positions = sites + displacement * (waves + 0.2 * rng.normal(size=sites.shape))
    rows = rng.choice(len(sites), 200, replace=False)
    exact = ewald_forces(positions, rows, side, 0.3)
    assert errors(nbody.forces(positions, side, 0.3)[rows], exact)[1] <= 1e-2


@pytest.mark.parametrize("separation", [0.001, 0.02, 0.05, 0.3, 1.0, 3.0])
def test_two_particles_across_the_edge_follow_the_spline_and_newton(separation):
    direction = np.array([0.6, -0.48, 0.64])
    positions = np.array([direction, -direction]) * separation / 2
    forces = nbody.forces(positions, 10.0, 0.02, "high")
    assert errors(forces, ewald_forces(positions, [0, 1], 10.0, 0.02))[1] < 2e-3
    # Offsets in a cell, here 2 wide, are single precision.
    np.testing.assert_allclose(forces[0], -forces[1], rtol=1e-4 + 2 * 2**-23 / separation)


def test_a_softening_wider_than_the_usual_cell():
    positions, rows = np.random.default_rng(1).uniform(0, 20, (8000, 3)), np.arange(100)
    exact = ewald_forces(positions, rows, 20.0, 2.0)
    assert errors(nbody.forces(positions, 20.0, 2.0)[rows], exact)[1] < 2e-2


@pytest.mark.parametrize("softening", [0.0, 0.1])
def test_coincident_particles_feel_each_other_not_at_all(softening):
    positions = np.concatenate([np.full((300, 3), 2.0), [[2.5, 2.0, 2.0]]])
    exact = ewald_forces(positions, np.arange(301), 10.0, 0.1)
    forces = nbody.forces(positions, 10.0, softening, "high")
    np.testing.assert_allclose(forces, exact, atol=0.02, rtol=1e-3)


def test_forces_follow_their_particles_whatever_the_input_order(clumpy):
    positions = clumpy[0]
    order = np.random.default_rng(0).permutation(len(positions))
    shuffled = nbody.forces(positions[order], 50.0, 0.04)
    np.testing.assert_array_equal(shuffled, nbody.forces(positions, 50.0, 0.04)[order])


def test_no_particle_and_one_particle():
    assert nbody.forces(np.empty((0, 3)), 1.0, 0.01).shape == (0, 3)
    assert np.abs(nbody.forces([[0.123, 0.456, 0.789]], 1.0, 0.01)).max() < 1e-3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0, 0]], 1, 0.01), "shape"),
        (([[0, 0, np.nan]], 1, 0.01), "finite"),
        (([[0, 0, 0]], 0, 0.01), "box_size"),
        (([[0, 0, 0]], 1, -1), "softening"),
        (([[0, 0, 0]], 1, 0.5), "too large"),
        (([[0, 0, 0]], 1, 0.01, "best"), "accuracy"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(nbody.InputError, match=cause):
        nbody.forces(*arguments)


@pytest.mark.long
def test_the_pair_loop_compiles_to_whole_vectors():
    script = """
import numpy as np, numba
from nbody.backends.cpu import pairs, simd
law = pairs.PairLaw(0.1, (1.0,) * 5, 0.5, False, 1.0)
run = numba.njit(lambda rows, law: pairs.add_sums(rows, 2, rows, (0, 0, 0, 16), law, rows))
run(np.zeros((4, 32), np.float32), law)
print(f"llvm.fmuladd.v{simd.LANES}f32" in next(iter(pairs.add_sums.inspect_llvm().values())))
"""
    assert launch(["-c", script]).stdout.strip() == "True"
