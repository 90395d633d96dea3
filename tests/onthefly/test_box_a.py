"""The main job: Abacus's particles, evolved from z = 49 to 0, against Abacus's own result."""

import runpy

import h5py
import numpy as np
import pytest

from onthefly import statistics
from tests.support.runs import launch


def mean_concentration(snapshot, halos):
    """Of NFW fits to the particles about the 20 largest halos."""
    with h5py.File(snapshot) as file:
        points = file["PartType1/Coordinates"][...]
    centres, radii = halos["SO_L2max_central_particle"][...], halos["SO_radius"][...]
    edges = np.geomspace(0.01, 1, 21)
    profiles = (
        statistics.density_profile(centres[[row]], points, 32.0, edges, radii=radii[[row]])
        for row in np.argsort(halos["N"][...])[-20:]
    )
    return np.mean([statistics.fit_nfw(profile).concentration for profile in profiles])


def test_box_a_gives_abacus_s_power_and_halos(reference, tmp_path):
    compare = runpy.run_path(str(reference.parent / "tools/compare.py"))
    launch(["-m", "onthefly.run", reference.parent / "examples/box_a.toml"], ranks=2, cwd=tmp_path)
    ours, theirs = tmp_path / "out/box_a", reference / "box_a"
    for epoch in ("z1.000", "z0.500", "z0.000"):
        snapshots = ours / f"snapshots/{epoch}.hdf5", theirs / f"snapshot_{epoch}.hdf5"
        error = np.abs(compare["power_ratio"](*snapshots) - 1)
        assert (error <= np.where(compare["K_EDGES"][1:] <= 2, 0.01, 0.02)).all(), (epoch, error)
        halos = compare["halo_files"](
            ours / f"halos/{epoch}.hdf5", theirs / "abacus_halos.hdf5", epoch
        )
        assert abs(halos["count_ratio"] - 1) <= 0.04, (epoch, halos)
        assert halos["matched_above_200"] >= 0.95, (epoch, halos)
        assert halos["median_N_error_above_200"] <= 0.025, (epoch, halos)
        with (
            h5py.File(ours / f"halos/{epoch}.hdf5") as our_file,
            h5py.File(theirs / "abacus_halos.hdf5") as their_file,
        ):
            found, expected = map(
                mean_concentration, snapshots, (our_file["Halos"], their_file[epoch])
            )
        assert found == pytest.approx(expected, rel=0.1), epoch
