"""Clumps, orphans and their trees, in invented snapshots whose story is known."""

import numpy as np
import pytest

from onthefly import diagnostics
from tests.support.boxes import lattice, nfw, periodic, read_gadget, write_gadget
from tests.support.runs import all_arrays, analyze, assert_same_bits
from tests.support.sussing import assert_depth_first, assert_spatial

SIZE = 20
RNG = np.random.default_rng(3)
LARGE, SMALL = nfw(RNG, 3000, 1.2, 5.0), nfw(RNG, 300, 0.3, 5.0)
FIELD = RNG.permutation(lattice(SIZE, SIZE))
OTHERS_OFF = {"halos": {"enabled": False}, "subsamples": {"enabled": False}}


def story(folder, scenes, velocities=None, **settings):
    """The run of one snapshot for each list of particle sets, at z = 0.9, 0.8, ..."""
    folder.mkdir(exist_ok=True)
    snapshots = []
    for number, parts in enumerate(scenes):
        positions = np.concatenate([*parts, FIELD])[: SIZE**3] % SIZE
        path = folder / f"{number}.hdf5"
        snapshots.append(
            write_gadget(path, positions, SIZE, round(0.9 - number / 10, 1), velocities)
        )
    return analyze(folder / "out", snapshots, clumps=settings, **OTHERS_OFF)


def at(x):
    return SMALL + np.array([x, 0, 0])


def test_unbinding_removes_what_is_too_fast_and_what_can_reach_the_border(tmp_path):
    velocities = np.zeros((SIZE**3, 3))
    velocities[3000:3300] = [2500, 0, 0]  # too fast to bind any of the host's particles
    velocities[3000:3300:10] += [0, 3000, 0]
    sizes = {}
    for unbinding in ("strict", "loose"):
        run = story(
            tmp_path / unbinding,
            [[LARGE, 1.6 * SMALL + [1, 0, 0]]],
            velocities,
            unbinding=unbinding,
        )
        clumps = run.clumps(0.9)
        sub = np.abs(clumps["position"][:, 0] - 1).argmin()
        host = clumps["host"][sub]
        assert (clumps["host"][host], clumps["main_halo"][sub]) == (-1, host)
        assert np.abs(periodic(clumps["position"][host], SIZE)).max() < 0.1
        np.testing.assert_allclose(clumps["velocity"][sub], [2500, 0, 0], atol=1e-3)
        assert clumps["N_inclusive"][host] == clumps["N"][clumps["main_halo"] == host].sum()
        assert 3000 <= clumps["most_bound_id"][sub] < 3300
        sizes[unbinding] = clumps["N"][sub]
    assert 100 < sizes["strict"] < sizes["loose"] <= 270


FLY_THROUGH = [[LARGE, at(x)] for x in (-4, -0.8)] + [[LARGE, 3 * SMALL]] * 2 + [[LARGE, at(4)]]


def test_a_subhalo_becomes_an_orphan_and_comes_back_with_its_peak_mass(tmp_path):
    run = story(tmp_path, FLY_THROUGH, min_particles=50)
    assert [len(run.clumps(z)["N"]) for z in run.redshifts] == [2, 2, 1, 1, 2]
    assert [len(run.orphans(z)["id"]) for z in run.redshifts] == [0, 0, 1, 1, 0]
    first, inside, last = (
        {name: values[table["N"].argmin()] for name, values in table.items()}
        for table in map(run.clumps, (0.9, 0.8, 0.5))
    )
    assert first["host"] == last["host"] == -1 < inside["host"]
    assert inside["peak_mass"] == first["peak_mass"] == first["N"] * run.box.particle_mass
    assert (last["is_jumper"], last["main_progenitor"]) == (True, inside["ClumpIndex"])
    assert last["branch"] == first["ClumpIndex"]
    orphan = {name: values[0] for name, values in run.orphans(0.6).items()}
    assert (orphan["id"], orphan["epochs_lost"], orphan["host"]) == (inside["most_bound_id"], 2, 0)
    assert (orphan["peak_mass"], orphan["branch"]) == (first["peak_mass"], first["branch"])
    np.testing.assert_allclose(orphan["position"], 3 * SMALL[orphan["id"] - 3000] % SIZE, atol=1e-5)

    trees = run.trees("clumps")
    assert_depth_first(trees)
    assert_spatial(trees)
    assert (trees["HostHaloIndex"] >= 0).sum() == 1
    assert diagnostics.main_branch_lengths(trees).tolist() == [5, 5]
    assert diagnostics.jumpers(trees)["epochs"].tolist() == [3]
    assert run.tree_of(0.8, inside["host"], "clumps")["Snapshot"].tolist() == [1, 0, 1, 0]


def test_an_orphan_that_has_expired_is_not_found_again(tmp_path):
    run = story(tmp_path, FLY_THROUGH, min_particles=50, orphan_epochs=1, masses="inclusive")
    assert [len(run.orphans(z)["id"]) for z in run.redshifts] == [0, 0, 1, 0, 0]
    assert not run.clumps(0.5)["is_jumper"].any()
    assert sorted(diagnostics.branch_counts(run.trees("clumps"))) == [1, 2]


def test_a_host_stays_the_host_when_its_subhalo_s_peak_passes_its_own(tmp_path):
    scenes = [[LARGE, 1.6 * SMALL + [1, 0, 0]], [LARGE, 0.5 * SMALL + [1, 0, 0]]]
    for stable in (True, False):
        run = story(tmp_path / str(stable), scenes, stable_hosts=stable, min_particles=50)
        for redshift, expected in ((0.9, True), (0.8, stable)):
            clumps = run.clumps(redshift)
            centre = np.abs(periodic(clumps["position"][:, 0], SIZE)).argmin()
            assert sorted(clumps["host"] < 0) == [False, True]
            assert (clumps["host"][centre] < 0) == expected


def test_pruning_drops_a_host_that_dissolves_and_keeps_its_subhalo(tmp_path):
    scenes = [[0.7 * LARGE, at(0.8)], [FIELD[-3000:] + 0.5, at(0.8)]]
    whole = story(tmp_path / "whole", scenes, min_particles=50).trees("clumps")
    pruned = story(tmp_path / "pruned", scenes, min_particles=50, prune=True).trees("clumps")
    assert whole["NPart"][diagnostics.dead_branches(whole)] > 2000
    assert (whole["HostHaloIndex"] >= 0).sum() == 1
    assert pruned["HostHaloIndex"].tolist() == [-1, -1]
    for name, values in whole.pruned().items():
        np.testing.assert_array_equal(values, pruned[name], err_msg=name)


def test_no_clump_at_all(tmp_path):
    run = story(tmp_path, [[], []])
    assert len(run.clumps(0.8)["N"]) == run.trees("clumps").row_count == 0
    assert len(diagnostics.main_branch_lengths(run.trees("clumps"))) == 0
    with pytest.raises(ValueError, match=r"a run needs halos\.enabled"):
        run.halos(0.8)


@pytest.mark.long
def test_every_analysis_gives_the_same_bits_on_many_threads(reference, tmp_path):
    """The box is large enough for all the work to be shared."""
    snapshots = [reference / f"box_a/snapshot_z{z:.3f}.hdf5" for z in (0.5, 0)]
    for threads in (1, 5):
        tables = {"clumps": {}, "gravity": {"threads": threads}, "halos": {"checks": True}}
        analyze(tmp_path / str(threads), snapshots, **tables)
    assert_same_bits(all_arrays(tmp_path / "5"), all_arrays(tmp_path / "1"))


def test_the_members_on_disk_have_the_centre_of_mass(run):
    ids, position, _ = read_gadget(run.directory / "snapshots/z0.000.hdf5")
    clumps, members = run.clumps(0.0), run.table("clumps", 0.0, "Members")["id"]
    assert len(np.unique(members)) == len(members) == clumps["N"].sum()
    about = position[np.searchsorted(ids, members)] - np.repeat(
        clumps["centre_of_mass"], clumps["N"], 0
    )
    sums = np.add.reduceat(periodic(about, run.box.size), clumps["first_member"])
    assert np.abs(sums / clumps["N"][:, None]).max() < 1e-5
