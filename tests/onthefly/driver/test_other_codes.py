"""`Analysis`, which takes another code's particles in memory."""

import numpy as np
import pytest

import onthefly
from tests.support.boxes import read_gadget
from tests.support.runs import ROOT, all_arrays, analyze, assert_same_bits, launch, quiet


@pytest.mark.long
def test_the_example_finds_its_merger_on_any_ranks(tmp_path):
    results = []
    for ranks in (1, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        log = launch([ROOT / "examples/other_code.py"], ranks=ranks, cwd=folder).stdout
        assert log.splitlines() == ["z = 1.0: 2 halos", "z = 0.5: 2 halos", "z = 0.0: 1 halos"]
        results.append(all_arrays(folder / "out/other"))
    assert_same_bits(*results)
    run = onthefly.open(folder / "out/other")
    assert run.halos(1.0)["N"].tolist() == pytest.approx([2000, 1000], rel=0.05)
    assert run.trees()["Snapshot"].tolist() == [2, 1, 0, 1, 0]
    assert (run.directory / "report.html").is_file()


def test_arrays_give_what_their_snapshot_does_and_bad_ones_may_be_given_again(run, tmp_path):
    snapshot = run.directory / "snapshots/z0.000.hdf5"
    expected = analyze(tmp_path / "file", [snapshot])
    ids, positions, velocities = read_gadget(snapshot)
    tables = quiet(tmp_path / "memory", {"box": {"size": run.box.size}})
    with pytest.raises(onthefly.InputError, match=r"omega_m and cosmology\.h must be given"):
        onthefly.Analysis(tables).add_epoch(0, positions, velocities, ids)
    tables["cosmology"] = {k: getattr(run.cosmology, k) for k in ("omega_m", "omega_smooth", "h")}
    with pytest.raises(onthefly.InputError, match="the cosmology gives"):
        onthefly.Analysis(tables, particle_mass=1e9).add_epoch(0, positions, velocities, ids)
    with onthefly.Analysis(tables) as analysis:
        for wrong, cause in (
            ((0, positions.T, velocities, ids), "must have shapes"),
            ((0, positions, velocities, ids // 2 * 2), "ID"),
            ((0, positions * np.nan, velocities, ids), "not finite"),
            ((-1, positions, velocities, ids), "above -1"),
        ):
            with pytest.raises(onthefly.InputError, match=cause):
                analysis.add_epoch(*wrong)
        analysis.add_epoch(0, positions - run.box.size, velocities, ids.astype(np.int64))
        with pytest.raises(onthefly.InputError, match="below 0"):
            analysis.add_epoch(0.5, positions, velocities, ids)
    assert analysis.run.halos(0.0).row_count > 30
    for name in ("N", "x_L2com", "v_L2com", "npoutA"):
        np.testing.assert_array_equal(analysis.run.halos(0.0)[name], expected.halos(0.0)[name])
