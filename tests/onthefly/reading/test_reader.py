"""`onthefly.open`, and what can be made again from a run's files."""

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.cosmology.units import littleh

import onthefly
from onthefly import diagnostics
from tests.support.runs import ROOT, assert_same_bits, launch, quiet
from tests.support.small_run import PARAMETERS
from tests.support.sussing import assert_depth_first


def test_columns_are_the_file_s_with_their_units(run):
    halos = run.halos(0.5)
    with h5py.File(run.directory / "halos/z0.500.hdf5") as file:
        assert set(onthefly.open(run.directory).halos(0.5)) == set(file["Halos"])
        for name, dataset in file["Halos"].items():
            np.testing.assert_array_equal(halos[name], dataset[...])
            np.testing.assert_array_equal(halos.read(name, [3, 1]), dataset[...][[3, 1]])
    table = halos.to_astropy()
    assert table.colnames == list(halos)
    assert table["x_L2com"].unit == units.Mpc / littleh
    assert table["v_L2com"].unit == units.km / units.s
    tables = [halos, run.subsample(0.5), run.clumps(0.5), run.orphans(0.5), run.cleaning(0.5)]
    tables += [run.galaxies(0.5, model) for model in ("hod", "sham")] + [run.power_spectrum(0.5)]
    tables += [run.lightcone(what) for what in ("particles", "halos", "hod", "sham")]
    for table in [*tables, run.trees()]:
        for column in table.to_astropy().itercols():
            assert not isinstance(column.unit, units.UnrecognizedUnit), column.name


def test_cleaned_halos_hold_what_was_merged_into_them(run):
    redshift = max(run.redshifts, key=lambda z: (run.cleaning(z)["is_merged_to"] >= 0).sum())
    raw, cleaned = run.halos(redshift), run.halos(redshift, cleaned=True)
    hosts = run.cleaning(redshift)["is_merged_to"]
    assert cleaned.row_count == (hosts < 0).sum() < raw.row_count
    assert cleaned["N"].sum() == raw["N"].sum()
    np.testing.assert_array_equal(cleaned["x_L2com"], raw["x_L2com"][cleaned["row"]])
    for row in cleaned["row"][cleaned["N_merge"] > 0]:
        parts = [row, *np.flatnonzero(hosts == raw["HaloIndex"][row])]
        expected = np.concatenate([run.particles_of(redshift, part)["pid"] for part in parts])
        assert sorted(run.particles_of(redshift, row, cleaned=True)["pid"]) == sorted(expected)
        assert run.particles_of(redshift, parts[1], cleaned=True).row_count == 0


def test_a_halo_s_particles_and_tree(run):
    halos = run.halos(0.0)
    row = halos["N"].argmax()
    offsets = run.particles_of(0.0, row, "A")["pos"] - halos["x_L2com"][row]
    offsets -= run.box.size * np.rint(offsets / run.box.size)
    assert len(offsets) == halos["npoutA"][row]
    assert np.linalg.norm(offsets, axis=1).max() <= 1.001 * halos["r100_L2com"][row]
    tree = run.tree_of(0.0, row)
    branch = tree.main_branch(0)
    assert len(branch) > 8
    for node in branch:
        then = run.halos(tree.redshifts[tree.epochs[node]])
        assert then["N"][tree["HaloIndex"][node]] == tree["NPart"][node]


@pytest.mark.parametrize(
    ("ask", "told"),
    [
        (lambda run: run.halos(0.55), r"the epochs are \[2.0, 1.4"),
        (lambda run: run.halos(0.5)["mass"], "there are .*M200c"),
        (lambda run: run.subsample(0.5, "C"), '"A" and "B"'),
        (lambda run: run.particles_of(0.5, 10**6), r"of \d+"),
        (lambda run: run.galaxies(0.5, "bgs"), '"hod", "sham", "lrg"'),
        (lambda run: run.lightcone(cone=2), "lightcone/1/particles"),
        (lambda run: run.tree_of(0.55, 0), r"epochs are \[2.0"),
        (lambda run: onthefly.open(run.directory / "halos"), "no params.toml"),
    ],
)
def test_what_is_absent_is_answered_with_what_is_there(run, ask, told):
    with pytest.raises((onthefly.InputError, KeyError), match=told):
        ask(run)


def test_reading_starts_no_mpi(run):
    script = (
        f"import sys, onthefly; run = onthefly.open({str(run.directory)!r});"
        "run.halos(0, True)['N'], run.trees()['Mass'], run.lightcone('hod')['ra'];"
        "print('mpi4py.MPI' in sys.modules)"
    )
    assert launch(["-c", script]).stdout == "False\n"


def test_cleaning_again_gives_the_run_s_own(run):
    again, own = onthefly.reclean(run, 0.1, kappa=1.2), run.cleaning(0.1)
    assert (own["is_merged_to"] >= 0).any()
    for name in ("is_merged_to", "N_total", "N_mainprog", "rowsA_merge"):
        np.testing.assert_array_equal(again[name], own[name])
    assert (onthefly.reclean(run, 0.1, kappa=100)["is_merged_to"] < 0).all()


def test_trees_from_associations_in_the_run_and_afterwards(run, tmp_path):
    tables = PARAMETERS | {"trees": {"links": "associations"}, "subsamples": {"fraction_a": 0.5}}
    small = onthefly.simulate(quiet(tmp_path, tables))
    during, after = small.trees(), onthefly.relink(small)
    assert (during["DescendantIndex"] >= 0).any()
    for name in ("DescendantIndex", "FirstProgenitorIndex", "OriginalHaloID", "Mass"):
        np.testing.assert_array_equal(during[name], after[name])

    coarse = onthefly.relink(run, [0.8, 0.4, 0.0])
    assert_depth_first(dict(coarse))
    large = np.flatnonzero((coarse["Snapshot"] == 2) & (coarse["NPart"] > 200))
    assert diagnostics.cadence_agreement(run.trees(), coarse, 0.4, large) >= 0.8


@pytest.mark.parametrize("kind", ["halos", "clumps"])
@pytest.mark.parametrize("is_stored", [False, True])
def test_one_tree_read_alone_is_that_cut_from_them_all(run, kind, is_stored):
    run = onthefly.open(ROOT / "tests/stored/version_2") if is_stored else run
    trees = run.trees(kind)
    hosts = np.flatnonzero(trees["FirstSubhaloIndex"] >= 0)
    for node in [*range(0, trees.row_count, trees.row_count // 4), *hosts[:4], *(hosts[-3:])]:
        found = run.tree_of(trees.redshifts[trees.epochs[node]], trees["HaloIndex"][node], kind)
        assert_same_bits(dict(found), dict(trees.extract(node)))
    with pytest.raises(onthefly.InputError, match="no row 99999"):
        run.tree_of(trees.redshifts[-1], 99999, kind)
