"""The exports in SAGE, halotools and swiftsimio, and on several ranks."""

import filecmp
import os
import re
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import onthefly
from onthefly.exports import FORMATS
from onthefly.exports.text_tables import as_text
from tests.support.boxes import read_gadget
from tests.support.runs import analyze, launch


def test_numbers_as_text_keep_eight_figures():
    rng = np.random.default_rng(0)
    reals = rng.normal(size=5000) * 10.0 ** rng.integers(-30, 30, 5000)
    reals[:8] = 0, 1, -10, 9.999999999, 1e-5, 0.1, 1000, 99999999.6
    integers = rng.integers(-(2**62), 2**62, 5000) >> rng.integers(0, 63, 5000)
    rows = [line.split() for line in as_text([integers, reals])[0].tobytes().splitlines()]
    assert [int(row[0]) for row in rows] == integers.tolist()
    np.testing.assert_allclose([float(row[1]) for row in rows], reals, rtol=5.1e-8)


@pytest.mark.long
def test_no_cone_epoch_is_empty(run, tmp_path):
    import asdf

    onthefly.export(run.directory, "abacus", tmp_path, redshifts=[0.2, 0.1, 0.02])
    files = list(tmp_path.glob("halo_light_cones/*/*/lc_halo_info.asdf"))
    for path in files:
        with asdf.open(path) as file:
            assert len(file["data"]["N"]) > 0
    expected = {
        (f"out{'_cone1' * number}", f"z{redshift:.3f}")
        for number in (0, 1)
        for redshift in np.unique(run.lightcone("halos", number)["catalog_redshift"])
        if 0.01 < redshift < 0.21
    }
    assert {path.parts[-3:-1] for path in files} == expected
    assert 4 <= len(files) < 6  # the first cone ends long after z = 0.2


@pytest.mark.long
def test_halotools_loads_the_halo_lists(run, tmp_path):
    manager = pytest.importorskip("halotools.sim_manager", reason="needs the extra test-peers")
    onthefly.export(run.directory, "hlist", tmp_path)
    assert len(list(tmp_path.iterdir())) == len(run.redshifts)
    places = {"id": 1, "upid": 6, "mvir": 10, "rvir": 11, "x": 17, "y": 18, "z": 19, "mpeak": 33}
    places |= {"phantom": 8, "macc": 35, "vacc": 36, "first_acc_scale": 38}
    columns = {f"halo_{n}": (at, "i8" if "id" in n else "f4") for n, at in places.items()}
    given = str(tmp_path / "hlist_0.66667.list"), columns, str(tmp_path / "out.hdf5")
    simulation = "ours", "history", 0.5, "1", run.box.size, run.box.particle_mass
    reader = manager.RockstarHlistReader(*given, *simulation, overwrite=True)
    reader.read_halocat(["halo_rvir"], write_to_disk=False, update_cache_log=False)
    table, found = reader.halo_table, run.subhalos(0.5)
    subhalos = {name: found[name][found["is_in_trees"]] for name in ("N", "position", "host")}
    ours, theirs = np.argsort(subhalos["position"][:, 0]), np.argsort(table["halo_x"])
    assert len(table) == len(subhalos["N"])
    is_central = (subhalos["host"] < 0) & (subhalos["N"] > 0)
    assert is_central.sum() <= (table["halo_upid"] == -1).sum() < len(table)
    halos = run.halos(0.5)
    largest = table[table["halo_mvir"].argmax()]
    assert largest["halo_mvir"] == pytest.approx(halos["Mvir"][halos["N"].argmax()], rel=1e-6)
    assert largest["halo_rvir"] == pytest.approx(halos["Rvir"][halos["N"].argmax()], rel=1e-5)
    np.testing.assert_allclose(table["halo_x"][theirs], subhalos["position"][ours, 0], atol=1e-5)
    assert (table["halo_mpeak"] >= np.maximum(table["halo_mvir"], table["halo_macc"])).all()
    inside = subhalos["host"][ours] >= 0
    assert (table["halo_phantom"][theirs] == (subhalos["N"][ours] == 0)).all()
    for column, own in (("halo_macc", "infall_mass"), ("halo_vacc", "infall_vcirc_max")):
        expected = found[own][found["is_in_trees"]][ours][inside]
        np.testing.assert_allclose(table[column][theirs][inside], expected, 1e-6)
    assert (table["halo_first_acc_scale"][theirs][inside] < 2 / 3).all()
    assert (table["halo_mpeak"] > table["halo_mvir"]).any()


@pytest.mark.long
def test_swiftsimio_opens_a_snapshot_and_so_do_we(run, tmp_path):
    swiftsimio = pytest.importorskip("swiftsimio", reason="needs the extra test-peers")
    onthefly.export(run.directory, "swift", tmp_path)
    data = swiftsimio.load(tmp_path / "snapshot_0000.hdf5")
    _, positions, velocities = read_gadget(run.directory / "snapshots/z0.000.hdf5")
    matter, h = data.dark_matter, run.cosmology.h
    order = np.argsort(matter.particle_ids.value)
    np.testing.assert_allclose(matter.coordinates.to("Mpc").value[order], positions / h, rtol=1e-6)
    np.testing.assert_allclose(matter.velocities.to("km/s").value[order], velocities, rtol=1e-5)
    assert matter.masses.to("Msun").value[0] == pytest.approx(run.box.particle_mass / h, rel=1e-4)
    assert data.metadata.cosmology.Om0 == run.cosmology.omega_m
    again = analyze(
        tmp_path / "again", [tmp_path / "snapshot_0000.hdf5"], halos={"min_particles": 20}
    )
    np.testing.assert_array_equal(again.halos(0.0)["N"], run.halos(0.0)["N"])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["halos", "clumps", "subhalos"])
@pytest.mark.parametrize(
    ("form", "name", "tree_type"),
    [
        ("consistent-trees", "tree_0_0_0", "consistent_trees_ascii"),
        ("gadget4", "trees", "gadget4_hdf5"),
    ],
)
def test_sage_makes_galaxies_on_the_trees(run, tmp_path, kind, form, name, tree_type):
    if (sage := shutil.which("sage", path=os.environ.get("SAGE_DIRECTORY", ""))) is None:
        pytest.skip("SAGE_DIRECTORY does not name a built clone of sage-model")
    onthefly.export(run.directory, form, tmp_path, trees=kind)
    last, cosmology = len(run.redshifts) - 1, run.cosmology
    ours = {
        "OutputDir": tmp_path, "SimulationDir": tmp_path, "TreeType": tree_type,
        "TreeName": name + ".dat" * (form != "gadget4"), "LastFile": 0, "NumSimulationTreeFiles": 1,
        "FileWithSnapList": tmp_path / f"{name}.a_list", "LastSnapShotNr": last,
        "Omega": cosmology.omega_m, "OmegaLambda": 1 - cosmology.omega_m, "Hubble_h": cosmology.h,
        "PartMass": run.box.particle_mass / 1e10, "BoxSize": run.box.size,
    }  # fmt: skip
    text = Path(sage).with_name("input").joinpath("millennium.par").read_text()
    for key, value in ours.items():
        text = re.sub(rf"^{key}\s.*", f"{key} {value}", text, flags=re.M)
    (tmp_path / "ours.par").write_text(text)
    done = subprocess.run(
        [sage, tmp_path / "ours.par"], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    with h5py.File(tmp_path / "model_0.hdf5") as file:
        np.testing.assert_allclose(file["Header/snapshot_redshifts"], run.redshifts, atol=1e-6)
        stars, kinds = (file[f"Snap_{last}/{name}"][...] for name in ("StellarMass", "Type"))
    trees = run.trees(kind)
    hosts = ((trees.epochs == last) & (trees["HostHaloIndex"] < 0)).sum()
    if form == "consistent-trees":  # whose hosts are by geometry
        onthefly.export(run.directory, "hlist", tmp_path / "lists", trees=kind)
        hosts = (np.loadtxt(tmp_path / "lists/hlist_1.00000.list")[:, 6] < 0).sum()
    assert np.isfinite(stars).all()
    assert 0.8 * hosts <= (kinds == 0).sum() <= hosts
    assert 1 < stars.max() < 200


@pytest.mark.long
def test_three_ranks_write_the_files_of_one(run, tmp_path):
    script = f"""
import onthefly
from mpi4py import MPI
from onthefly.exports import FORMATS, forests
forests.ROWS_PER_PIECE = 200
for form in FORMATS:
    onthefly.export({str(run.directory)!r}, form, "{tmp_path}/three", communicator=MPI.COMM_WORLD)
"""
    launch(["-c", script], ranks=3)
    for form in FORMATS:
        onthefly.export(run.directory, form, tmp_path / "one")
    one, three = (
        sorted(path.relative_to(top) for path in top.rglob("*") if path.is_file())
        for top in (tmp_path / "one", tmp_path / "three")
    )
    assert one == three
    assert filecmp.cmpfiles(tmp_path / "one", tmp_path / "three", one, shallow=False)[1:] == (
        [],
        [],
    )
