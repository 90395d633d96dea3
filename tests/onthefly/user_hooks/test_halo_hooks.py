"""`HaloHook` and its kin, against brute force on the snapshots and on the stored links."""

import runpy

import numpy as np
import pytest

import onthefly
from onthefly.cli.main import main
from onthefly.user_hooks import neighbours
from tests.support import halo_hooks, small_run
from tests.support.boxes import periodic, read_gadget
from tests.support.gpu import on_gpu
from tests.support.runs import (
    ROOT,
    all_arrays,
    analyze,
    assert_same_bits,
    launch,
    quiet,
    write_toml,
)

NAMES = "Census", "InBatches", "OfSubhalos", "Points"
CONE = small_run.PARAMETERS["lightcone"][0] | {"half_angle": 0.02, "halo_columns": ["count"]}
TABLES = small_run.PARAMETERS | {"galaxies": {}, "lightcone": [CONE], "clumps": {"enabled": False}}
TABLES["output"] = {"redshifts": [4.0, 3.0, 2.0, 1.6], "snapshots": [1.6], "cone_interval": 0.07}
TABLES["halos"] = TABLES["halos"] | {"members": True}
TABLES["subhalos"] = TABLES["subhalos"] | {"members": True}


def flags(*names):
    return [word for name in names for word in ("--hook", f"{halo_hooks.__file__}:{name}")]


def hooks():
    return [getattr(halo_hooks, name)() for name in NAMES]


@pytest.fixture(scope="module")
def hooked(tmp_path_factory):
    return onthefly.simulate(quiet(tmp_path_factory.mktemp("hooked"), TABLES), hooks())


def test_the_particles_are_those_of_a_brute_force_search(hooked):
    ids, position, velocity = read_gadget(hooked.directory / "snapshots/z1.600.hdf5")
    halos, wraps = dict(hooked.halos(1.6)), 0
    for row, centre in enumerate(halos["x_L2com"]):
        separation = periodic(position - centre, 6.0)
        inside = np.linalg.norm(separation, axis=1) <= 2.5 * halos["R200m"][row]
        wraps += np.abs(position[inside] - centre).max(initial=0) > 3
        assert halos["count"][row] == inside.sum()
        assert halos["members"][row] == np.isin(ids[inside], hooked.member_ids(1.6, row)).sum()
        sums = [separation[inside].sum(axis=0), velocity[inside].sum(axis=0)]
        np.testing.assert_allclose(halos["mean"][row], sums, rtol=1e-5, atol=0.01)
    assert wraps > 0
    np.testing.assert_array_equal(halos["members_again"], halos["members"])
    np.testing.assert_array_equal(halos["twice"], 2 * halos["count"])
    subhalos = dict(hooked.subhalos(1.6))
    np.testing.assert_array_equal(subhalos["members"], subhalos["N"])

    distances = np.linalg.norm(periodic(position, 6.0), axis=1)
    points = hooked.table("hooks", 1.6, "Points")
    assert points["count"].tolist() == [(distances <= 1).sum(), len(ids), 0]
    assert points.units["count"] == hooked.halos(1.6).units["count"] == "particles"
    assert hooked.table("hooks", 2.0, "Time")["a"] == pytest.approx([1 / 3])


@pytest.mark.parametrize(("kind", "key"), [("halos", "HaloIndex"), ("subhalos", "SubhaloIndex")])
def test_results_pass_along_every_link(hooked, kind, key):
    nodes, mergers = {}, 0
    for redshift in hooked.redshifts:
        table, links = getattr(hooked, kind)(redshift), dict(hooked.links(redshift, kind))
        mergers += (links["kind"] == 1).sum()
        for row in np.flatnonzero(table.get("is_in_trees", table["N"])):
            earlier = links["progenitor"][links["descendant"] == table[key][row]]
            nodes[table[key][row]] = 1 + sum(nodes[each] for each in earlier)
            assert table["nodes"][row] == nodes[table[key][row]]
    assert mergers > 0 or kind == "subhalos"  # theirs take longer, and the examples have some


def test_history_cones_and_exports_see_the_columns(hooked, tmp_path):
    past = hooked.history(1.6, slice(None), ["age", "mean"])
    np.testing.assert_array_equal(past["age"][:, -1], np.isfinite(past["age"]).sum(axis=1))
    assert past["mean"].shape[1:] == (4, 2, 3)
    crossed = hooked.lightcone("halos")
    assert np.isin(crossed["catalog_redshift"], np.float32(hooked.interim_redshifts)).any()
    for redshift, row, count in zip(
        *map(crossed.get, ("catalog_redshift", "halo_row", "count")), strict=True
    ):
        assert hooked.halos(float(redshift))["count"][row] == count
    onthefly.export(hooked.directory, "hlist", tmp_path, trees="halos", columns=["count", "mean"])
    exported = np.loadtxt(tmp_path / "hlist_0.38462.list")
    assert sorted(exported[:, -7]) == sorted(hooked.halos(1.6)["count"])


def test_small_pieces_change_no_bit(hooked, tmp_path, monkeypatch):
    monkeypatch.setattr(neighbours, "ROWS_PER_PIECE", 300)
    onthefly.simulate(quiet(tmp_path, TABLES), hooks())
    assert_same_bits(all_arrays(tmp_path), all_arrays(hooked.directory))


@pytest.mark.long
def test_an_exception_ends_all_ranks_and_the_run_resumes_on_others(hooked, tmp_path):
    command = ["-m", "onthefly.run", write_toml(tmp_path / "p.toml", TABLES)]
    errors = launch([*command, *flags("Fragile", *NAMES[1:])], 1, ranks=2, cwd=tmp_path).stderr
    assert "Census failed on the halo of row 1 at z = 1.600: ZeroDivisionError: at last" in errors
    log = launch([*command, *flags(*NAMES), "--resume"], ranks=3, cwd=tmp_path)
    assert "resuming from step" in log.stdout
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(hooked.directory))


@pytest.mark.long
def test_a_gpu_fetches_the_same_particles(hooked, tmp_path):
    snapshot = hooked.directory / "snapshots/z1.600.hdf5"
    tables = {"halos": {"min_particles": 6}, "gravity": {"backend": "cuda"}}
    command = ["-m", "onthefly.analyze", write_toml(tmp_path / "p.toml", quiet("out", tables))]
    launch([*command, snapshot, *flags(*NAMES[:2])], ranks=2, cwd=tmp_path, **on_gpu())
    ours, theirs = onthefly.open(tmp_path / "out").halos(1.6), hooked.halos(1.6)
    for name in ("count", "members", "members_again", "turns"):
        np.testing.assert_array_equal(ours[name], theirs[name])
    np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-5, atol=0.01)


@pytest.mark.parametrize(
    ("attributes", "result", "cause"),
    [
        ({"columns": {"M200c": "f4"}}, None, "M200c is taken by the catalogue"),
        ({"columns": {"N_total": "f4"}}, None, "N_total is taken"),
        ({"columns": {"x": str}}, None, "x must be bool, an integer"),
        ({"columns": {"a/b": int}}, None, "must be of letters"),
        ({"columns": {}}, None, "must give names and types"),
        ({"units": {"y": "km"}}, None, "not for 'y'"),
        ({"radius": -1}, None, "radius must be"),
        ({"kind": "subhalos"}, None, "set subhalos.enabled = true"),
        ({}, None, r"row 0 at z = 1.600: it must return a dict of \['x'\]"),
        ({}, {"x": 1, "y": 2}, r"returned \['x', 'y'\]"),
        ({}, {"x": [1, 2]}, r"shape \(2,\)"),
        ({"columns": {"x": ("f4", 2)}}, {"x": 1.0}, r"shape \(\)"),
        ({}, {"x": 1.5}, "x is float64, and its column is int8"),
        ({}, {"x": 300}, "int8 cannot hold"),
    ],
)
def test_a_faulty_hook_is_refused(hooked, tmp_path, attributes, result, cause):
    members = {"columns": {"x": "i1"}, "measure": lambda *_: result} | attributes
    hook = type("Mine", (onthefly.HaloHook,), members)()
    snapshots = [hooked.directory / "snapshots/z1.600.hdf5"]
    with pytest.raises(onthefly.InputError, match=f"Mine.*{cause}"):
        analyze(tmp_path, snapshots, [hook], halos={"min_particles": 6})


def test_a_resumed_hook_must_keep_its_columns_or_be_given_up(tmp_path):
    tables = quiet(tmp_path, TABLES | {"lightcone": []}, redshifts=[2.0], snapshots=[])
    onthefly.simulate(tables, [hook := halo_hooks.Census()])
    hook.columns = hook.columns | {"count": "f4"}
    later = {"settings": ["output.redshifts=[2, 1.9]"], "resume": True}
    with pytest.raises(onthefly.InputError, match=r"Census\.columns were"):
        onthefly.simulate(tables, [hook], **later)
    assert "count" not in onthefly.simulate(tables, without=["Census"], **later).halos(1.9)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mine.py", "as in mine.py:MyHook"),
        ("none.py:A", "no file"),
        ("mine.py:B", "hooks are: A"),
        ("mine.py:A", "make an instance"),
    ],
)
def test_a_hook_that_cannot_be_loaded_is_refused(tmp_path, capsys, name, cause):
    text = "import onthefly\nclass A(onthefly.Hook):\n    def __init__(self, x): pass\n"
    (tmp_path / "mine.py").write_text(text)
    assert main(["run", "params.toml", "--hook", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err


def test_the_zoom_region_has_the_members_lattice_sites(hooked, tmp_path):
    ids = hooked.member_ids(1.6, hooked.halos(1.6)["N"].argmax())
    start = onthefly.simulate(
        quiet(
            tmp_path,
            {n: TABLES[n] for n in ("box",)}
            | {"initial": {"redshift": 999.0, "power_spectrum": "eisenstein_hu"}},
            redshifts=[],
            snapshots=[999.0],
        )
    )
    known, position, _ = read_gadget(start.directory / "snapshots/z999.000.hdf5")
    expected = position[np.searchsorted(known, ids)]
    assert np.abs(periodic(hooked.lagrangian_positions(ids) - expected, 6.0)).max() < 0.02
    hooked.write_zoom_region(tmp_path / "region.txt", ids)
    points = np.loadtxt(tmp_path / "region.txt") * 6
    assert sorted(map(tuple, points)) == sorted(map(tuple, hooked.lagrangian_positions(ids)))

    initial = {"file": str(start.directory / "snapshots/z999.000.hdf5")}
    again = onthefly.simulate(quiet(tmp_path / "again", {"initial": initial}, redshifts=[990.0]))
    np.testing.assert_allclose(again.lagrangian_positions(ids), expected)
    for run in (hooked, again):
        with pytest.raises(onthefly.InputError, match="no particle with the ID 16"):
            run.lagrangian_positions([16])


@pytest.mark.long
def test_the_examples_find_the_splashback_radius_and_the_same_galaxies_twice(tmp_path):
    from tests.support.full_run import PARAMETERS

    paths = [ROOT / f"examples/{name}.py" for name in ("splashback", "gas_regulator")]
    assert max(len(path.read_text().splitlines()) for path in paths) < 60
    tables = {
        name: PARAMETERS[name] for name in ("box", "initial", "gravity", "output", "subhalos")
    }
    hooked = ["--hook", f"{paths[0]}:Profile", "--hook", f"{paths[1]}:Galaxies"]
    parameters = write_toml(tmp_path / "p.toml", quiet("out", tables))
    launch(["-m", "onthefly.run", parameters, *hooked], ranks=2, cwd=tmp_path)
    radius = float(launch([paths[0], tmp_path / "out"]).stdout.split()[4])
    assert 0.7 < radius < 1.7  # More et al. (2015) find 0.8 to 1.6, by the rate of accretion
    run = onthefly.open(tmp_path / "out")
    trees, galaxies = run.trees("subhalos"), runpy.run_path(paths[1])["afterwards"](run)
    assert (trees["NextSiblingIndex"] >= 0).sum() > 5
    for epoch, redshift in enumerate(run.redshifts):
        own = trees.epochs == epoch
        for name in ("gas", "stars"):
            inside = run.subhalos(redshift)[name][trees["HaloIndex"][own]]
            np.testing.assert_allclose(inside, galaxies[name][own], rtol=1e-12)
    assert np.median(galaxies["stars"]) > 0
