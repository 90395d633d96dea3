"""The HOD on invented halos: its means, its velocities, its draws, and fits of it."""

import dataclasses
import runpy

import numpy as np
import pytest
from abacusnbody.hod.GRAND_HOD import n_cen_LRG, n_sat_LRG_modified

from benchmarks.hod import invented_halos
from nbody import InputError
from onthefly.galaxies import ClusteringTable, Hod, HodHalos, HodLikelihood, fit_hod
from tests.support.boxes import periodic
from tests.support.runs import ROOT

MODEL = Hod(12.5, 13.2, 0.3, 1.1, 0.6, 0.4, 0.7, 0.8)


@pytest.fixture(scope="module")
def given():
    return invented_halos(200_000, 300.0)


@pytest.fixture(scope="module")
def halos(given):
    return HodHalos(*given)


def test_the_formulas_are_abacusutils_s_and_the_defaults_the_paper_s():
    masses = np.geomspace(1e11, 1e15, 30)
    centrals, satellites = MODEL.occupations(masses)
    np.testing.assert_allclose(centrals, [0.8 * n_cen_LRG(m, 12.5, 0.3) for m in masses], rtol=1e-6)
    theirs = [0.8 * n_sat_LRG_modified(m, 12.5, 10**12.5, 10**13.2, 0.3, 1.1, 0.6) for m in masses]
    np.testing.assert_allclose(satellites, theirs, rtol=1e-6)
    assert (Hod().log_m1, Hod.best_fit(cleaned=False).alpha_s) == (14.055, 1.217)


@pytest.mark.long
@pytest.mark.parametrize("model", [MODEL, Hod(), dataclasses.replace(MODEL, log_m1=10.5)])
@pytest.mark.filterwarnings("ignore:this HOD wants more")
def test_mean_occupations_match_the_formulas_as_far_as_there_are_particles(given, halos, model):
    galaxies, masses = halos.populate(model), halos.halos["mass"]
    edges = np.geomspace(1e11, 1e15, 9)
    centrals, satellites = model.occupations(masses)
    for is_central, means in ((True, centrals), (False, np.minimum(satellites, given[1]))):
        found = np.histogram(
            masses[galaxies["halo_row"][galaxies["is_central"] == is_central]], edges
        )[0]
        expected = np.histogram(masses, edges, weights=means)[0]
        assert expected.sum() > 300
        assert (np.abs(found - expected) <= 4 * np.sqrt(expected) + 1e-3).all()


def test_places_and_velocities(given, halos):
    galaxies, (catalog, counts, particles, (box, cosmology, redshift)) = (
        halos.populate(MODEL, axis=1),
        given,
    )
    central, hosts = galaxies["is_central"], galaxies["halo_row"]
    np.testing.assert_array_equal(
        galaxies["position"][central], catalog["position"][hosts[central]]
    )
    relative = galaxies["velocity"] - catalog["velocity"][hosts]
    kicks = relative[central] / (0.4 * catalog["sigmav3d"][hosts[central], None] / np.sqrt(3))
    np.testing.assert_allclose(np.cov(kicks.T), np.eye(3), atol=0.04)
    carriers = galaxies["pid"][~central].astype(int)
    np.testing.assert_array_equal(
        np.repeat(np.arange(len(counts)), counts)[carriers], hosts[~central]
    )
    np.testing.assert_array_equal(galaxies["position"][~central], particles["pos"][carriers])
    expected = 0.7 * (particles["vel"][carriers] - catalog["velocity"][hosts[~central]])
    np.testing.assert_allclose(relative[~central], expected, atol=1e-3)
    moved = periodic(
        galaxies["redshift_space_position"] - galaxies["position"].astype(float), box.size
    )
    hubble = 100 * np.sqrt(cosmology.omega_m * (1 + redshift) ** 3 + 1 - cosmology.omega_m)
    np.testing.assert_allclose(
        moved, galaxies["velocity"] * [0, (1 + redshift) / hubble, 0], atol=1e-4
    )
    assert (
        0
        <= galaxies["redshift_space_position"].min()
        <= galaxies["redshift_space_position"].max()
        < box.size
    )


@pytest.mark.long
def test_draws_are_independent_of_each_other_and_of_the_other_halos(given, halos):
    def centrals(galaxies):
        return np.isin(np.arange(200_000), galaxies["halo_row"][galaxies["is_central"]])

    flat = Hod(12.0, 12.3, 1e3, 0.0, 0.0)  # a central and a satellite each with a chance of a half
    galaxies, reseeded = halos.populate(flat), HodHalos(*given, seed=2).populate(flat)
    has_satellite = np.isin(np.arange(200_000), galaxies["halo_row"][~galaxies["is_central"]])
    for other in (has_satellite, centrals(reseeded)):
        assert abs(np.corrcoef(centrals(galaxies), other)[0, 1]) < 0.01
    catalog, counts, particles, place = given
    part = HodHalos(
        {n: v[:99] for n, v in catalog.items()},
        counts[:99],
        {n: v[: counts[:99].sum()] for n, v in particles.items()},
        place,
    )
    for name, values in part.populate(flat).items():
        np.testing.assert_array_equal(values, galaxies[name][galaxies["halo_row"] < 99])


def test_no_halo_and_no_galaxy(given, halos):
    none = HodHalos(
        {n: v[:0] for n, v in given[0].items()},
        given[1][:0],
        {n: v[:0] for n, v in given[2].items()},
        given[3],
    )
    assert (
        none.populate(MODEL)["position"].shape
        == halos.populate(Hod(log_m_cut=19))["velocity"].shape
        == (0, 3)
    )
    with pytest.raises(InputError, match="logarithms"):
        Hod(log_m_cut=1e13)


def test_the_likelihood_is_the_paper_s():
    halos, edges = HodHalos(*invented_halos(300, 60.0)), (np.geomspace(0.2, 20, 4), [0, 10, 20])
    table = ClusteringTable(halos, edges[0], pi_edges=edges[1])
    xi = table.xi(lrg=MODEL)
    assert table.density(lrg=MODEL) == pytest.approx(halos.mean_density(MODEL), rel=1e-4)
    covariance, density = 0.5 * np.eye(6) + 0.5, table.density(lrg=MODEL)
    sparse = HodLikelihood([halos, halos], *edges, xi + 2, covariance, 1.2 * density, 0.1 * density)
    assert sparse(MODEL) == pytest.approx(-(4 * np.linalg.inv(covariance).sum() + 4) / 2)
    dense = HodLikelihood(table, None, None, xi, covariance, density, 0.1 * density)
    assert dense(dataclasses.replace(MODEL, incompleteness=1.0)) == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match="positive definite"):
        HodLikelihood(halos, *edges, xi, np.ones((6, 6)), density, 1)
    with pytest.raises(InputError, match=r"shape \(3, 2\)"):
        HodLikelihood(halos, *edges, xi.T, covariance, density, 1)
    with pytest.raises(InputError, match="not on"):
        fit_hod(dense, {"logM1": (13, 14)})
    corrected = HodLikelihood(table, xi=xi + 1, covariance=np.eye(6), mocks=13)
    assert corrected(MODEL) == pytest.approx(-3 * 5 / 12)
    with pytest.raises(InputError, match="over 8 mocks"):
        HodLikelihood(table, xi=xi, covariance=np.eye(6), mocks=8)


@pytest.mark.long
def test_the_example_recovers_the_parameters_of_a_mock():
    example = runpy.run_path(str(ROOT / "examples/fit_hod.py"))
    example["recover"].__globals__["MOCKS"] = 40  # which is quicker
    given = invented_halos(15_000, 130.0)
    fit = example["recover"](lambda seed: HodHalos(*given, seed=seed))
    for name, (low, high) in example["PRIORS"].items():
        mean, spread = fit.samples[name].mean(), fit.samples[name].std()
        assert abs(mean - getattr(example["TRUTH"], name)) < 3 * spread < 0.2 * (high - low), name
