"""The watershed and unbinding against RAMSES's, on its own mesh and on its particles alone."""

import h5py
import numpy as np
import pytest

from nbody.box import to_fixed_point
from nbody.cosmology import GRAVITATIONAL_CONSTANT
from onthefly.products.clumps.amr import Leaves, Shape
from onthefly.products.clumps.phew import PhewThresholds, Segmentation
from onthefly.products.trees.pointers import chain_ends
from tests.support.boxes import periodic
from tests.support.runs import all_arrays, analyze, assert_same_bits, launch, write_toml


@pytest.fixture(scope="module")
def theirs(reference):
    with h5py.File(reference / "ramses/ramses_clumps.hdf5") as file:
        group = file["epoch32"]
        columns = {name: group[name][...] for name in group if name not in ("Merged", "Orphans")}
    with h5py.File(reference / "ramses/snapshot_z0.000.hdf5") as file:
        columns["owner"] = file["Reference/ClumpID"][...]
        columns["ids"] = file["PartType1/ParticleIDs"][...]
    return columns


@pytest.fixture(scope="module")
def on_their_mesh(reference):
    with h5py.File(reference / "ramses/ramses_mesh_z0.hdf5") as file:
        level = file["Level"][...].astype(np.uint8) - 6
        x, y, z = file["Index"][...].astype(np.int64).T << (6 - level)
        leaves = Leaves(x << 42 | y << 21 | z, level, file["Density"][...])
    with h5py.File(reference / "ramses/snapshot_z0.000.hdf5") as file:
        a, mass = file["Header"].attrs["Time"], file["Header"].attrs["MassTable"][1] * 1e10
        particles = {
            "id": np.arange(64**3),
            "position": to_fixed_point(file["PartType1/Coordinates"][...], 32),
            "velocity": (file["PartType1/Velocities"][...] * np.sqrt(a)).astype(np.float32),
            "level": file["Reference/RefinementLevel"][...].astype(np.uint8) - 6,
        }
    peaks = Segmentation(leaves, Shape(64, 6), particles, PhewThresholds())
    return peaks, peaks.unbind(peaks.heights, 32.0, GRAVITATIONAL_CONSTANT * mass / a), leaves


def nearest(known, values):
    return np.abs(known / values[:, None] - 1).argmin(axis=1)


def test_peaks_and_hierarchy_are_ramses_s(theirs, on_their_mesh):
    peaks = on_their_mesh[0]
    rows = nearest(peaks.heights, theirs["PeakDensity"])
    np.testing.assert_allclose(peaks.heights[rows], theirs["PeakDensity"], rtol=1e-8)
    np.testing.assert_allclose(peaks.peaks.relevance[rows], theirs["Relevance"], rtol=1e-6)
    assert np.abs(periodic(peaks.centres[rows] / 128 - theirs["PeakPosition"], 32)).max() < 32 / 512
    parent, level = peaks.hierarchy(peaks.heights)
    np.testing.assert_array_equal(level[rows], theirs["Level"])
    # RAMSES lists 510: the peaks whose halo has a mesh mass of over 10 particles.
    leaves, inside = on_their_mesh[2], peaks.peaks.leaf_peak >= 0
    halo = chain_ends(parent)
    masses = np.bincount(
        halo[peaks.peaks.leaf_peak[inside]], (leaves.density / 8.0**leaves.level)[inside], len(halo)
    )
    assert (masses[halo] > 10).sum() == 510
    names = np.zeros(len(parent), int)
    names[rows] = theirs["ClumpID"]
    # A parent that was dissolved has no row in RAMSES's table.
    expected = theirs["ParentID"] * np.isin(theirs["ParentID"], theirs["ClumpID"])
    np.testing.assert_array_equal(names[parent[rows]], expected)
    assert (expected != theirs["ClumpID"]).sum() == 45


def test_memberships_are_ramses_s(theirs, on_their_mesh):
    columns, members, offsets = on_their_mesh[1]
    rows = nearest(columns["peak_density"], theirs["PeakDensity"])
    np.testing.assert_allclose(columns["peak_density"][rows], theirs["PeakDensity"], rtol=1e-6)
    # The full quadratic fit for the centre keeps one subhalo near the threshold that RAMSES loses.
    assert np.delete(columns["N"], rows).tolist() == [11]
    names = np.full(len(columns["N"]), -1)
    names[rows] = theirs["ClumpID"]
    owner = np.zeros(64**3, int)
    owner[members["id"]] = np.repeat(names, np.diff(offsets))
    assert (owner != theirs["owner"]).sum() <= 0.005 * (theirs["owner"] > 0).sum()
    # A main halo's velocity is the mean of all it holds, so those are compared that hold as many.
    is_main = theirs["ParentID"] == theirs["ClumpID"]
    held = np.bincount(theirs["MainHaloID"], theirs["N"], theirs["ClumpID"].max() + 1)
    differs = is_main & (held[theirs["ClumpID"]] != columns["N_inclusive"][rows])
    assert differs.sum() <= 1
    is_main &= ~differs
    np.testing.assert_allclose(
        columns["velocity"][rows[is_main]], theirs["BulkVelocity"][is_main], atol=0.05
    )


ONLY_CLUMPS = {
    "report": {"enabled": False},
    "clumps": {},
    "halos": {"enabled": False},
    "subsamples": {"enabled": False},
}


@pytest.mark.long
def test_our_own_mesh_finds_ramses_s_main_halos_on_any_ranks(reference, theirs, tmp_path):
    snapshot = reference / "ramses/snapshot_z0.000.hdf5"
    run = analyze(tmp_path / "one", [snapshot], **ONLY_CLUMPS)
    ours = run.clumps(run.redshifts[0])
    main = ours["host"] < 0
    large = (theirs["ParentID"] == theirs["ClumpID"]) & (theirs["N"] > 100)
    apart = np.linalg.norm(
        periodic(ours["position"][main] - theirs["PeakPosition"][large, None], 32), axis=2
    )
    difference = ours["N"][main][apart.argmin(axis=1)] / theirs["N"][large] - 1
    assert np.mean((apart.min(axis=1) < 0.1) & (np.abs(difference) < 0.5)) >= 0.95
    assert np.median(np.abs(difference)) <= 0.05

    # Slabs here are thin enough that no rank's mesh covers the box.
    parameters = write_toml(tmp_path / "p.toml", ONLY_CLUMPS)
    launch(["-m", "onthefly.analyze", parameters, snapshot], ranks=6, cwd=tmp_path)
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(run.directory))


@pytest.mark.long
def test_strips_give_the_clumps_of_the_whole_box(reference, tmp_path, monkeypatch):
    snapshots = [reference / "ramses/snapshot_z0.000.hdf5"]
    analyze(tmp_path / "whole", snapshots, **ONLY_CLUMPS)
    monkeypatch.setattr("onthefly.products.clumps.regions._NARROWEST_STRIP", 12)
    analyze(tmp_path / "strips", snapshots, **ONLY_CLUMPS)
    assert_same_bits(all_arrays(tmp_path / "strips"), all_arrays(tmp_path / "whole"))
