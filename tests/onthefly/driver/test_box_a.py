"""The main job: Abacus's particles, evolved from z = 49 to 0, against Abacus's own result."""

import runpy

import h5py
import numpy as np
import pytest
from scipy.spatial import KDTree

from tests.support.runs import launch

pytestmark = pytest.mark.long


def particles_in_cores(snapshot, halos):
    """Within four softening lengths of the centres of the 100 largest halos."""
    with h5py.File(snapshot) as file:
        points = KDTree(file["PartType1/Coordinates"][...].astype(float) % 32, boxsize=32)
    centres = halos["SO_L2max_central_particle"][...][np.argsort(halos["N"][...])[-100:]]
    return points.query_ball_point(centres % 32, 0.05, return_length=True)


def test_box_a_gives_abacus_s_power_and_halos(reference, tmp_path):
    compare = runpy.run_path(str(reference.parent / "tools/compare.py"))
    launch(["-m", "onthefly.run", reference.parent / "examples/box_a.toml"], ranks=2, cwd=tmp_path)
    ours, theirs = tmp_path / "out/box_a", reference / "box_a"
    cores, ratios = [], []
    for epoch in ("z1.000", "z0.500", "z0.000"):
        snapshots = ours / f"snapshots/{epoch}.hdf5", theirs / f"snapshot_{epoch}.hdf5"
        ratios.append(compare["power_ratio"](*snapshots))
        error = np.abs(ratios[-1] - 1)[:-1]
        assert (error <= np.where(compare["K_EDGES"][1:-1] <= 2, 0.01, 0.02)).all(), (epoch, error)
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
            catalogues = our_file["Halos"], their_file[epoch]
            cores.append(list(map(particles_in_cores, snapshots, catalogues)))
    # Above k = 6 h/Mpc, two chaotic clusters move one epoch's power by 1%. Between runs that differ
    # in rounding, the next three figures scatter by 0.1%, 0.15% and 0.7%.
    middle, last = np.mean(ratios, axis=0)[-2:]
    assert middle == pytest.approx(1, abs=0.005)  # `fast` gives 0.99
    assert last == pytest.approx(1, abs=0.01)
    found, expected = np.swapaxes(cores, 0, 1)
    assert np.log(found / expected).mean() == pytest.approx(0, abs=0.025)  # `earlier_steps`, 0.05
    # 4% here is about 7% in concentration. NFW fits to so few particles scatter by more than that.
    assert found.sum() == pytest.approx(expected.sum(), rel=0.04)
