"""The tracers against abacusutils's, plain sums and known inputs."""

import shutil

import numpy as np
import pytest
from abacusnbody.hod import GRAND_HOD

import onthefly
from benchmarks.hod import as_abacusutils_has_them, invented_halos, tracers_for_abacusutils
from nbody import InputError
from nbody.parallel.communicator import Communicator
from onthefly.galaxies import Hod, TracerHalos, tracer_occupations
from onthefly.galaxies.assembly import assembly_ranks, environments
from tests.support.boxes import periodic
from tests.support.runs import all_arrays, assert_same_bits, launch

SIZE = 200.0
TABLES = {
    "lrg": {"log_m_cut": 12.6, "log_m1": 13.3, "a_cent": 0.4, "b_sat": -0.5, "incompleteness": 0.8},
    "elg": {
        "log_m1": 13.0,
        "b_cent": 0.3,
        "a_sat": 0.3,
        "log_m1_with_elg": 12.4,
        "alpha_with_elg": 0.8,
        "log_m1_with_lrg": 13.6,
        "alpha_with_lrg": 1.2,
    },
    "qso": {"incompleteness": 0.3, "log_m_cut_slope": 2.0, "log_m1_slope": -3.0, "a_cent": -0.2},
}


@pytest.fixture(scope="module")
def given():
    return invented_halos(60_000, SIZE)


@pytest.fixture(scope="module")
def halos(given):
    return TracerHalos(*given)


def test_the_occupations_are_abacusutils_s():
    masses, theirs = np.geomspace(1e11, 1e15, 60), GRAND_HOD
    expected = {
        "lrg": lambda m: (
            theirs.n_cen_LRG(m, 12.78, 0.17),
            theirs.n_sat_LRG_modified(m, 12.78, 10**12.78, 10**13.94, 0.17, 1.07, 0.55),
        ),
        "elg": lambda m: (
            theirs.N_cen_ELG_v1(m, 0.33, 100.0, 11.75, 0.58, 4.12),
            theirs.N_sat_elg(m, 10**11.75, 1.0, 10**13.53, 1.0, 0.7),
        ),
        "qso": lambda m: (
            theirs.N_cen_QSO(m, 12.21, 0.56),
            theirs.N_sat_generic(m, 10**12.21, 1.0, 10**13.94, 0.4),
        ),
    }
    for name, formulas in expected.items():
        more = {"a_s": 0.7} if name == "elg" else {}
        ours = np.transpose(tracer_occupations(name, masses, incompleteness=0.5, **more))
        np.testing.assert_allclose(ours, 0.5 * np.array(list(map(formulas, masses))), 1e-6, 1e-15)


@pytest.mark.long
def test_with_the_same_draws_abacusutils_picks_the_same_hosts(given, halos):
    ours = halos.populate_tracers(**TABLES)
    hosts, particles = as_abacusutils_has_them(given[0], given[1], halos._particles)
    hosts["hrandoms"], particles["prandoms"] = halos._draws[0], halos._draws[2]
    for name, ranks in zip(("deltac", "fenv"), halos._ranked[1].T.copy(), strict=True):
        hosts[f"h{name}"], particles[f"p{name}"] = ranks, ranks[particles["pinds"]]
    box = {"z": 0.5, "velz2kms": 88.0, "Lbox": SIZE, "origin": None, "Mpart": 2e9, "chunk": -1}
    theirs = GRAND_HOD.gen_gal_cat(
        hosts, particles, tracers_for_abacusutils(TABLES), box, Nthread=1
    )
    for name, galaxies in ours.items():
        found, central = theirs[name.upper()], galaxies["is_central"]
        assert min(central.sum(), (~central).sum()) > 100
        assert found["Ncent"] == central.sum()
        np.testing.assert_array_equal(found["id"][: found["Ncent"]], galaxies["HaloIndex"][central])
        np.testing.assert_array_equal(
            found["x"][found["Ncent"] :], galaxies["position"][~central, 0]
        )


def test_no_centre_and_no_particle_is_shared_and_lrgs_are_the_hod_s(halos):
    found = halos.populate_tracers(lrg={}, elg={"log_m1": 12.8}, qso={})
    centres = np.concatenate([g["halo_row"][g["is_central"]] for g in found.values()])
    carriers = np.concatenate([g["pid"][~g["is_central"]] for g in found.values()])
    assert len(set(centres)) == len(centres) > 20_000
    assert len(set(carriers)) == len(carriers) > 5000
    for name, values in halos.populate(Hod(12.78, 13.94, 0.17, 1.07, 0.55, 0, 1)).items():
        np.testing.assert_array_equal(found["lrg"][name], values)


def test_ranks_and_environments_against_plain_sums(given):
    few = {name: values[:1500] for name, values in given[0].items()}
    few["position"] = few["position"] / 4
    apart = np.linalg.norm(
        periodic(few["position"][:, None].astype(float) - few["position"], 50), axis=2
    )
    expected = ((apart > few["r98"][:, None]) & (apart <= 4)) @ few["mass"]
    np.testing.assert_allclose(environments(Communicator(), few, 50.0, 4.0), expected, rtol=1e-7)
    ranks, bins = (
        assembly_ranks(Communicator(), few, 50.0, 4.0),
        (np.log10(few["mass"]) - 11) // 0.045,
    )
    assert (expected == 0).sum() > 20  # ties
    for column, values in enumerate((few["r98"] / few["r25"], expected)):
        signs = np.sign(values[:, None] - values) * (same := bins[:, None] == bins)
        wanted = signs.sum(axis=1) / 2 / np.maximum(same.sum(axis=1) - 1, 1)
        np.testing.assert_allclose(ranks[:, column], wanted, atol=1e-12)


def test_satellites_on_a_profile_are_poisson_with_the_halo_s_radii_and_dispersion(given, halos):
    keys = {"log_m1": 11.9, "kappa": 0.0}  # up to a thousand in a halo
    found = halos.populate_tracers(elg={**keys, "satellites": "nfw", "alpha_s": 0.8})["elg"]
    rows, catalog = found["halo_row"][satellite := ~found["is_central"]], given[0]
    means, counts = (
        tracer_occupations("elg", catalog["mass"], **keys)[1],
        np.bincount(rows, None, 60_000),
    )
    pulls = (counts - means) / np.sqrt(means)
    assert (pulls.mean(), pulls.var()) == pytest.approx((0, 1), abs=0.03)
    assert pulls[means > 100].var() == pytest.approx(1, abs=0.3)
    offsets = periodic(found["position"][satellite] - catalog["position"][rows].astype(float), SIZE)
    radii = np.linalg.norm(offsets, axis=1)
    assert (radii < catalog["r25"][rows]).mean() == pytest.approx(0.25 / 0.98, abs=0.005)
    assert (radii / catalog["r98"][rows]).max() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.cov(offsets.T / radii), np.eye(3) / 3, atol=0.005)
    kicks = (found["velocity"][satellite] - catalog["velocity"][rows]).T / catalog["sigmav3d"][rows]
    np.testing.assert_allclose(np.cov(kicks), np.eye(3) * 0.8**2 / 3, atol=0.005)


def test_bad_tables_are_named(halos):
    for tables, cause in [
        ({"bgs": {}}, "lrg, elg, qso"),
        ({"lrg": {"p_max": 0.3}}, "p_max"),
        ({"elg": {"p_max": 0.001}}, "at least 1/q"),
        ({"elg": {"seed": 2}}, "loaded"),
        ({"qso": {"b_cent": 1, "environment_radius": 101}}, "half the box"),
    ]:
        with pytest.raises(InputError, match=cause):
            halos.populate_tracers(**tables)


def test_along_a_cone_each_halo_is_occupied_as_at_its_own_redshift(run, tmp_path):
    step = {"log_m_cut": 12.3, "sigma": 1e-4, "log_m1": 18, "log_m_cut_slope": 3.0}
    tables = {"lrg": step | {"b_cent": 0, "pivot_redshift": 0.2}, "elg": {"enabled": False}}
    mocks = onthefly.make_mocks(run.directory, {"galaxies": tables}, to=tmp_path)
    cone = run.lightcone("halos", 1)
    cuts = 12.3 + 3 * (1 / (1 + cone["redshift"]) - 1 / 1.2)
    above = np.log10(cone["halo_mass"]) - cuts
    assert 50 < (above > 1e-3).sum() <= mocks.lightcone("lrg", 1).row_count <= (above > -1e-3).sum()


def test_a_mock_on_other_ranks_is_the_run_s_and_brings_the_other_tracers(run, tmp_path):
    launch(["-m", "onthefly", "mock", run.directory, "--model", "elg", "--to", tmp_path], ranks=3)
    made = all_arrays(tmp_path)
    assert {name.split("/")[-2] for name in (key.partition(":")[0] for key in made)} == {
        "lrg",
        "elg",
    }
    assert_same_bits(made, {k: v for k, v in all_arrays(run.directory).items() if k in made})


def test_tracers_are_never_drawn_apart(run, tmp_path):
    copy = shutil.copytree(run.directory, tmp_path / "out")
    with pytest.raises(InputError, match="another draw"):
        onthefly.make_mocks(
            copy, {"galaxies": {"lrg": {"enabled": False}, "elg": {}}}, overwrite=True
        )
    with pytest.raises(InputError, match="drawn together"):
        onthefly.make_mocks(copy, settings=["galaxies.elg.seed=2"], to=tmp_path / "other")
