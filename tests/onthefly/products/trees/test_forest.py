import h5py
import numpy as np
import pytest

from nbody.kernels.arrays import join_rows, take_rows
from onthefly.products.trees.forest import assemble
from tests.support.boxes import HUBBLE, OMEGA_M, lattice, nfw, write_gadget
from tests.support.runs import analyze
from tests.support.sussing import assert_depth_first, progenitors


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(10))
def test_random_forests_come_out_depth_first(communicator, seed):
    rng = np.random.default_rng(seed)
    count = [0, 1, 40, 500][seed % 4]
    epoch = np.sort(rng.integers(0, 12, count))
    key = epoch * 10**12 + np.arange(count)
    descendant = np.full(count, -1)
    for node in range(count):
        later = key[(epoch > epoch[node]) & (epoch <= epoch[node] + 3)]
        descendant[node] = rng.choice(later) if len(later) and rng.uniform() < 0.9 else -1
    is_main = np.zeros(count, bool)
    is_main[np.unique(descendant, return_index=True)[1]] = True
    nodes = {"key": key, "descendant": descendant, "is_main": is_main, "epoch": epoch}
    nodes |= {"row": np.arange(count), "size": rng.integers(35, 45, count).astype(np.uint32)}
    mine = take_rows(nodes, rng.integers(0, communicator.size, count) == communicator.rank)

    ordered, pointers = assemble(communicator, mine)
    tree = join_rows(communicator.gather_all(ordered | pointers))
    assert_depth_first(tree)
    assert sorted(tree["key"]) == sorted(key)
    linked = tree["DescendantIndex"] >= 0
    np.testing.assert_array_equal(linked, tree["descendant"] >= 0)
    np.testing.assert_array_equal(
        tree["key"][tree["DescendantIndex"][linked]], tree["descendant"][linked]
    )
    assert (np.diff(tree["epoch"][~linked]) <= 0).all()
    for halo in range(count):
        children = list(progenitors(tree, halo))
        assert tree["is_main"][children[:1]].all()
        assert (np.diff(tree["size"][children[1:]].astype(int)) <= 0).all()


def test_a_fly_through_from_snapshots_to_the_sussing_file(tmp_path):
    """A small halo crosses the outskirts of a large one, and is lost in it for two epochs."""
    rng, size = np.random.default_rng(3), 20
    large, small = nfw(rng, 3000, 1.2, 5.0), nfw(rng, 150, 0.35, 5.0)
    field = rng.permutation(lattice(size, size))[3150:]
    redshifts, snapshots = [0.4, 0.3, 0.2, 0.1], []
    for redshift, x in zip(redshifts, (-3, -0.3, 0.3, 3), strict=True):
        positions = np.concatenate([large, small + np.array([x, 0.7, 0]), field]) % size
        snapshots.append(write_gadget(tmp_path / f"{redshift}.hdf5", positions, size, redshift))
    run = analyze(tmp_path / "out", snapshots)
    tree = dict(run.trees())
    assert_depth_first(tree)
    is_small = tree["NPart"] < 1000
    assert tree["Snapshot"][~is_small].tolist() == [3, 2, 1, 0]
    assert tree["Snapshot"][is_small].tolist() == [3, 0]
    late, early = np.flatnonzero(is_small)
    assert (tree["DescendantIndex"][early], tree["MainProgenitorFlag"][late]) == (late, 1)

    for node, (epoch, row) in enumerate(zip(tree["Snapshot"], tree["HaloIndex"], strict=True)):
        halos = run.halos(redshifts[epoch])
        assert tree["OriginalHaloID"][node] == halos["HaloIndex"][row]
        mass = halos["N"][row] * 2.7746e11 * OMEGA_M / HUBBLE
        assert tree["Mass"][node] == pytest.approx(mass, rel=1e-6)
        np.testing.assert_allclose(tree["Pos"][node], halos["x_L2com"][row] / HUBBLE, rtol=1e-6)
    for name in ("HostHaloIndex", "FirstSubhaloIndex", "NeighbourIndex", "LastSubhaloIndex"):
        assert (tree[name] == -1).all()
    # Bryan and Norman's overdensity is 101 times critical today, for 18π² in place of 200.
    assert tree["Density"][late] == pytest.approx(110.2 * 200 / (18 * np.pi**2), rel=0.01)

    with h5py.File(tmp_path / "out/trees/halos.hdf5") as file:
        assert file.attrs["BoxsizeMpc"] == pytest.approx(size / HUBBLE)
        assert file.attrs["OmegaBaryon"] + file.attrs["OmegaCDM"] == pytest.approx(OMEGA_M)
        required = {
            "Version",
            "Subversion",
            "Title",
            "Description",
            "OmegaLambda",
            "H100",
            "Sigma8",
        }
        assert required <= set(file.attrs)
        assert dict(file["MergerTree"].attrs) == {"NHalo": 6, "HaloIndexOffset": 0, "TableFlag": 0}
        assert file["Snapshots"].attrs["NSnap"] == 4
        assert file["Snapshots/Snap"]["Redshift"].tolist() == redshifts
        names = [name.decode() for name in file["Snapshots/SnapProp"]["Name"]]
        assert names == list(file["Snapshots/Snap"].dtype.names)
        assert all({"Description", "Units"} <= set(a.attrs) for a in file["MergerTree"].values())
