"""The two tree formats, read by ytree; and our snapshots, read by yt."""

import h5py
import numpy as np
import pytest
import yt
import ytree
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import onthefly
from onthefly.cli.main import main
from onthefly.exports import forests
from tests.support.boxes import periodic, read_gadget


@pytest.fixture(params=["halos", "clumps"])
def kind(request, monkeypatch):
    monkeypatch.setattr(forests, "ROWS_PER_PIECE", 200)
    return request.param


def least_forests(trees, hosts=None):
    hosts = trees["HostHaloIndex"] if hosts is None else hosts
    ends = np.concatenate([trees["DescendantIndex"], hosts])
    rows = np.tile(np.arange(trees.row_count), 2)[ends >= 0]
    return connected_components(
        coo_array((np.ones(len(rows)), (rows, ends[ends >= 0])), (trees.row_count,) * 2)
    )[1]


def assert_ytree_sees(run, trees, arbor, rows_of, masses):
    """Every node, link and unit. `rows_of` gives our rows of all the nodes of one of its trees."""
    h, seen, links = run.cosmology.h, [], {}
    assert (arbor.hubble_constant, float(arbor.box_size.to("Mpc/h"))) == pytest.approx(
        (h, run.box.size)
    )
    for tree in arbor:
        rows, ids = rows_of(tree), tree["forest", "uid"].tolist()
        ours = dict(zip(ids, rows.tolist(), strict=True)) | {-1: -1}
        links |= {
            ours[own]: ours[ahead]
            for own, ahead in zip(ids, tree["forest", "desc_uid"].tolist(), strict=True)
        }
        seen += rows.tolist()
        np.testing.assert_allclose(tree["forest", "mass"].to("Msun").d, masses[rows], rtol=1e-6)
        np.testing.assert_allclose(
            tree["forest", "velocity"].to("km/s").d, trees["Vel"][rows], rtol=1e-6
        )
        assert (
            np.abs(
                periodic(
                    tree["forest", "position"].to("Mpc").d - trees["Pos"][rows], run.box.size / h
                )
            ).max()
            < 1e-4
        )
        np.testing.assert_allclose(
            tree["forest", "redshift"], trees.redshifts[trees["Snapshot"][rows]], atol=1e-6
        )
    assert sorted(seen) == list(range(trees.row_count))
    assert [links[row] for row in range(trees.row_count)] == trees["DescendantIndex"].tolist()


def test_consistent_trees(run, kind, tmp_path):
    onthefly.export(run.directory, "consistent-trees", tmp_path, trees=kind)
    trees, lines = run.trees(kind), (tmp_path / "tree_0_0_0.dat").read_text().splitlines()
    table = np.array([line.split() for line in lines if line[0] != "#"][1:], float)
    names = [name.partition("(")[0] for name in lines[0][1:].split()]
    columns = dict(zip(names, table[table[:, 1].argsort()].T, strict=True))
    masses = columns["Mvir"] / run.cosmology.h
    for name in ("tree_0_0_0.dat", "locations.dat"):
        arbor = ytree.load(str(tmp_path / name))
        assert_ytree_sees(run, trees, arbor, lambda tree: tree["forest", "Depth_first_ID"], masses)
    root, catalog = arbor[0], getattr(run, kind)(0.0)
    assert root["Orig_halo_ID"] == catalog["HaloIndex" if kind == "halos" else "ClumpIndex"][0]
    momentum = (root["angular_momentum"] / root["mass"]).to("Mpc/h*km/s").d
    np.testing.assert_allclose(momentum, catalog["angular_momentum"][0], rtol=1e-5)
    assert 0.03 < root["virial_radius"].to("Mpc/h") < 2
    assert root["prog", "Depth_first_ID"].tolist() == trees.main_branch(0).tolist()

    least = least_forests(trees, np.maximum(columns["pid"] - columns["id"][0], -1).astype(int))
    forest_of = dict(np.loadtxt(tmp_path / "forests.list").tolist())
    pairs = set(zip(map(forest_of.get, columns["Tree_root_ID"]), least, strict=True))
    assert len(pairs) == len(set(forest_of.values())) == least.max() + 1


def test_gadget4(run, kind, tmp_path):
    assert (
        main(
            [
                "export",
                str(run.directory),
                "--format",
                "gadget4",
                "--to",
                str(tmp_path),
                "--trees",
                kind,
            ]
        )
        == 0
    )
    trees = run.trees(kind)
    names = zip(trees["Snapshot"].tolist(), trees["HaloIndex"].tolist(), strict=True)
    row_of = {name: row for row, name in enumerate(names)}

    def rows_of(epochs, numbers):
        return np.array(
            [row_of[name] for name in zip(map(int, epochs), map(int, numbers), strict=True)]
        )

    arbor = ytree.load(str(tmp_path / "trees.0.hdf5"))
    assert_ytree_sees(
        run,
        trees,
        arbor,
        lambda tree: rows_of(tree["forest", "SnapNum"], tree["forest", "SubhaloNr"]),
        trees["Mass"],
    )
    assert arbor.size == least_forests(trees).max() + 1
    with h5py.File(tmp_path / "trees.0.hdf5") as file:
        halos = {name: values[...] for name, values in file["TreeHalos"].items()}
        starts = file["TreeTable/StartOffset"][...][halos["TreeID"]]
    whole, cut = halos.pop("SubhaloIDMostbound64"), halos["SubhaloIDMostbound"]
    assert ((cut == whole) | ((whole >= 2**32) & (cut == 2**32 - 1))).all()
    if kind == "clumps":
        last = halos["SnapNum"] == halos["SnapNum"].max()
        own = run.clumps(0.0)["most_bound_id"]
        np.testing.assert_array_equal(whole[last], own[halos["SubhaloNr"][last]])
        assert whole.max() >= 2**32
    assert {values.dtype.itemsize for name, values in halos.items() if name != "TreeID"} == {4}
    rows = rows_of(halos["SnapNum"], halos["SubhaloNr"])
    for theirs, ours in (
        ("TreeFirstProgenitor", "FirstProgenitorIndex"),
        ("TreeNextProgenitor", "NextSiblingIndex"),
    ):
        np.testing.assert_array_equal(
            np.where(halos[theirs] < 0, -1, rows[starts + halos[theirs]]), trees[ours][rows]
        )
    for first in np.flatnonzero(trees["HostHaloIndex"][rows] < 0):
        group = [first]
        while (following := halos["TreeNextHaloInFOFgroup"][group[-1]]) >= 0:
            group.append(starts[first] + following)
        assert rows[group].tolist() == trees.traverse(rows[first], "spatial").tolist()
        assert (starts[group] + halos["TreeFirstHaloInFOFgroup"][group] == first).all()
    assert kind == "halos" or (trees["HostHaloIndex"] >= 0).sum() > 20
    assert len(onthefly.diagnostics.jumpers(run.trees("clumps"))["epochs"]) > 0


def test_a_run_without_those_trees(run, tmp_path, capsys):
    (tmp_path / "params.toml").write_bytes((run.directory / "params.toml").read_bytes())
    assert main(["export", str(tmp_path), "--format", "gadget4", "--to", str(tmp_path / "to")]) == 2
    assert "those trees were off, or the run has not ended" in capsys.readouterr().err
    assert not (tmp_path / "to").exists()


def test_a_snapshot_opens_in_yt(run):
    path = run.directory / "snapshots/z0.000.hdf5"
    dataset = yt.load(path, unit_base={"length": (1, "Mpccm/h")})
    particles, (_, positions, velocities) = dataset.all_data(), read_gadget(path)
    order = np.argsort(particles["PartType1", "ParticleIDs"].d)
    np.testing.assert_allclose(
        particles["PartType1", "particle_position"].to("Mpccm/h").d[order], positions, rtol=1e-6
    )
    np.testing.assert_allclose(
        particles["PartType1", "particle_velocity"].to("km/s").d[order], velocities, rtol=1e-6
    )
    assert particles["PartType1", "particle_mass"].to("Msun/h").d[0] == pytest.approx(
        run.box.particle_mass, rel=1e-3
    )
