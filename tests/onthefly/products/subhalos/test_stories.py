"""Subhalos, orphans and their trees, in invented snapshots whose story is known."""

import numpy as np
import pytest

import onthefly
from onthefly import diagnostics
from tests.support.boxes import OMEGA_M, directions, lattice, periodic, write_gadget
from tests.support.runs import analyze
from tests.support.sussing import assert_depth_first, assert_spatial

SIZE = 20
GRAVITY = 4.3009e-9 * 27.746e10 * OMEGA_M  # G m, in (km/s)² Mpc/h
RNG = np.random.default_rng(5)
FIELD = RNG.permutation(lattice(SIZE, SIZE)) + 0.5
OTHERS_OFF = {"trees": {"enabled": False}, "subsamples": {"enabled": False}}


def plummer(count, radius):
    """Positions and velocities side by side, in equilibrium and all well bound."""
    radii = radius / np.sqrt(RNG.uniform(0, 0.9, count) ** (-2 / 3) - 1)
    escape = np.sqrt(2 * GRAVITY * count / np.hypot(radii, radius))
    speeds = escape * RNG.uniform(0.2, 0.65, count)
    return np.hstack([each[:, None] * directions(RNG, count) for each in (radii, speeds)])


HOST, SATELLITE, MOON = plummer(4000, 0.35), plummer(400, 0.1), plummer(60, 0.04)


def moved(halo, x=0.0, speed=0.0):
    return halo + np.array([x, 0, 0, speed, 0, 0])


def snapshots_of(folder, scenes, redshifts=None):
    for number, parts in enumerate(scenes):
        both = np.concatenate([*parts, np.pad(FIELD, ((0, 0), (0, 3)))])[: SIZE**3]
        redshift = redshifts[number] if redshifts else round(0.1 - number / 100, 2)
        yield write_gadget(
            folder / f"{number}.hdf5", both[:, :3] % SIZE, SIZE, redshift, both[:, 3:]
        )


def story(folder, scenes, redshifts=None, **settings):
    """One snapshot for each list of halos, by default at z = 0.1, 0.09, ..."""
    snapshots = list(snapshots_of(folder, scenes, redshifts))
    return analyze(folder / "out", snapshots, subhalos=settings | {"members": True}, **OTHERS_OFF)


def row_of(run, redshift, branch):
    table = dict(run.subhalos(redshift))
    (row,) = np.flatnonzero(table["branch"] == branch)
    return {name: values[row] for name, values in table.items()} | {"row": row}


def branches(run):
    """Those of the first epoch, heaviest first."""
    first = run.subhalos(run.redshifts[0])
    return first["branch"][np.argsort(first["N"])[::-1]]


def test_a_satellite_keeps_its_identity_through_its_host_s_centre(tmp_path):
    path = (-4, -0.7, 0, 0.7, 4)
    run = story(tmp_path, [[HOST, moved(SATELLITE, x, 9000)] for x in path])
    host, satellite = branches(run)
    for redshift, x in zip(run.redshifts, path, strict=True):
        own, other = row_of(run, redshift, satellite), row_of(run, redshift, host)
        assert run.subhalos(redshift).row_count == 2
        assert (own["N"], own["host"]) == (400, other["row"] if abs(x) < 1 else -1)
        assert 3700 < other["N"] <= 4000  # its outskirts are in no group
        assert np.abs(periodic(own["position"] - [x, 0, 0], SIZE)).max() < 0.06
        np.testing.assert_allclose(
            own["velocity"], moved(SATELLITE, 0, 9000)[:, 3:].mean(0), atol=0.1
        )
        ids = run.table("subhalos", redshift, "Members")["id"][own["first_member"] :][:400]
        assert sorted(ids) == list(range(4000, 4400))
        assert ids[0] == own["most_bound_id"]
    assert row_of(run, 0.08, satellite)["last_central_redshift"] == pytest.approx(0.1)
    trees = run.trees("subhalos")
    assert_depth_first(trees)
    assert_spatial(trees)
    assert diagnostics.main_branch_lengths(trees).tolist() == [5, 5]
    assert (trees["HostHaloIndex"] >= 0).sum() == 3


def test_a_satellite_keeps_its_own_satellite(tmp_path):
    scenes = [
        [HOST, moved(SATELLITE, x, 9000), moved(MOON, x + apart, 13000)]
        for x, apart in ((-5, -3), (-5, -0.15), (-0.6, -0.15))
    ]
    run = story(tmp_path, scenes)
    host, satellite, moon = (row_of(run, 0.08, branch) for branch in branches(run))
    assert (moon["host"], satellite["host"], host["host"]) == (satellite["row"], host["row"], -1)
    assert moon["main_halo"] == host["row"]
    assert (moon["N"], satellite["N"]) == (60, 400)


@pytest.mark.parametrize("sinking", [True, False])
def test_one_that_comes_to_rest_in_the_centre_merges(tmp_path, sinking):
    run = story(tmp_path, [[HOST, moved(SATELLITE, x)] for x in (-4, 0, 0)], sinking=sinking)
    trees = run.trees("subhalos")
    sizes = sorted(run.subhalos(0.1)["N"])
    expected = [sum(sizes)] if sinking else sizes
    assert sorted(run.subhalos(0.08)["N"]) == pytest.approx(expected, rel=0.01)
    assert diagnostics.branch_counts(trees).tolist() == ([2] if sinking else [1, 1])
    assert run.subhalos(0.08)["branch"][0] == branches(run)[0]


def test_one_that_dissolves_is_an_orphan_until_it_has_a_halo_again(tmp_path):
    torn = moved(SATELLITE * [1, 1, 1, 8, 8, 8], 0.8, 9000)
    scenes = [[HOST, part] for part in (moved(SATELLITE, -4), torn, torn, moved(SATELLITE, 4))]
    run = story(tmp_path, scenes, [1.0, 0.98, 0.1, 0.0])
    first, lost, late, found = (row_of(run, z, branches(run)[1]) for z in run.redshifts)
    assert [each["N"] for each in (first, lost, late, found)] == [400, 0, 0, 400]
    assert lost["most_bound_id"] == first["most_bound_id"]
    particle = torn[lost["most_bound_id"] - 4000]
    np.testing.assert_allclose(lost["position"], particle[:3] % SIZE, atol=1e-5)
    np.testing.assert_allclose(lost["velocity"], particle[3:], rtol=1e-5)
    assert lost["host"] == 0
    assert lost["peak_mass"] == first["peak_mass"] == 400 * run.box.particle_mass
    assert lost["peak_vcirc_max"] == first["vcirc_max"] > 0
    # Jiang et al.'s time for a tenth of the mass is 5 Gyr here, and 6.4 Gyr pass.
    assert [each["has_merged"] for each in (first, lost, late, found)] == [
        False,
        False,
        True,
        False,
    ]
    assert [each["is_in_trees"] for each in (first, lost, late, found)] == [True, True, False, True]
    assert late["merged_into"] == branches(run)[0]
    times = [late[f"{event}_redshift"] for event in ("infall", "disruption", "merger")]
    assert times == pytest.approx([1.0, 0.98, 0.1])
    assert late["infall_mass"] == pytest.approx(first["virial_mass"])
    assert run.tree_of(0.1, 0, "subhalos")["NPart"][-2:].tolist() == [0, 400]
    assert run.tree_of(0.0, found["row"], "subhalos").row_count == 1  # a merger is final


def test_a_pericentre_between_two_snapshots_is_found(tmp_path):
    """On a straight path that passes the host at 0.2 Mpc/h, three quarters of the way through."""
    speed = 1e4  # km/s: 2 Mpc/h in a fiftieth of the Hubble time
    scenes = [[HOST, moved(SATELLITE, x, speed) + np.eye(6)[1] * 0.2] for x in (-3.5, -1.5, 0.5)]
    run = story(tmp_path, scenes, [0.04, 0.02, 0.0])
    own, host = (row_of(run, 0.0, branch) for branch in branches(run)[::-1])
    track = run.history(0.0, [own["row"]], "host_separation", "subhalos")["host_separation"][0]
    np.testing.assert_allclose(track[:, 0], [-3.5, -1.5, 0.5], atol=0.1)
    assert own["pericentre_redshift"] == pytest.approx(0.005, abs=1e-3)
    assert own["pericentre_distance"] == pytest.approx(np.hypot(*track[-1, 1:]), abs=0.03)
    assert np.isnan(host["pericentre_redshift"])


@pytest.mark.parametrize("count", [600, 5000])
def test_the_bound_particles_are_those_of_a_direct_sum(tmp_path, count):
    """Above 1000 particles the potential is that of a sample."""
    halo = plummer(count, 0.1)
    halo[::3, 3:] *= RNG.uniform(1, 3.5, (len(halo[::3]), 1))
    run = story(tmp_path, [[], [halo]], [0.1, 0.0])
    bound, softening = np.arange(count), run.parameters["gravity"]["softening"]
    while True:
        x, v = np.hsplit(halo[bound] - halo[bound].mean(0), 2)
        depths = np.array([(((x - at) ** 2).sum(1) + softening**2) ** -0.5 for at in x]).sum(1)
        energy = ((v + 100 * x) ** 2).sum(1) / 2 - GRAVITY * (depths - 1 / softening)
        if energy.max() < 0:
            break
        bound = bound[energy < 0]
    ids = run.table("subhalos", 0.0, "Members")["id"]
    assert len(bound) < 0.9 * count
    assert len(np.setxor1d(ids, bound)) < (0.005 if count < 1000 else 0.02) * count
    assert ids[0] == bound[energy.argmin()]


def test_no_subhalo_at_all(tmp_path):
    run = story(tmp_path, [[], []])
    assert run.subhalos(0.09).row_count == run.trees("subhalos").row_count == 0


def test_snapshots_of_other_particles_are_refused(tmp_path):
    (first,) = snapshots_of(tmp_path, [[HOST]])
    ids = 2 * np.arange(SIZE**3, dtype=np.uint64)
    other = write_gadget(tmp_path / "other.hdf5", FIELD, SIZE, 0.0, ids=ids)
    with pytest.raises(onthefly.InputError, match=r"lacks \d+ particle IDs"):
        analyze(tmp_path / "out", [first, other], subhalos={}, **OTHERS_OFF)
