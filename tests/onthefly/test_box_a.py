"""The main job: Abacus's particles, evolved from z = 49 to 0, against Abacus's own result."""

import runpy

import numpy as np

from tests.support.runs import launch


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
