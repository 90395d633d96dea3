"""Rockstar's names have Rockstar's meanings, whichever trees are exported."""

import h5py
import numpy as np
import pytest

import onthefly
from tests.support.boxes import periodic
from tests.support.runs import launch


def columns_of(path):
    names = [name.partition("(")[0] for name in path.read_text().partition("\n")[0][1:].split()]
    return dict(zip(names, np.loadtxt(path).T, strict=True))


@pytest.fixture(scope="module", params=["halos", "clumps", "subhalos"])
def listed(request, run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lists")
    onthefly.export(run.directory, "hlist", folder, trees=request.param)
    return columns_of(folder / "hlist_1.00000.list"), request.param, folder


def places(columns):
    return np.column_stack([columns[axis] for axis in "xyz"])


def test_hosts_have_the_run_s_own_spheres(run, listed):
    columns, halos = listed[0], run.halos(0.0)
    large = np.flatnonzero((halos["N"] > 120) & (halos["parent"] < 0))
    offsets = periodic(halos["x_L2com"][large, None] - places(columns), run.box.size)
    is_near = np.linalg.norm(offsets, axis=2) < halos["Rvir"][large, None] / 2
    has_node = is_near.any(axis=1)  # PHEW may have merged a peak into its neighbour's
    assert has_node.mean() > 0.8
    large, rows = large[has_node], (is_near * columns["Mvir"]).argmax(axis=1)[has_node]
    assert len(rows) > 10
    for theirs, ours in (("Mvir", "Mvir"), ("M200c", "M200c"), ("M200b", "M200m")):
        np.testing.assert_allclose(columns[theirs][rows], halos[ours][large], rtol=1e-5)
    np.testing.assert_allclose(columns["Rvir"][rows], 1000 * halos["Rvir"][large], rtol=1e-5)
    fitted = 1000 * halos["R200c"][large] / halos["concentration"][large]
    np.testing.assert_allclose(columns["rs"][rows], fitted, rtol=1e-5)
    assert (columns["rs"] > 0).all()
    densities = columns["Mvir"] / columns["Rvir"] ** 3
    np.testing.assert_allclose(densities, densities[0], rtol=1e-3)


def test_a_satellite_is_inside_a_heavier_halo_s_rvir(run, listed):
    late = sorted(listed[2].glob("*.list"))[-4:]
    assert sum(checked_satellites(run, columns_of(path)) for path in late) > 0


def checked_satellites(run, columns):
    offsets = periodic(places(columns)[:, None] - places(columns), run.box.size)
    holds = 1000 * np.linalg.norm(offsets, axis=2) < columns["Rvir"]
    holds &= columns["Mvir"] > columns["Mvir"][:, None]
    is_satellite = holds.any(axis=1)
    np.testing.assert_array_equal(columns["upid"] >= 0, is_satellite)
    lightest = np.where(holds, columns["Mvir"], np.inf).argmin(axis=1)
    np.testing.assert_array_equal(
        columns["pid"], np.where(is_satellite, columns["id"][lightest], -1)
    )
    assert np.isin(columns["upid"][is_satellite], columns["id"][~is_satellite]).all()
    return is_satellite.sum()


def test_a_major_merger_counts_from_its_infall(run, listed):
    epochs = [columns_of(path) for path in sorted(listed[2].glob("*.list"))]
    every = {name: np.concatenate([epoch[name] for epoch in epochs]) for name in epochs[0]}
    sizes = run.trees(listed[1])["NPart"][every["Depth_first_ID"].astype(int)]
    row_of, count = {name: row for row, name in enumerate(every["id"])}, 0
    is_main = (every["mmp?"] > 0) & (every["desc_id"] >= 0)
    main_of = dict(zip(every["desc_id"][is_main], np.flatnonzero(is_main), strict=True))
    for row in np.flatnonzero((every["pid"] < 0) & (every["desc_id"] >= 0)):
        host = max(every["upid"][row_of[every["desc_id"][row]]], -1)
        host = every["desc_id"][row] if host < 0 else host
        if (main := main_of.get(host, row)) != row and 0.3 < sizes[row] / sizes[main] < 1 / 0.3:
            assert every["scale_of_last_MM"][row_of[host]] == every["scale"][row_of[host]]
            count += 1
    assert count > 5


def test_any_ranks_write_the_same_lists(run, listed, tmp_path):
    words = ["export", run.directory, "--format", "hlist", "--trees", listed[1], "--to", tmp_path]
    launch(["-m", "onthefly", *words], ranks=3)
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {
        p.name: p.read_bytes() for p in listed[2].iterdir()
    }


def test_any_column_of_the_catalogue_can_be_added(run, tmp_path):
    names, halos = ["M500c", "spin", "sigmar_com"], run.halos(0.0)
    for kind in ("hlist", "gadget4"):
        onthefly.export(run.directory, kind, tmp_path / kind, trees="halos", columns=names)
    listed = columns_of(tmp_path / "hlist/hlist_1.00000.list")
    rows = np.searchsorted(halos["HaloIndex"], listed["Orig_halo_ID"])
    np.testing.assert_allclose(listed["M500c"], halos["M500c"][rows], rtol=1e-5)
    np.testing.assert_allclose(listed["catalog_spin"], halos["spin"][rows], rtol=1e-5)
    np.testing.assert_allclose(listed["sigmar_com_2"], halos["sigmar_com"][rows, 2], rtol=1e-5)
    with h5py.File(tmp_path / "gadget4/trees.0.hdf5") as file:
        nodes = {name: values[...] for name, values in file["TreeHalos"].items()}
    last = nodes["SnapNum"] == nodes["SnapNum"].max()
    np.testing.assert_array_equal(nodes["spin"][last], halos["spin"][nodes["SubhaloNr"][last]])
    with pytest.raises(onthefly.InputError, match="the halos have no M42"):
        onthefly.export(run.directory, "hlist", tmp_path / "none", trees="halos", columns=["M42"])
