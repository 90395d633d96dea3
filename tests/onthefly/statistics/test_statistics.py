"""The statistics against Corrfunc, colossus, plain sums and known inputs."""

import numpy as np
import pytest

from nbody import Cosmology, InputError
from nbody.initial.spectrum import eisenstein_hu
from onthefly import statistics
from onthefly.report import theory
from tests.support.boxes import clustered, directions, nfw, periodic, read_gadget

SIZE, EDGES = 60.0, np.geomspace(0.1, 12, 9)
RNG = np.random.default_rng(4)
POINTS, OTHERS = clustered(RNG, 6000, SIZE), clustered(RNG, 2000, SIZE)
WEIGHTS, OTHER_WEIGHTS = RNG.lognormal(size=6000), RNG.lognormal(size=2000)
SHELLS = 4 * np.pi / 3 * np.diff(EDGES**3) / SIZE**3


@pytest.fixture
def corrfunc():
    return pytest.importorskip("Corrfunc.theory", reason="needs the extra test-corrfunc, and GSL")


def test_auto_correlation_is_corrfunc_s(corrfunc):
    counts = corrfunc.DD(1, 1, EDGES, *POINTS.T, boxsize=SIZE)["npairs"]
    expected = counts / (6000 * 5999 * SHELLS) - 1
    np.testing.assert_allclose(statistics.correlation(POINTS, SIZE, EDGES), expected, rtol=1e-10)


def test_weighted_cross_correlation_is_corrfunc_s(corrfunc):
    second = dict(zip(("X2", "Y2", "Z2"), OTHERS.T, strict=True), weights2=OTHER_WEIGHTS)
    found = corrfunc.DD(
        0, 1, EDGES, *POINTS.T, WEIGHTS, boxsize=SIZE, weight_type="pair_product", **second
    )
    expected = (
        found["npairs"] * found["weightavg"] / (WEIGHTS.sum() * OTHER_WEIGHTS.sum() * SHELLS) - 1
    )
    ours = statistics.correlation(
        POINTS, SIZE, EDGES, OTHERS, weights=WEIGHTS, other_weights=OTHER_WEIGHTS
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-9)


def test_anisotropic_and_projected_correlations_are_corrfunc_s(corrfunc):
    counts = (
        corrfunc.DDrppi(1, 1, 10, EDGES, *POINTS.T, boxsize=SIZE)["npairs"]
        .reshape(8, 5, 2)
        .sum(axis=2)
    )
    expected = counts * SIZE**3 / (6000 * 5999 * 4 * np.pi * np.diff(EDGES**2)[:, None]) - 1
    ours = statistics.correlation_rp_pi(
        POINTS[:, [2, 0, 1]], SIZE, EDGES, np.arange(0, 11, 2), axis=0
    )
    np.testing.assert_allclose(ours, expected, rtol=1e-10)
    projected = corrfunc.wp(SIZE, 10, 1, EDGES, *POINTS.T)["wp"]
    np.testing.assert_allclose(
        statistics.projected_correlation(POINTS, SIZE, EDGES, 10), projected, rtol=1e-3
    )


@pytest.mark.parametrize("count", [2, 40, 900])
def test_pairs_out_to_half_the_box_are_those_of_a_plain_sum(count):
    points, weights, edges = POINTS[-count:] - 100, WEIGHTS[:count], np.array([0, 3, 20, 30])
    apart = np.linalg.norm(periodic(points[:, None] - points, SIZE), axis=2)
    products = np.outer(weights, weights) * (1 - np.eye(count))
    sums = np.histogram(apart, edges, weights=products)[0]
    expected = sums / products.sum() * SIZE**3 / (4 * np.pi / 3 * np.diff(edges**3)) - 1
    np.testing.assert_allclose(
        statistics.correlation(points, SIZE, edges, weights=weights), expected, atol=1e-9
    )


def test_nfw_halos_give_back_their_concentration_in_space_and_in_projection():
    centres, radii = np.array([[0, 0, 0], [30, 30, 30.0]]), np.array([0.8, 0.5])
    members = np.concatenate(
        [c + nfw(RNG, int(1e5 * r**3), r, 6.0, 25) for c, r in zip(centres, radii, strict=True)]
    )
    edges = np.geomspace(0.03, 1, 12)
    profile = statistics.density_profile(centres, members, SIZE, edges, radii=radii)
    fit = statistics.fit_nfw(profile)
    assert fit.concentration == pytest.approx(6, rel=0.01)
    assert fit.density == pytest.approx(1e5 * 6**3 / (4 * np.pi * (np.log(7) - 6 / 7)), rel=0.02)
    np.testing.assert_allclose(fit.values, profile.values, rtol=0.01)
    projected = statistics.projected_profile(centres, members, SIZE, edges, 20.0, radii=radii)
    assert statistics.fit_nfw(projected).concentration == pytest.approx(6, rel=0.03)


def test_infall_across_the_edge_of_the_box():
    ways, distances = directions(RNG, 500), RNG.choice([1.5, 2.5], 500)[:, None]
    velocities = [50, 0, 0] - 100 * distances * ways + 300 * np.cross(ways, [0, 0, 1])
    profile = statistics.infall_profile(
        [[0, 0, 0]], [[50, 0, 0]], distances * ways, velocities, SIZE, [1, 2, 3, 4]
    )
    np.testing.assert_allclose(profile.values, [-150, -250, np.nan])
    assert profile.weights.sum() == 500


def test_abundance():
    found = statistics.abundance([5, 10, 20, 200, 1e4], 10.0, [10, 100, 1000])
    assert (found.counts.tolist(), found.density.tolist()) == ([2, 1], [2e-3, 1e-3])
    assert (found.above.tolist(), found.error[1]) == ([4e-3, 2e-3], 1e-3)


def test_nothing_gives_empty_results():
    none = np.empty((0, 3))
    assert np.isnan(statistics.correlation(none, SIZE, EDGES)).all()
    assert np.isnan(statistics.correlation_rp_pi([], SIZE, EDGES, [0, 1], POINTS)).all()
    assert not statistics.abundance([], SIZE, EDGES).counts.any()
    assert np.isnan(statistics.infall_profile(POINTS, POINTS, none, none, SIZE, EDGES).values).all()
    assert np.isnan(
        statistics.fit_nfw(statistics.density_profile(none, POINTS, SIZE, EDGES, radii=[])).density
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((POINTS, SIZE, [1, 31]), "over half the box"),
        ((POINTS, SIZE, [2, 1]), "ascending"),
        ((POINTS.T, SIZE, EDGES), "shape"),
        (([[0, 0, np.nan]], SIZE, EDGES), "finite"),
        ((POINTS, 0, EDGES), "box_size"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        statistics.correlation(*arguments)


def test_the_run_s_power_spectrum_is_a_direct_fourier_sum(run):
    ours, positions = (
        run.power_spectrum(0.0),
        read_gadget(run.directory / "snapshots/z0.000.hdf5")[1],
    )
    waves = np.arange(-21, 22) * 2 * np.pi / run.box.size
    x, y, z = (np.exp(1j * np.outer(coordinates, waves)) for coordinates in positions.T)
    power = run.box.size**3 * np.abs([(y.T * row) @ z / len(z) for row in x.T]) ** 2
    lengths, edges = (
        np.linalg.norm(np.meshgrid(*[waves] * 3), axis=0),
        np.append(ours["k_min"], ours["k_max"][-1]),
    )
    counts = np.histogram(lengths, edges)[0]
    np.testing.assert_array_equal(ours["modes"], counts)
    np.testing.assert_allclose(ours["k"], np.histogram(lengths, edges, weights=lengths)[0] / counts)
    np.testing.assert_allclose(
        ours["power"], np.histogram(lengths, edges, weights=power)[0] / counts, rtol=3e-3
    )
    picture = run.density_slice(0.0)
    assert picture["counts"].sum() == (positions[:, 2] < picture.attributes["SliceThickness"]).sum()


@pytest.mark.parametrize(("redshift", "overdensity"), [(0.0, 200), (1.0, 200), (0.5, 400)])
def test_tinker_s_mass_function_is_colossus_s(redshift, overdensity):
    from colossus.cosmology import cosmology as theirs
    from colossus.lss.mass_function import massFunction

    ours, masses = Cosmology(omega_smooth=0), np.geomspace(1e11, 3e14, 7)
    numbers = {"Om0": ours.omega_m, "Ob0": ours.omega_b, "sigma8": ours.sigma8, "ns": ours.n_s}
    theirs.setCosmology(
        "test", flat=True, H0=100 * ours.h, relspecies=False, persistence="", **numbers
    )
    expected = np.log(10) * massFunction(
        masses, redshift, mdef=f"{overdensity}m", model="tinker08", q_out="dndlnM"
    )
    found = theory.tinker_mass_function(masses, ours, eisenstein_hu(ours), redshift, overdensity)
    np.testing.assert_allclose(found, expected, rtol=0.01)
