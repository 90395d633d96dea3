"""Reading, walking, cutting and measuring trees, on a small file in another code's style.

epoch 3        0 ← hosts ← 6         8
epoch 2      1    4 ← hosts ← 7              10 (dead)
epoch 1      2    5                  9 (jumps to 8)
epoch 0      3
"""

import h5py
import numpy as np
import pytest

from onthefly import InputError, MergerTrees, diagnostics
from tests.support.sussing import assert_spatial

POINTERS = {
    "DescendantIndex": [-1, 0, 1, 2, 0, 4, -1, 6, -1, 8, -1],
    "FirstProgenitorIndex": [1, 2, 3, -1, 5, -1, 7, -1, 9, -1, -1],
    "NextSiblingIndex": [-1, 4, *[-1] * 9],
    "HostHaloIndex": [*[-1] * 6, 0, 4, -1, -1, -1],
    "FirstSubhaloIndex": [6, -1, -1, -1, 7, *[-1] * 6],
    "NeighbourIndex": [-1] * 11,
}
EPOCHS = [3, 2, 1, 0, 2, 1, 3, 2, 3, 1, 2]
MASSES = [16, 8, 4, 1, 6, 2, 1, 2, 3, 2, 1]


@pytest.fixture
def trees(tmp_path):
    """As Fortran would write it: from 1, with null 0, in 32 bits, and vectors by component."""
    with h5py.File(tmp_path / "theirs.hdf5", "w") as file:
        file.attrs["Title"] = np.bytes_("theirs")
        times = [(n + 1, 0.25 * (n + 1), 2.0**n) for n in range(4)]
        file["Snapshots/Snap"] = np.array(times, [("Snapshot", "i4"), ("a", "f4"), ("t", "f4")])
        group = file.create_group("MergerTree")
        group.attrs.update(NHalo=[11], HaloIndexOffset=[1], TableFlag=[0])
        for name, rows in POINTERS.items():
            group[name.replace("Neighbour", "NextNeighbour")] = np.array(rows, np.int32) + 1
        group["Snapshot"], group["Mass"] = np.array(EPOCHS) + 1, np.array(MASSES, np.float32)
        group["Mass"].attrs["Units"] = np.bytes_("Msun")
        group["Pos"] = np.arange(33.0).reshape(11, 3).T
        group["HaloIndex"] = np.arange(11)
    return MergerTrees.open(tmp_path / "theirs.hdf5")


def test_another_code_s_file(trees):
    assert {name: trees[name].tolist() for name in POINTERS} == POINTERS
    assert (trees.epochs.tolist(), trees["Pos"][1].tolist()) == (EPOCHS, [3, 4, 5])
    assert trees.redshifts == pytest.approx([3, 1, 1 / 3, 0])
    assert str(trees.to_astropy()["Mass"].unit) == "solMass"


@pytest.mark.parametrize("form", ["arrays", "table"])
@pytest.mark.parametrize("offset", [0, 1, 10**12, -5])
def test_either_form_with_any_offset(trees, tmp_path, form, offset):
    trees.write(tmp_path / "ours.hdf5", form, offset)
    with h5py.File(tmp_path / "ours.hdf5") as file:
        group = file["MergerTree"]
        assert dict(group.attrs) == {
            "NHalo": 11,
            "HaloIndexOffset": offset,
            "TableFlag": form == "table",
        }
        stored = (group["Halo"] if form == "table" else group)["DescendantIndex"][:3]
        assert stored.tolist() == [offset - 1, offset, offset + 1]
    again = MergerTrees.open(tmp_path / "ours.hdf5")
    assert again.units == trees.units
    for name, values in trees.items():
        np.testing.assert_array_equal(again[name], values)


def test_traversals(trees):
    assert trees.traverse(0, "temporal").tolist() == [0, 1, 2, 3, 4, 5]
    assert trees.traverse(1, "temporal").tolist() == [1, 2, 3]
    assert trees.traverse(0, "spatial").tolist() == [0, 6]
    assert trees.main_branch(0).tolist() == [0, 1, 2, 3]
    ends = np.flatnonzero((trees["DescendantIndex"] < 0) & (trees["HostHaloIndex"] < 0))
    assert [row for end in ends for row in trees.traverse(end)] == list(range(11))
    with pytest.raises(InputError, match="no halo 11"):
        trees.traverse(11)


def test_one_tree_is_cut_out_with_its_pointers_renumbered(trees):
    tree = trees.extract(4)
    assert (tree["Mass"].tolist(), tree["DescendantIndex"].tolist()) == ([6, 2, 2], [-1, 0, -1])
    assert tree["HostHaloIndex"].tolist() == [-1, -1, 0]
    assert_spatial(tree)
    assert trees.extract(6)["HostHaloIndex"].tolist() == [-1, -1]
    assert trees.pruned()["HaloIndex"].tolist() == list(range(10))


def test_the_first_whole_trees_of_a_file(trees, tmp_path):
    assert MergerTrees.open(tmp_path / "theirs.hdf5", most=7)["Pos"].shape == (6, 3)
    assert MergerTrees.open(tmp_path / "theirs.hdf5", most=8)["FirstSubhaloIndex"][0] == 6


def test_branches(trees):
    assert diagnostics.final_halos(trees).tolist() == [0, 6, 8]
    assert diagnostics.main_branch_lengths(trees).tolist() == [4, 2, 3]
    assert diagnostics.branch_counts(trees).tolist() == [2, 1, 1]
    assert diagnostics.dead_branches(trees).tolist() == [10]
    found = {name: values.tolist() for name, values in diagnostics.jumpers(trees).items()}
    assert found == {"progenitor": [9], "descendant": [8], "epochs": [2], "mass_ratio": [1.5]}


def test_growth(trees):
    """Time doubles from epoch to epoch, so a mass that doubles has a slope of 1."""
    growth, beta = diagnostics.mass_growth(trees), 2 / np.pi * np.arctan([1, 1, 1.8, 1.5, -1])
    assert (growth.halos.tolist(), growth.values) == ([0, 1, 2, 4, 6], pytest.approx(beta))
    assert diagnostics.mass_growth(trees, least_mass=3).halos.tolist() == [0, 1]
    assert diagnostics.mass_growth_fluctuation(trees).values == pytest.approx(
        [0, (0.5 - beta[2]) / 2]
    )
    histories = [[1, 4, 8, 16], [np.nan, np.nan, 2, 1], [np.nan, 2, np.nan, 3]]
    np.testing.assert_array_equal(diagnostics.accretion_histories(trees), histories)
    np.testing.assert_allclose(
        diagnostics.formation_redshifts(trees), [1 / 3, np.nan, np.nan], rtol=1e-6
    )
    assert diagnostics.formation_redshifts(trees, 0, fraction=1 / 8) == pytest.approx(8**0.5 - 1)
    shares = diagnostics.conditional_mass_function(trees, 1.0, [0.02, 0.2, 2], halos=[0, 8])
    assert shares == pytest.approx([2 / 16 / 2, (4 / 16 + 2 / 3) / 2])
    with pytest.raises(InputError, match=r"no epoch at z = 2, only at 3, 1"):
        diagnostics.conditional_mass_function(trees, 2.0, [0.1, 1])


def test_agreement_of_two_cadences(trees, tmp_path):
    assert diagnostics.cadence_agreement(trees, trees, 1.0) == 1
    trees.write(tmp_path / "other.hdf5")
    with h5py.File(tmp_path / "other.hdf5", "r+") as file:
        file["MergerTree/FirstProgenitorIndex"][0] = 4
    assert (
        diagnostics.cadence_agreement(trees, MergerTrees.open(tmp_path / "other.hdf5"), 1.0) == 0.5
    )


def test_files_that_are_not_trees_are_named(tmp_path):
    h5py.File(tmp_path / "empty.hdf5", "w").close()
    (tmp_path / "text.hdf5").write_text("no")
    for name, cause in (
        ("empty", "not a Sussing"),
        ("text", "not readable"),
        ("none", "no such file"),
    ):
        with pytest.raises(InputError, match=cause):
            MergerTrees.open(tmp_path / f"{name}.hdf5")


@pytest.mark.parametrize("form", ["arrays", "table"])
def test_tables_by_snapshot(trees, tmp_path, form):
    trees.write(tmp_path / "ours.hdf5", form, 1, by_snapshot=True)
    with h5py.File(tmp_path / "ours.hdf5") as file:
        group = file["Snapshots/Snapshot4"]
        assert group.attrs["NSnapHalo"] == 3
        assert group["SnapHalo"]["Mass"].tolist() == [16, 1, 3]
        assert b"Pos" in group["SnapHaloProp"]["Name"]
        nodes = file["MergerTree/Halo"][...] if form == "table" else file["MergerTree"]
        assert nodes["HaloIndex"][[0, 6, 8]].tolist() == [1, 2, 3]
        assert "Pos" not in (nodes.dtype.names if form == "table" else nodes)
    again = MergerTrees.open(tmp_path / "ours.hdf5")
    for name, values in trees.items():
        np.testing.assert_array_equal(again["CatalogRow" if name == "HaloIndex" else name], values)


def test_the_start_of_the_main_root(trees):
    arrays = {name: (trees[name], {}) for name in trees}
    arrays |= {
        "MainSubhaloFlag": (np.arange(11) == 0, {}),
        "StartMainRootIndex": (np.zeros(11), {}),
    }
    whole = MergerTrees.of(arrays, {}, (trees.snapshots, trees.snapshot_properties))
    assert whole.subset(np.arange(11))["StartMainRootIndex"].tolist() == [
        0,
        1,
        2,
        3,
        4,
        5,
        0,
        7,
        8,
        9,
        10,
    ]


@pytest.mark.parametrize("kind", ["halos", "clumps", "subhalos"])
def test_our_files_have_the_angular_momentum_with_no_h(run, kind):
    ours, table, h = run.trees(kind), getattr(run, kind)(0.0), run.cosmology.h
    final = diagnostics.final_halos(ours)
    specific = table["angular_momentum"][ours["HaloIndex"][final]] / h
    np.testing.assert_allclose(
        ours["AngMom"][final], specific * ours["Mass"][final, None], rtol=1e-5
    )
    np.testing.assert_array_equal(ours["StartMainRootIndex"], np.arange(ours.row_count))
