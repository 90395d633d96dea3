"""The columns that look beyond one halo or one epoch, and CompaSO's own parameters."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from onthefly import diagnostics
from tests.support.boxes import lattice, nfw, periodic, read_gadget, write_gadget
from tests.support.runs import analyze


def test_the_virial_and_500c_spheres_are_those_of_a_plain_search(run):
    halos, mass, x = run.halos(0.0), run.box.particle_mass, run.cosmology.omega_m - 1
    tree = KDTree(read_gadget(run.directory / "snapshots/z0.000.hdf5")[1], boxsize=run.box.size)
    radii = tree.query(halos["x_L2com"], 6000)[0]
    for kind, times in (("vir", 18 * np.pi**2 + 82 * x - 39 * x**2), ("500c", 500)):
        density = 4 * np.pi / 3 * times * 2.7746e11
        is_dense = (np.arange(1, 6001) * mass >= density * radii**3) & (
            radii < 1.3 * halos["R200m"][:, None]
        )
        counts = (is_dense * np.arange(1, 6001)).max(axis=1)
        assert (np.rint(halos[f"M{kind}"] / mass) == counts).mean() > 0.98
        np.testing.assert_allclose(halos[f"M{kind}"], density * halos[f"R{kind}"] ** 3, rtol=1e-5)
    assert (
        np.diff([halos[f"M{kind}"] for kind in ("500c", "200c", "vir", "200m")], axis=0) >= 0
    ).all()


def test_a_parent_is_the_largest_halo_whose_sphere_holds_the_centre(run):
    count = 0
    for halos in map(run.halos, run.redshifts):
        centres, sizes = halos["x_L2com"].astype(float), halos["N"]
        apart = np.linalg.norm(periodic(centres[:, None] - centres, run.box.size), axis=2)
        holders = sizes * ((apart <= halos["Rvir"]) & (sizes > sizes[:, None]))
        expected = np.where(holders.any(axis=1), holders.argmax(axis=1), -1)
        np.testing.assert_array_equal(halos["parent"], expected)
        count += (expected >= 0).sum()
    assert count > 3


def test_the_peak_speed_and_the_formation_time_are_those_of_the_trees(run):
    trees, halos = run.trees(), run.halos(0.0)
    rows = trees["HaloIndex"][diagnostics.final_halos(trees)]
    speeds = diagnostics.accretion_histories(trees, column="Vmax")
    np.testing.assert_array_equal(halos["peak_vcirc_max"][rows], np.nanmax(speeds, axis=1))
    formed = diagnostics.formation_redshifts(trees)
    assert 0.1 < np.isnan(formed).mean() < 0.9
    # The trees' masses are rounded, which matters where a halo once had exactly half.
    assert (
        np.isclose(halos["formation_redshift"][rows], formed, atol=1e-4, equal_nan=True).mean()
        > 0.97
    )


def test_the_quality_cuts_find_a_hot_halo_beside_a_large_one(tmp_path):
    rng = np.random.default_rng(4)
    small = nfw(rng, 70, 0.2, 8.0)
    parts = [nfw(rng, 4000, 1.2, 4.0, 1.15), small + np.array([1.33, 0, 0]), small + 6, small + 12]
    positions = np.concatenate([*parts, rng.permutation(lattice(20, 20))])[:8000] % 20
    velocities, first = np.zeros((8000, 3)), len(parts[0])
    velocities[first : first + 140] = rng.normal(0, 3000, (140, 3))
    snapshot = write_gadget(tmp_path / "s.hdf5", positions, 20, 0.0, velocities)
    run = analyze(tmp_path / "out", [snapshot], halos={"checks": True})
    flags, halos = diagnostics.quality_cuts(run, 0.0), run.halos(0.0)
    np.testing.assert_array_equal(flags["is_hot"], halos["virial_ratio"] > 2)
    assert flags["is_hot"].sum() == 2
    assert halos["x_L2com"][~flags["is_sound"], 0] == pytest.approx([1.33], abs=0.05)
    assert diagnostics.quality_cuts(run, 0.0, log_group_ratio=3)["is_sound"].all()


def test_compaso_s_parameters(run, tmp_path):
    snapshot, fewest = run.directory / "snapshots/z0.000.hdf5", {"min_particles": 20}

    def halos(name, **keys):
        others = {"trees": {"enabled": False}, "subsamples": {"enabled": False}}
        return analyze(tmp_path / name, [snapshot], halos=fewest | keys, **others).halos(0.0)

    # With no threshold, L0 is plain friends-of-friends.
    points, spacing = read_gadget(snapshot)[1], run.box.spacing
    pairs = KDTree(points, boxsize=run.box.size).query_pairs(0.15 * spacing, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2)
    sizes = np.bincount(connected_components(graph, directed=False)[1])
    found = set(halos("friends", linking_length=0.15, l0_density=0)["L0_N"])
    assert set(sizes[sizes > 100]) <= found <= set(sizes)
    usual = run.halos(0.0)
    denser = halos("denser", l0_density=120)
    assert denser.attributes["L0DensityThreshold"] == 2 * usual.attributes["L0DensityThreshold"]
    assert denser["L0_N"].max() < usual["L0_N"].max()
    assert halos("shut", eligibility=1).row_count <= usual.row_count


def test_a_nucleus_may_lie_only_beyond_the_eligibility_radius(tmp_path):
    rng = np.random.default_rng(4)
    # A sphere's rim is tried only if another nucleus, beyond the sphere, has been found.
    clumps = (nfw(rng, 400, 0.15, 8.0) + np.array([x, 0, 0]) for x in (1.0, -1.7))
    parts = [nfw(rng, 4000, 1.3, 4.0, 1.25), *clumps]
    positions = np.concatenate([*parts, rng.permutation(lattice(20, 20))])[:8000] % 20
    snapshot = write_gadget(tmp_path / "s.hdf5", positions, 20)
    for eligibility, is_found in ((0.8, False), (0.4, True)):
        run = analyze(tmp_path / str(eligibility), [snapshot], halos={"eligibility": eligibility})
        apart = np.linalg.norm(periodic(run.halos(0)["x_L2com"] - [1, 0, 0], 20), axis=1)
        assert (apart.min() < 0.05) == is_found
