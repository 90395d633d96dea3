"""Inputs that have broken other codes."""

import h5py
import numpy as np
import pytest

import onthefly
from nbody.box import from_fixed_point, to_fixed_point
from nbody.kernels.arrays import even_edges, offsets_of
from nbody.kernels.cells import CellWindow, plane_start
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import _spans
from nbody.parallel.shared_file import BLOCK, SharedFile
from nbody.parallel.slabs import Slabs
from onthefly.products.halos.fof import fof_labels
from tests.support.boxes import nfw, write_gadget
from tests.support.runs import quiet
from tests.support.small_run import PARAMETERS
from tests.support.sussing import assert_depth_first


def test_coordinates_on_and_next_to_the_faces_stay_in_the_box():
    size = 100.0
    given = np.array([size, 0.0, -0.0, -1e-300, -1e-7, size - 1e-7, np.nextafter(size, 0)])
    for dtype in (np.float32, np.float64):
        back = from_fixed_point(to_fixed_point(given.astype(dtype), size), size, dtype)
        assert ((back >= 0) & (back < size)).all()
        assert np.minimum(back, size - back).max() < 2e-7


@pytest.mark.long
def test_fifty_epochs_the_first_of_them_with_no_halos(tmp_path):
    redshifts = np.round(np.geomspace(9, 3, 50) - 1, 3)
    tables = PARAMETERS | {"initial": {"redshift": 8.0}, "lightcone": [], "checkpoint": {}}
    run = onthefly.simulate(quiet(tmp_path, tables, redshifts=redshifts[::-1], snapshots=[]))
    assert run.redshifts == redshifts.tolist()
    counts = [len(run.halos(redshift)["N"]) for redshift in redshifts]
    assert counts[0] == 0 < counts[-1]
    empty, full = dict(run.halos(8.0)), dict(run.halos(2.0))
    assert {name: (a.dtype, a.shape[1:]) for name, a in empty.items()} == {
        name: (a.dtype, a.shape[1:]) for name, a in full.items()
    }
    assert len(run.subsample(8.0, "B")["pid"]) == len(run.subsample(2.0, "B")["pid"]) > 0
    tree = dict(run.trees())
    assert_depth_first(tree)
    assert np.bincount(tree["Snapshot"]).tolist() == counts


def test_a_run_with_no_halos_at_all_and_its_resumption(tmp_path):
    tables = {"box": {"size": 500, "particles_per_side": 2}, "initial": {"redshift": 3}}
    tables["gravity"] = {"softening_max": 1.0}
    onthefly.simulate(quiet(tmp_path, tables, redshifts=[2.9]))
    run = onthefly.simulate(quiet(tmp_path, tables, redshifts=[2.9, 2.8]), resume=True)
    assert run.trees()["Pos"].shape == run.halos(2.8)["x_com"].shape == (0, 3)
    with h5py.File(tmp_path / "trees/halos.hdf5") as file:
        assert (file["MergerTree"].attrs["NHalo"], file["Snapshots"].attrs["NSnap"]) == (0, 2)


def test_nearly_all_particles_in_one_clump_on_the_corner(tmp_path):
    rng, size, count = np.random.default_rng(0), 32.0, 32**3
    members = int(0.95 * count)
    positions = np.concatenate(
        [nfw(rng, members, 0.3, 10), rng.uniform(0, size, (count - members, 3))]
    )
    velocities = rng.normal(0, 3000, (count, 3))
    file = write_gadget(tmp_path / "clump.hdf5", positions % size, size, 0.002, velocities)
    run = onthefly.simulate(
        quiet(tmp_path / "out", {"initial": {"file": file}}, redshifts=[0.002, 0])
    )
    assert run.halos(0.002)["N"].tolist() == [members]
    assert run.halos(0.0)["N"].max() > 0.98 * members


def test_index_arithmetic_past_32_bits(tmp_path):
    count, side = 6912**3, 3456
    assert np.diff(even_edges(count, 7)).sum() == count
    assert offsets_of(np.full(3, 2**31 - 1, np.int32))[-1] == 3 * (2**31 - 1)
    assert CellWindow.around(0, side, side).cell_count == side**3
    slabs, face = Slabs.even(Communicator(), side), plane_start(side - 1, side)
    last = np.array([face - 1, face, 2**32 - 1], np.uint32)
    assert slabs.plane_of(last).tolist() == [side - 2, side - 1, side - 1]

    # The grid of friends-of-friends has 2e13 cells at that particle count.
    length = 0.25 / 6912
    labels = fof_labels(to_fixed_point(np.outer([-0.3, 0.2, 0.9], [length] * 3), 1.0), length)
    assert labels[0] == labels[1] != labels[2]

    rows, place = np.arange(6, dtype=np.int16).reshape(2, 3), BLOCK * (2**14 + 5)
    with SharedFile(Communicator(), tmp_path / "sparse") as file:
        file.write(next(_spans(rows, 6, np.array([place]), np.array([12]))).pieces())
    with (tmp_path / "sparse").open("rb") as written:
        written.seek(place)
        assert written.read() == rows.tobytes()
    (tmp_path / "sparse").unlink()
