"""CompaSO on Abacus's own snapshots, against Abacus's own catalogues."""

import h5py
import numpy as np
import pytest
from scipy.spatial import cKDTree

import onthefly
from tests.support.boxes import periodic
from tests.support.runs import analyze

REDSHIFTS = (1.0, 0.5, 0.0)


class KeepParticles(onthefly.Hook):
    needs = ("density", "halos")

    def on_epoch(self, state):
        self.density = state.products["density"][np.argsort(state.ids)]
        self.members = np.sort(state.products["halos"].members["id"])


@pytest.fixture(scope="module")
def box_a(reference, tmp_path_factory):
    snapshots = [reference / f"box_a/snapshot_z{z:.3f}.hdf5" for z in REDSHIFTS]
    last = KeepParticles()
    return analyze(tmp_path_factory.mktemp("box_a"), snapshots, [last]), last


def matched(run, path, redshift):
    """Our columns and Abacus's, row for row, by the nearest nucleus."""
    with h5py.File(path) as file:
        theirs = {name: values[:] for name, values in file[f"z{redshift:.3f}"].items()}
    ours = dict(run.halos(redshift))
    assert len(ours["N"]) == pytest.approx(len(theirs["N"]), rel=5e-3)
    tree = cKDTree(ours["SO_central_particle"], boxsize=32)
    rows = tree.query(theirs["SO_central_particle"] % 32)[1]
    return {name: values[rows] for name, values in ours.items()}, theirs


@pytest.mark.parametrize("redshift", REDSHIFTS)
def test_box_a_has_abacus_s_halos(reference, box_a, redshift):
    ours, theirs = matched(box_a[0], reference / "box_a/abacus_halos.hdf5", redshift)
    assert np.mean((ours["N"] == theirs["N"]) & (ours["L0_N"] == theirs["L0_N"])) >= 0.995
    for name, expected in theirs.items():
        error = np.abs(ours[name] - expected.astype(float))
        if name.startswith("x_") or name.endswith("particle"):
            close = np.abs(periodic(error, 32)) < 1e-5
        elif name.startswith(("r", "SO_L2max_radius")):  # Abacus packs these in 16 bits of r100
            close = error < 2e-5 * theirs["r100_com"] + 2e-5 * theirs["r100_L2com"] + 1e-5
        elif name == "SO_radius":  # where a group runs out, Abacus gives two of its shells
            close = (error < 1e-5) | np.isclose(expected, 2 * 32 / 33 / 3**0.5, rtol=1e-5)
        else:
            close = error <= 2e-4 * np.abs(expected) + 1e-2 * name.startswith("v_")
        assert close.reshape(len(close), -1).all(axis=1).mean() >= 0.99, name


def test_box_a_has_abacus_s_densities_and_members(reference, box_a):
    with h5py.File(reference / "box_a/snapshot_z0.000.hdf5") as file:
        ids, density = file["PartType1/ParticleIDs"][:], file["Reference/KernelDensity"][:]
        members = ids[file["Reference/InL1"][:]]
    np.testing.assert_allclose(box_a[1].density, density[np.argsort(ids)], rtol=1e-4, atol=2e-3)
    assert len(np.setxor1d(box_a[1].members, members)) <= 1e-4 * len(members)


def test_mini_has_abacus_s_columns_within_the_rounding_of_its_snapshot(reference, tmp_path):
    run = analyze(tmp_path, [reference / "mini/snapshot_z0.000.hdf5"])
    ours, theirs = matched(run, reference / "mini/abacus_halos.hdf5", 0.0)
    same = ours["N"] == theirs["N"]
    assert same.mean() >= 0.78
    for centre in ("com", "L2com"):  # Abacus leaves out the root
        theirs[f"sigmav3d_r50_{centre}"] = np.sqrt(theirs[f"sigmav3d_r50_{centre}"] * 3200)
    for name, expected in theirs.items():
        mine, expected = ours[name][same].astype(float), expected[same]
        if "eigenvecs" in name:  # packed to 1.6 degrees
            assert np.median(np.abs((mine * expected).sum(axis=1))) > np.cos(np.radians(2.5)), name
        elif name.startswith("npout"):
            assert np.mean(mine == expected) > 0.98
        elif name.startswith("ntagged"):  # Abacus's run also has tags from earlier epochs
            assert np.mean(mine <= expected) > 0.97
        else:
            assert np.median(np.abs(mine - expected) / (np.abs(expected) + 1e-9)) < 0.015, name
