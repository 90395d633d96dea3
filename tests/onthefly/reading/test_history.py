"""`Run.history` and the merger rates, against the trees' files and invented trees."""

import numpy as np
import pytest

import onthefly
from onthefly import diagnostics


@pytest.mark.parametrize("kind", ["halos", "clumps", "subhalos"])
def test_histories_follow_the_main_branches_of_the_trees(run, kind):
    trees = run.trees(kind)
    nodes = np.flatnonzero(trees.epochs == run.redshifts.index(0.1))
    expected = diagnostics.accretion_histories(trees, nodes, "NPart")[:, :10]
    rows = trees["HaloIndex"][nodes]
    np.testing.assert_array_equal(run.history(0.1, rows, "N", kind)["N"], expected)
    for place in (0, len(rows) // 2, -1):  # so few are found by bisection
        np.testing.assert_array_equal(
            run.history(0.1, rows[place], ["N"], kind)["N"][0], expected[place]
        )
    assert run.history(0.1, [], ["N"], kind)["N"].shape == (0, 10)


def test_a_track_is_about_the_last_host_s_main_branch(run):
    table = run.subhalos(0.0)
    rows = np.flatnonzero(table["host"] >= 0)
    own, hosts = (
        run.history(0.0, each, ["position", "velocity"], "subhalos")
        for each in (rows, table["host"][rows])
    )
    track = run.history(0.0, table["host"] >= 0, ["host_separation", "host_velocity"], "subhalos")
    np.testing.assert_allclose(
        track["host_separation"], (own["position"] - hosts["position"] + 8) % 16 - 8, atol=1e-5
    )
    np.testing.assert_array_equal(track["host_velocity"], own["velocity"] - hosts["velocity"])


@pytest.mark.parametrize(
    ("rows", "column", "cause"),
    [
        ([0], "M200", "no column M200"),
        ([-1], "N", "no row -1"),
        ([0.5], "N", "must be integers"),
        ([0], "N_mainprog", "differs by epoch"),
    ],
)
def test_what_has_no_history_is_refused(run, rows, column, cause):
    with pytest.raises(onthefly.InputError, match=cause):
        run.history(0.0, rows, column)


def test_a_merger_is_the_last_infall_and_a_fly_by_is_none():
    """Three branches of masses 100, 20 and 50 through z = 3, 2, 1, 0. The last leaves again."""
    rows = np.arange(12)
    columns = {
        "Snapshot": 3 - rows % 4,
        "DescendantIndex": np.where(rows % 4, rows - 1, -1),
        "FirstProgenitorIndex": np.where(rows % 4 < 3, rows + 1, -1),
        "HostHaloIndex": np.array([-1, -1, -1, -1, 0, -1, -1, -1, -1, -1, 2, -1]),
        "Mass": np.repeat([100.0, 20.0, 50.0], 4) * 1e10,
    }
    epochs = np.array([(3.0,), (2.0,), (1.0,), (0.0,)], [("Redshift", "f8")])
    trees = onthefly.MergerTrees.of({n: (v, {}) for n, v in columns.items()}, {}, (epochs, epochs))
    rates = diagnostics.merger_rate(trees, [0.1, 0.3, 1], masses=(0.9e12, np.inf), resolution=0)
    assert rates["count"].tolist() == [1, 0]
    assert rates["rate"][0] == pytest.approx(1 / (3 * 0.2))
    found = diagnostics.unevolved_subhalo_mass_function(trees, [0.16, 0.17, 1], [0], resolution=0)
    assert found["abundance"] == pytest.approx([1 / np.log(17 / 16), 0])
    assert found["fit"][0] == pytest.approx(1.006, rel=0.01)


@pytest.mark.parametrize("kind", ["halos", "subhalos"])
def test_a_run_s_mergers_are_near_the_published_fits(run, kind):
    rates = diagnostics.merger_rate(run.trees(kind), np.geomspace(0.03, 1, 8))
    is_seen = rates["count"] > 0
    expected = (rates["count"] * rates["fit"])[is_seen] @ (1 / rates["rate"][is_seen])
    assert rates["count"].sum() == pytest.approx(
        expected, abs=3 * np.sqrt(expected) + 0.2 * expected
    )
    assert expected > 10
