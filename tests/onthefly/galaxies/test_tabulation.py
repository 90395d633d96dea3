"""Tables of clustering against the mean of drawn mocks, and the likelihood that is made of them."""

import pickle

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import onthefly
from benchmarks.hod import invented_halos
from nbody import Cosmology, InputError
from onthefly import statistics
from onthefly.galaxies import ClusteringTable, HodHalos, HodLikelihood, TracerHalos
from onthefly.statistics import excess_density
from tests.support.runs import ROOT, launch
from validation.tabulation import Mocks, compare

EDGES, PI_EDGES = np.array([0.1, 0.4, 1.5, 5]), np.array([0.0, 3, 7])
LRG = {"log_m_cut": 12.3, "sigma": 0.25, "log_m1": 13.0}
ELG = {"log_m_cut": 12.0, "sigma": 0.2, "p_max": 0.2, "log_m1": 13.2, "log_m1_with_elg": 12.4}


@pytest.fixture(scope="module")
def halos():
    """Half of them are in pairs and triples, so that their environments matter."""
    columns, counts, particles, place = invented_halos(1500, 50.0)
    moves = np.zeros((1500, 3))
    mates = columns["position"][np.arange(750) % 400] + np.random.default_rng(1).normal(
        0, 1, (750, 3)
    )
    moves[750:] = mates - columns["position"][750:]
    columns["position"] = ((columns["position"] + moves) % 50).astype("f4")
    particles["pos"] = ((particles["pos"] + np.repeat(moves, counts, axis=0)) % 50).astype("f4")
    few = np.append(True, np.diff(np.repeat(np.arange(1500), counts)) > 0) | (
        particles["pid"] % 4 == 0
    )
    counts = np.bincount(np.repeat(np.arange(1500), counts)[few])
    return TracerHalos(columns, counts, {name: v[few] for name, v in particles.items()}, place)


@pytest.fixture(scope="module")
def table(halos):
    return ClusteringTable(halos, EDGES, 7.0, s_edges=EDGES)


@pytest.mark.long
def test_every_statistic_is_the_mean_of_draws(halos):
    biased = LRG | {"a_cent": 0.3, "b_cent": -0.3, "b_sat": 0.4, "alpha_c": 0.25, "alpha_s": 0.83}
    models = {
        "one": {"lrg": biased},
        "conformity": {"elg": ELG | {"satellites": "nfw"}},
        "two": {"lrg": LRG, "elg": ELG | {"log_m1_with_lrg": 13.6}},
    }
    mocks = Mocks(halos, halos._particles["pos"], EDGES, PI_EDGES)
    for name, (errors, noises) in compare(mocks, models, 150).items():
        assert noises.min() < 0.02, name
        assert (abs(errors) < 0.01 + 3.5 * noises).all(), (name, errors, noises)


def test_delta_sigma_is_that_of_a_point_mass_by_pairs_and_on_a_mesh(monkeypatch):
    edges, centre = np.array([0.5, 1, 2, 4]), np.array([[0.1, 19.9, 7.0]])
    lens = centre + [[0.01, 0, 5]] * np.ones((10, 1))
    right = 2 * np.log(2) / (np.pi * np.diff(edges**2))  # the ring's mean of 1/πR²
    random = np.random.default_rng(0)
    points = 10 + random.normal(size=(3000, 3)) * random.uniform(0, 2, (3000, 1))  # with a cusp
    by_pairs = statistics.excess_surface_density(points[:500], points, 20.0, edges, 1.0, axis=1)
    for few, tolerance in ((np.inf, 1e-12), (0, 0.01)):
        monkeypatch.setattr(excess_density, "_FEW_PAIRS", few)
        found = statistics.excess_surface_density(centre, lens, 20.0, edges, 20.0**-3)
        np.testing.assert_allclose(found, right, rtol=tolerance)
        found = statistics.excess_surface_density(
            centre, [*lens[1:], *centre], 20.0, edges, 20.0**-3
        )
        np.testing.assert_allclose(found, 0.9 * right, rtol=tolerance)
    on_a_mesh = statistics.excess_surface_density(points[:500], points, 20.0, edges, 1.0, axis=1)
    np.testing.assert_allclose(on_a_mesh, by_pairs, rtol=0.02)


def test_the_fiducial_cosmology_scales_the_lengths(halos):
    own, other = FlatLambdaCDM(100, halos.cosmology.omega_m), FlatLambdaCDM(100, 0.6)
    across = float(other.comoving_distance(0.5) / own.comoving_distance(0.5))
    along = own.efunc(0.5) / other.efunc(0.5)
    scaled = ClusteringTable(halos, EDGES, 7.0, fiducial=Cosmology(omega_m=0.6))
    plain = ClusteringTable(halos, EDGES / across, 7.0 / along)
    np.testing.assert_allclose(scaled.wp(lrg=LRG), along * plain.wp(lrg=LRG), rtol=2e-3)
    assert scaled.density(lrg=LRG) * across**2 * along == pytest.approx(plain.density(lrg=LRG))


def test_a_table_is_saved_and_opened(halos, table, tmp_path):
    table.save(path := tmp_path / "table.npz")
    assert ClusteringTable.open(path).wp(lrg=LRG).tobytes() == table.wp(lrg=LRG).tobytes()
    other = LRG | {"alpha_s": 0.5}
    with pytest.raises(InputError, match=r"has not counted .* halos="):
        ClusteringTable.open(path).wp(lrg=other)
    assert (
        ClusteringTable.open(path, halos).wp(lrg=other).tobytes() == table.wp(lrg=other).tobytes()
    )
    with pytest.raises(InputError, match="other halos"):
        ClusteringTable.open(path, TracerHalos(*invented_halos(100, 50.0)))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        ClusteringTable.open(path)
    with pytest.raises(InputError, match="overwrite=True"):
        table.save(path)


@pytest.mark.long
def test_ranks_and_threads_give_the_same_bits(tmp_path):
    script = f"""
from mpi4py import MPI
from benchmarks.hod import invented_halos
from onthefly.galaxies import ClusteringTable, TracerHalos
halos = TracerHalos(*invented_halos(300, 50.0))
table = ClusteringTable(halos, [0.1, 1, 5], 7.0, communicator=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 1:
    print(table.wp(lrg={LRG}).tobytes().hex())
"""
    alone = ClusteringTable(TracerHalos(*invented_halos(300, 50.0)), [0.1, 1, 5], 7.0)
    assert launch(["-c", script], ranks=2, threads=3).stdout.split() == [
        alone.wp(lrg=LRG).tobytes().hex()
    ]


def test_a_joint_likelihood_of_two_tracers_finds_its_truth(table):
    truth = {"lrg": LRG | {"b_cent": -0.1}, "elg": ELG}
    data = {
        "wp lrg": table.wp("lrg", **truth),
        "xi2 lrg elg": table.multipoles("lrg", "elg", **truth)[1],
        "density elg": table.density("elg", **truth),
    }
    errors = 0.01 * abs(np.hstack([*data.values()]))
    priors = {"lrg.log_m1": (12.6, 13.5), "lrg.b_cent": (-0.3, 0.3), "elg.p_max": (0.1, 0.4)}
    rest = {"covariance": np.diag(errors**2), "priors": priors, "fixed": truth}
    likelihood = HodLikelihood(table, data=data, **rest)
    again, point = pickle.loads(pickle.dumps(likelihood)), [13.1, 0.0, 0.3]
    expected = (
        likelihood.prediction(likelihood.model_at(point)) - np.hstack([*data.values()])
    ) / errors
    assert again(point) == likelihood(point) == pytest.approx(-expected @ expected / 2)
    assert likelihood([12.5, 0, 0.3]) == -np.inf
    assert [*likelihood.maximize(1).values.values()] == pytest.approx([13.0, -0.1, 0.2], abs=1e-3)
    for changes, cause in [
        ({"covariance": np.eye(6)}, r"shape \(7, 7\), not \(6, 6\)"),
        ({"covariance": -np.eye(7)}, "positive definite"),
        ({"priors": {"log_m1": (13, 14)}}, "not on"),
        ({"priors": {"elg.p_max": (0.0, 0.4)}}, "corner .* at least 1/q"),
    ]:
        with pytest.raises(InputError, match=cause):
            HodLikelihood(table, data=data, **rest | changes)


@pytest.mark.long
def test_fits_to_single_mocks_have_honest_errors(halos, table):
    mocks, truth = Mocks(halos, None, EDGES, PI_EDGES), {"lrg": LRG}
    drawn = (mocks.measure(mocks.redrawn(seed), truth, ["wp", "density"]) for seed in range(140))
    rows = np.array([np.hstack([*each.values()]) for each in drawn])
    rest = {"covariance": np.cov(rows[40:].T), "mocks": 100, "fixed": truth}
    rest["priors"] = {"log_m1": (12.4, 13.6)}
    fits = [
        HodLikelihood(table, data={"wp": r[:-1], "density": r[-1]}, **rest).maximize(1)
        for r in rows[:40]
    ]
    pulls = [(fit.values["log_m1"] - LRG["log_m1"]) / fit.errors["log_m1"] for fit in fits]
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) <= 1.25


def test_what_a_table_cannot_give_is_refused(halos, table):
    with pytest.raises(InputError, match="up to 30 are over half the box of 50"):
        ClusteringTable(halos, EDGES, 30.0)
    with pytest.raises(InputError, match="name one or two"):
        table.wp(lrg=LRG, elg=ELG)
    with pytest.raises(InputError, match="lensing_edges and matter"):
        table.delta_sigma(lrg=LRG)
    with pytest.raises(InputError, match="line_of_sight is z"):
        table.wp(lrg={"line_of_sight": "x"})
    with pytest.raises(InputError, match="needs TracerHalos"):
        ClusteringTable(HodHalos(*invented_halos(50, 50.0))).density(lrg={"a_cent": 0.1})


@pytest.mark.long
def test_the_example_fits_a_text_table_and_makes_its_mock(run, tmp_path):
    model = {"log_m_cut": 12.6, "log_m1": 13.4}
    table = ClusteringTable(TracerHalos.load(run, 0.5), [0.05, 0.2, 1, 5], 6.0)
    wp, density = table.wp(lrg=model), table.density(lrg=model)
    np.savetxt(tmp_path / "wp.txt", np.transpose([[0.05, 0.2, 1], [0.2, 1, 5], wp]))
    np.savetxt(tmp_path / "covariance.txt", np.diag((0.03 * wp) ** 2))
    flags = ["--density", density, "--pi-max", 6, "--live-points", 30, "--log-m-cut", 12.3, 12.9]
    example = [ROOT / "examples/fit_wp.py", run.directory, 0.5, "wp.txt", "covariance.txt"]
    words = launch([*example, *flags], cwd=tmp_path).stdout.split()
    assert abs(float(words[5]) - 13.4) < 3 * float(words[7]) < 0.5
    assert onthefly.open(tmp_path / "best").parameters["galaxies"]["lrg"][
        "log_m1"
    ] == pytest.approx(13.4, abs=0.05)
    assert (tmp_path / "best/posterior.png").is_file()
