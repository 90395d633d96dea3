"""The subhalos of whole runs: against their own definitions, SUBFIND, and the clumps."""

import h5py
import numpy as np
import pytest

import onthefly
from onthefly import diagnostics
from onthefly.config.values import ABACUSSUMMIT_REDSHIFTS
from tests.support import small_run
from tests.support.boxes import periodic, read_gadget
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet
from tests.support.sussing import assert_depth_first, assert_spatial


def test_members_hosts_and_peaks_agree_with_the_catalogues(run):
    ids, position, velocity = read_gadget(run.directory / "snapshots/z0.000.hdf5")
    table, members = dict(run.subhalos(0.0)), run.table("subhalos", 0.0, "Members")["id"]
    assert len(np.unique(members)) == len(members) == table["N"].sum()
    resolved, has_host = table["N"] > 0, table["host"] >= 0
    assert min((resolved & has_host).sum(), (~resolved).sum()) > 3
    assert (table["N"][table["host"][has_host]] > 0).all()
    centres = position[np.searchsorted(ids, table["most_bound_id"])]
    assert np.abs(periodic(table["position"] - centres, run.box.size)).max() < 1e-5
    sums = np.add.reduceat(velocity[np.searchsorted(ids, members)], table["first_member"][resolved])
    np.testing.assert_allclose(
        table["velocity"][resolved], sums / table["N"][resolved, None], atol=0.01
    )

    halos, central = run.halos(0.0), (table["N"] > 100) & ~has_host
    ratios = table["virial_mass"][central] / halos["Mvir"][table["halo_row"][central]]
    assert np.median(ratios) == pytest.approx(1, abs=0.02)
    for redshift in run.redshifts:
        then = run.subhalos(redshift)
        _, now, earlier = np.intersect1d(table["branch"], then["branch"], True, True)
        assert len(np.unique(then["branch"])) == then.row_count
        assert (table["peak_vcirc_max"][now] >= then["vcirc_max"][earlier]).all()
        assert (table["peak_mass"][now] >= then["N"][earlier] * run.box.particle_mass).all()


def test_the_trees_follow_the_branches(run):
    trees = run.trees("subhalos")
    assert_depth_first(trees)
    assert_spatial(trees)
    branch = np.empty(trees.row_count, int)
    for epoch, redshift in enumerate(run.redshifts):
        table, rows = run.subhalos(redshift), trees.epochs == epoch
        assert rows.sum() == table["is_in_trees"].sum()
        assert table["is_in_trees"][~table["has_merged"]].all()
        np.testing.assert_array_equal(table["N"][trees["HaloIndex"][rows]], trees["NPart"][rows])
        branch[rows] = table["branch"][trees["HaloIndex"][rows]]
    main = trees.main_progenitors
    np.testing.assert_array_equal(branch[main[main >= 0]], branch[main >= 0])
    assert (main < 0).sum() == len(np.unique(branch))


@pytest.mark.long
def test_following_them_between_epochs_changes_nothing_else(tmp_path):
    tables = small_run.PARAMETERS | {"galaxies": {}, "lightcone": []}
    found = {}
    for name, table in {"off": {"enabled": False}, "seldom": {"interval": 9}, "often": {}}.items():
        own = tables | {"subhalos": tables["subhalos"] | table}
        found[name] = all_arrays(onthefly.simulate(quiet(tmp_path / name, own)).directory)
    assert_same_bits({name: found["often"][name] for name in found["off"]}, found["off"])
    assert found["often"].keys() == found["seldom"].keys()
    # A branch is named by the step at which it was first found.
    for name, is_earlier in (("seldom", False), ("often", True)):
        table = onthefly.open(tmp_path / name).subhalos(2.0)
        assert (table["branch"] // 10**12 < table.attributes["Step"]).any() == is_earlier


def counts_within(points, centres, radii):
    distances = np.linalg.norm(periodic(points[:, None] - centres, 32.0), axis=2) / radii
    return np.array([(distances < share).sum() for share in (0.25, 0.5, 1)])


@pytest.mark.long
def test_box_a_has_subfind_s_subhalos_and_steadier_trees_than_the_clumps(reference, tmp_path):
    epochs = [5.0, 4.0, *ABACUSSUMMIT_REDSHIFTS[2:9], *ABACUSSUMMIT_REDSHIFTS[10:], 0.0]
    settings = [f"output.redshifts={epochs}", "output.snapshots=[]", f"output.directory={tmp_path}"]
    settings += ["subhalos.enabled=true", "clumps.enabled=true", "report.enabled=false"]
    settings += ["gravity.earlier_steps=true"]  # those of the run that HBT-HERONS was given
    options = [word for setting in settings for word in ("--set", setting)]
    launch(["-m", "onthefly.run", reference / "../examples/box_a.toml", *options], ranks=2)
    run = onthefly.open(tmp_path)
    with h5py.File(reference / "box_a/gadget4_subhalos.hdf5") as file:
        top = np.argsort(file["Group/Group_M_Mean200"])[-20:]
        points = file["Subhalo/SubhaloPos"][:][file["Subhalo/SubhaloRankInGr"][:] > 0]
        theirs = counts_within(
            points, *(file[f"Group/{n}"][:][top] for n in ("GroupPos", "Group_R_Mean200"))
        )
    halos, table = run.halos(0.0), run.subhalos(0.0)
    top = np.argsort(halos["M200m"] * (halos["parent"] < 0))[-20:]
    points = table["position"][(table["N"] > 0) & (table["host"] >= 0)]
    ours = counts_within(points, halos["x_L2com"][top], halos["R200m"][top])
    # HBT-HERONS finds these in the same run. Another processor's rounding moves a few satellites.
    np.testing.assert_allclose(ours, [12, 29, 62], rtol=0.15, atol=3)
    assert ours[1:].sum() > 1.35 * theirs[1:].sum()

    lengths, extremes = [], []
    for trees in map(run.trees, ("clumps", "subhalos")):
        sizes = trees["NPart"][diagnostics.final_halos(trees)]
        lengths.append(diagnostics.main_branch_lengths(trees)[sizes >= 20].mean())
        growth = diagnostics.mass_growth(trees, 200 * run.box.particle_mass / run.cosmology.h)
        extremes.append((np.abs(growth.values) > 0.9).sum())
    assert lengths[1] > 1.15 * lengths[0]
    # Half as many, within the counts' noise: another processor's rounding changes them.
    assert extremes[1] < extremes[0] / 2 + 2 * np.sqrt(extremes[0] / 2)


def test_an_orphan_has_a_tree_until_it_merges(run):
    table = dict(run.subhalos(0.0))
    living = np.flatnonzero((table["N"] == 0) & ~table["has_merged"])
    assert max(run.tree_of(0.0, row, "subhalos")["NPart"].max() for row in living[:9]) >= 10
    merged = np.flatnonzero(~table["is_in_trees"])[0]
    with pytest.raises(
        onthefly.InputError, match=f"into the branch {table['merged_into'][merged]}"
    ):
        run.tree_of(0.0, merged, "subhalos")


def test_events_agree_with_the_histories(run):
    table, epochs = dict(run.subhalos(0.0)), np.array(run.redshifts)
    rows = np.flatnonzero(table["is_in_trees"] & (table["host"] >= 0))
    past = run.history(0.0, rows, ["host", "N", "virial_mass", "vcirc_max"], "subhalos")
    now = {name: values[rows] for name, values in table.items()}
    is_central = (past["host"] < 0) & (past["N"] > 0)
    assert (now["infall_redshift"] <= np.where(is_central, epochs, 99).min(axis=1) + 1e-6).all()
    assert (now["first_infall_redshift"] > np.where(past["host"] >= 0, epochs, 0).max(axis=1)).all()
    assert (now["first_infall_redshift"] > now["infall_redshift"]).any()
    at_infall = np.isclose(now["infall_redshift"][:, None], epochs) & (past["virial_mass"] > 0)
    assert at_infall.sum() > 10
    for own, then in (("infall_mass", "virial_mass"), ("infall_vcirc_max", "vcirc_max")):
        np.testing.assert_allclose(now[own][at_infall.any(axis=1)], past[then][at_infall], 1e-6)
    at_peak = np.isclose(now["peak_redshift"][:, None], epochs)
    peaks = now["peak_mass"][at_peak.any(axis=1)]
    np.testing.assert_allclose(peaks, past["N"][at_peak] * run.box.particle_mass)
    assert (np.isfinite(table["disruption_redshift"]) == (table["N"] == 0)).all()
    assert (np.isfinite(table["merger_redshift"]) >= table["has_merged"]).all()
    assert not (table["pericentre_redshift"] > table["first_infall_redshift"] + 1e-6).any()
