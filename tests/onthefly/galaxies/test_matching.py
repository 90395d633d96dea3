"""Abundance matching: its masses, its merging orphans, a given mass function, and the cones."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial import KDTree

import onthefly
from nbody.cosmology import Cosmology
from nbody.kernels.arrays import even_edges
from nbody.parallel.communicator import Communicator, world
from onthefly.galaxies import baldry_mass_function, stellar_mass
from onthefly.galaxies.sham import Matcher
from onthefly.parameters.reader import read_parameters
from onthefly.products.lightcone.satellites import NestedWorldlines
from onthefly.products.lightcone.schema import LightConeParameters
from onthefly.products.lightcone.shells import Interval, Shell
from onthefly.products.trees.nested import merger_times
from tests.support.boxes import read_gadget
from tests.support.runs import ROOT

EDGES = np.arange(9.0, 11.6, 0.25)
TABLE = [[mass, float(baldry_mass_function(mass))] for mass in np.arange(8.0, 12.1, 0.1).tolist()]


def mock(run, folder, **keys):
    return onthefly.make_mocks(
        run.directory, {"galaxies": {"sham": keys}}, to=folder, redshifts=[0.0]
    )


def expected_counts(volume):
    """Baldry et al.'s two Schechter functions, integrated apart from the product's."""

    def per_mass(x):
        return np.exp(-x) * (3.96e-3 * x**-0.35 + 0.79e-3 * x**-1.47)

    x = 10 ** (EDGES - 10.66)
    return volume * np.array([quad(per_mass, *ends)[0] for ends in pairwise(x)])


@pytest.mark.mpi
@pytest.mark.parametrize("function", ["baldry2012", TABLE])
@pytest.mark.parametrize("scatter", [0.0, 0.2])
def test_the_function_comes_back_with_the_scatter_that_was_asked_for(function, scatter):
    rng, ranks, count, volume = np.random.default_rng(1), world(), 400_000, 4e6
    ranked, draws = 1.5 - np.log10(rng.uniform(size=count)) / 3, rng.normal(size=count)
    matcher, mine = (
        Matcher(function, scatter),
        slice(*even_edges(count, ranks.size)[ranks.rank :][:2]),
    )
    masses = matcher.masses(Communicator(), ranked, draws, volume)
    np.testing.assert_array_equal(
        matcher.masses(ranks, ranked[mine], draws[mine], volume), masses[mine]
    )
    logarithms, expected = np.log10(np.maximum(masses, 1)), expected_counts(volume)
    assert (np.abs(np.histogram(logarithms, EDGES)[0] - expected) < 2 * np.sqrt(expected)).all()
    for speed in (1.75, 1.9, 2.2):
        alike = (np.abs(ranked - speed) < 0.004) & (masses > 0)
        assert logarithms[alike].std() == pytest.approx(scatter, abs=0.03)
    if function == TABLE:  # it is not continued below its first row
        assert 0 < (masses == 0).sum() == (logarithms < 8).sum()


@pytest.mark.parametrize("hosts", ["clumps", "subhalos"])
@pytest.mark.parametrize("rank_by", ["peak_vcirc_max", "peak_mass"])
def test_a_mock_has_the_function_in_the_order_of_its_hosts(run, tmp_path, hosts, rank_by):
    keys = {"stellar_mass_function": TABLE, "rank_by": rank_by, "scatter": False}
    galaxies = mock(run, tmp_path, hosts=hosts, **keys).galaxies(0.0, "sham")
    expected = expected_counts((run.box.size / run.cosmology.h) ** 3)[3:]
    counts = np.histogram(np.log10(galaxies["stellar_mass"]), EDGES[3:])[0]
    assert np.abs(counts - expected).max() <= 2
    table, resolved = getattr(run, hosts)(0.0), ~galaxies["is_orphan"]
    column = "peak_virial_mass" if rank_by == "peak_mass" else rank_by
    ranked = table[column][galaxies[hosts[:-1]][resolved]]
    by_mass = ranked[np.argsort(galaxies["stellar_mass"][resolved])]
    assert (by_mass[1:] > 0.999 * by_mass[:-1]).all()


@pytest.mark.parametrize("hosts", ["clumps", "subhalos"])
def test_centrals_have_their_peak_virial_mass_and_orphans_merge(run, tmp_path, hosts):
    usual, old = (
        mock(run, tmp_path / recipe, hosts=hosts, recipe=recipe).galaxies(0.0, "sham")
        for recipe in ("virial", "acacia")
    )
    tree = KDTree(read_gadget(run.directory / "snapshots/z0.000.hdf5")[1], boxsize=run.box.size)
    mass, x = run.box.particle_mass, run.cosmology.omega_m - 1
    density = (18 * np.pi**2 + 82 * x - 39 * x**2) * 2.7746e11
    chosen = usual["is_central"] & (usual["peak_mass"] > 60 * mass)
    radii = tree.query(usual["position"][chosen], 6000)[0]
    is_dense = np.arange(1, 6001) * mass >= density * 4 * np.pi / 3 * radii**3
    virial = (is_dense[:, 5:].argmin(axis=1) + 5) * mass
    assert 0.995 < np.median(usual["peak_mass"][chosen] / virial) < 1.1

    table = getattr(run, hosts)(0.0)
    orphans = run.orphans(0.0) if hosts == "clumps" else table
    assert 0 < orphans["has_merged"].sum() < old["is_orphan"].sum()
    assert set(old["branch"]) - set(usual["branch"]) == set(
        orphans["branch"][orphans["has_merged"]]
    )
    resolved = ~old["is_orphan"]
    np.testing.assert_array_equal(
        old["peak_mass"][resolved], table["peak_mass"][old[hosts[:-1]][resolved]]
    )


def test_the_friction_time_is_jiang_s():
    """In an Einstein-de Sitter universe Rvir/Vvir is the age over 2π."""
    cosmology = Cosmology(omega_m=1.0, omega_smooth=0.0)
    ages = merger_times(cosmology, 1.0, np.array([1000, 50]), np.array([100, 100]))
    delays = 1.4189 * np.array([10 / np.log(11), 1 / np.log(2)]) / (2 * np.pi)
    np.testing.assert_allclose(ages / cosmology.age(a=0.5) - 1, delays, rtol=1e-3)


def test_satellites_on_a_cone_keep_their_orbits():
    """Each turns by half a circle, so that a straight track would go through its host's centre."""
    rng, count = np.random.default_rng(2), 40
    centres, bulk = rng.uniform(0, 50, (count, 3)), rng.normal(0, 300, (count, 3))

    def hosts(turn, shift):
        offset, speed = np.array([0.3 * turn, 0, 0]), np.array([0, 800.0 * turn, 0])
        return {
            "branch": np.arange(2 * count),
            "anchor": np.tile(np.arange(count), 2),
            "position": (np.vstack([centres, centres + offset]) + shift) % 50,
            "velocity": np.vstack([bulk, bulk + speed]),
            "mass": np.ones(2 * count),
        }

    interval = Interval(Cosmology(), 50.0, 0.06, 0.04)
    nested = NestedWorldlines(Communicator(), interval, hosts(1, 0), hosts(-1, 0.5))
    shell = Shell(interval, LightConeParameters(observer=(1.0, 2.0, 3.0), max_redshift=0.1))
    (found,) = (nested.placed(0, batch) for batch in shell.crossings(nested.tracks[0]))
    assert len(np.unique(np.column_stack([found["row"], found["image"]]), axis=0)) == len(
        found["row"]
    )
    is_satellite = found["row"] >= count
    apart, nearest = KDTree(found["position"][~is_satellite]).query(found["position"][is_satellite])
    speeds = found["velocity"][is_satellite] - found["velocity"][~is_satellite][nearest]
    assert is_satellite.sum() > 3000
    assert np.isclose(apart, 0.3, atol=0.01).mean() > 0.98
    assert np.isclose(np.linalg.norm(speeds, axis=1), 800).mean() > 0.98
    distances = np.linalg.norm(found["position"][is_satellite], axis=1)
    assert np.median(speeds[distances > 160, 1]) == pytest.approx(800)
    assert np.median(speeds[distances < 140, 1]) == pytest.approx(-800)


def test_a_table_is_taken_into_the_parameters(tmp_path):
    (tmp_path / "smf.csv").write_text(
        "\ufefflogM,phi,error\r\n9,1e-2,1\r\n10,5D-3,1\r\n11,1e-3,1\r\n12,0,0\r\n"
    )
    (tmp_path / "p.toml").write_text('[galaxies.sham]\nstellar_mass_function = "smf.csv"\n')
    tables = read_parameters(tmp_path / "p.toml").as_tables()
    assert tables["galaxies"]["sham"]["stellar_mass_function"] == [
        [9, 1e-2],
        [10, 5e-3],
        [11, 1e-3],
    ]
    assert read_parameters(tables).as_tables() == tables


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9 -2\n10 0.3\n11 -3\n", "line 1: there cannot be -2"),
        ("9 10\n10 5\n11 1\n", "mass_function_unit"),
        ("<8.5 0.05\n9 0.01\n10 0.005\n11 0.001\n", "line 1"),
        ("9 0.01\n11 0.005\n10 0.001\n", "rise or fall"),
        ("# log M [Msun/h], phi\n9 0.01\n10 0.005\n11 0.001\n", "units have h"),
        ("9 0.01\n10 n/a\n11 0.001\n12 1e-6\n", "line 2"),
        ("9 0.01\n", "3 to 1000 rows"),
    ],
)
def test_what_is_no_such_table_is_refused(tmp_path, text, cause):
    (tmp_path / "smf.txt").write_text(text)
    with pytest.raises(onthefly.InputError, match=cause):
        read_parameters({"galaxies": {"sham": {"stellar_mass_function": tmp_path / "smf.txt"}}})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("9 -2\n10 -2.30103\n11 -3\n", {}),
        ("1e9 0.01\n1e10 0.005\n1e11 0.001\n", {}),
        ("9,0;0,01\n10,0;0,005\n11,0;0,001\n", {}),
        ("9 1.0 0.01 0.009 0.02\n10 1.0 0.005 0.004 0.006\n11 1.0 0.001 0 0.002\n", {}),
        ("8.5 9.5 0.01\n9.5 10.5 0.005\n10.5 11.5 0.001\n", {}),
        (
            "# log mass, bin width, number density, error\n# per dex per 10^3 Mpc^3; H0=70\n"
            "9 1 10 2\n10 1 5 1\n11 1 1 0.1\n",
            {},
        ),
        ("9 7 10\n10 3 5\n11 2 1\n", {"mass_function_column": 3, "mass_function_unit": 1e-3}),
    ],
)
def test_mass_functions_as_they_are_published(tmp_path, text, keys):
    (tmp_path / "smf.txt").write_text(text)
    sham = {"stellar_mass_function": tmp_path / "smf.txt", **keys}
    found = read_parameters({"galaxies": {"sham": sham}}).galaxies.sham.stellar_mass_function
    np.testing.assert_allclose(found, [[9, 1e-2], [10, 5e-3], [11, 1e-3]], rtol=1e-5)


def test_a_stored_run_keeps_the_acacia_paper_s_recipe(tmp_path):
    stored = onthefly.open(ROOT / "tests/stored/version_2")
    again = onthefly.make_mocks(stored.directory, {"galaxies": {"sham": {}}}, to=tmp_path)
    for name, values in stored.galaxies(1.8, "sham").items():
        np.testing.assert_array_equal(again.galaxies(1.8, "sham")[name], values, err_msg=name)
    with pytest.raises(onthefly.InputError, match=r"needs clumps\.histories"):
        onthefly.make_mocks(stored.directory, settings=["galaxies.sham.recipe=virial"], to=tmp_path)


def test_a_mock_can_do_without_its_run_s_function(tmp_path):
    settings = ["galaxies.sham.stellar_mass_function=none", "galaxies.sham.scatter=false"]
    again = onthefly.make_mocks(ROOT / "tests/stored/version_4", settings=settings, to=tmp_path)
    galaxies = again.galaxies(1.8, "sham")
    expected = stellar_mass(galaxies["peak_mass"] / again.cosmology.h, 1.8)
    np.testing.assert_allclose(galaxies["stellar_mass"], expected, rtol=1e-6)
