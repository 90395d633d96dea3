"""The Abacus export, read by abacusutils."""

import asdf
import h5py
import numpy as np
import pytest
import yaml
from abacusnbody.data.compaso_halo_catalog import CompaSOHaloCatalog
from abacusnbody.data.read_abacus import read_asdf
from scipy.spatial import KDTree

import onthefly
from benchmarks.hod import tracers_for_abacusutils
from nbody.kernels.arrays import rows_of_runs, take_rows
from onthefly.cli.main import main
from onthefly.exports import packing
from onthefly.galaxies import TracerHalos
from onthefly.products.halos import hooks
from onthefly.statistics import density_profile
from tests.support.boxes import clustered, periodic, write_gadget
from tests.support.full_run import OBSERVER, SIZE
from tests.support.runs import analyze, launch

pytestmark = pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("abacus")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "ROWS_PER_PIECE", 1000)
        assert (
            onthefly.export(
                run.directory, "abacus", folder, name="Sim", redshifts=[2, 0.5, 0.02, 0]
            )
            == []
        )
    return folder


def assert_same_halos(theirs, ours, size):
    for name in set(theirs.colnames) & set(ours) - {"npstartA", "npstartB", "npoutA", "npoutB"}:
        found, expected, centre = np.array(theirs[name]), ours[name], name.rpartition("_")[2]
        if "eigenvecs" in name:
            assert np.abs((found * expected).sum(axis=1)).min(initial=1) > np.cos(np.radians(7)), (
                name
            )
        elif name.startswith("x_") or "central_particle" in name:
            assert np.abs(periodic(found - expected, size)).max(initial=0) < 3e-7 * size, name
        elif name == "haloindex_mainprog":
            np.testing.assert_array_equal(np.where(found > 0, found, -1), expected)
        elif name.endswith("_merge") and "npstart" in name:
            continue
        elif name.startswith("sigman"):
            np.testing.assert_allclose(found, expected, atol=2e-5, err_msg=name)
        elif expected.dtype.kind == "f" and centre in ("com", "L2com"):
            whole = ours[
                f"r100_{centre}"
                if name[0] == "r" or name.startswith("sigmar")
                else f"sigmav3d_{centre}"
            ]
            assert (1e-4 * whole + 1e-6 * np.abs(expected).T >= np.abs(found - expected).T).all(), (
                name
            )
        elif expected.size:
            np.testing.assert_allclose(
                found, expected, rtol=1e-6 * (expected.dtype.kind == "f"), err_msg=name
            )


def assert_same_particles(catalog, run, redshift, cleaned, ids=lambda pid: pid):
    for sample in "AB":
        counts, ours = run.members(
            redshift, slice(None), list(run.subsample(redshift)), sample, cleaned
        )
        np.testing.assert_array_equal(catalog.halos[f"npout{sample}"], counts)
        theirs = catalog.subsamples[
            rows_of_runs(np.array(catalog.halos[f"npstart{sample}"], int), counts)
        ]
        np.testing.assert_array_equal(ids(theirs["pid"]), ours["pid"])
        np.testing.assert_array_equal(theirs["tagged"], ours["tagged"])
        assert (
            np.abs(periodic(theirs["pos"] - ours["pos"], run.box.size)).max() < 7e-7 * run.box.size
        )
        np.testing.assert_allclose(theirs["vel"], ours["vel"], atol=1.47)
        np.testing.assert_allclose(np.sqrt(theirs["density"]), np.sqrt(ours["density"]), atol=0.501)


@pytest.mark.parametrize("redshift", [2.0, 0.5, 0.0])
def test_every_column_raw_and_cleaned(run, exported, redshift):
    folder = exported / f"Sim/halos/z{redshift:.3f}"
    raw = CompaSOHaloCatalog(folder, cleaned=False).halos
    assert set(raw.colnames) <= set(run.halos(redshift))
    assert_same_halos(raw, run.halos(redshift), SIZE)
    cleaning = dict(run.cleaning(redshift))
    for options in ({}, {"fields": "all"}):
        cleaned = CompaSOHaloCatalog(folder, **options).halos
        assert_same_halos(
            cleaned, {**run.halos(redshift), **cleaning, "N": cleaning["N_total"]}, SIZE
        )


@pytest.mark.parametrize("cleaned", [False, True])
@pytest.mark.long
def test_subsamples(run, exported, cleaned):
    assert run.cleaning(0.0)["npoutA_merge"].any()
    catalog = CompaSOHaloCatalog(
        exported / "Sim/halos/z0.000", cleaned, subsamples=True, unpack_bits=True
    )
    assert_same_particles(catalog, run, 0.0, cleaned)
    field = read_asdf(exported / "Sim/halos/z0.000/field_pid_B/field_pid_B_000.asdf")["pid"]
    np.testing.assert_array_equal(
        field, run.subsample(0.0, "B")["pid"][run.halos(0.0)["npoutB"].sum() :]
    )


def test_associations(run, exported):
    ours = run.associations(0.0)
    with asdf.open(exported / "merger/Sim/associations_z0.000.0.asdf") as file:
        theirs = {name: np.array(values) for name, values in file["data"].items()}
    assert theirs["Progenitors"][theirs["Progenitors"] > 0].tolist() == ours["Progenitors"].tolist()
    assert theirs["NumProgenitors"].sum() == len(theirs["Progenitors"])
    np.testing.assert_array_equal(
        np.maximum(theirs["MainProgenitor"], 0), np.maximum(ours["MainProgenitor"], 0)
    )


def test_halo_light_cones(run, exported):
    ours = run.lightcone("halos")
    catalog = CompaSOHaloCatalog(
        exported / "halo_light_cones/Sim/z0.020", subsamples={"A": True, "pid": True, "rv": True}
    )
    theirs, mine = catalog.halos, ours["catalog_redshift"] == np.float32(0.02)
    assert len(theirs) == mine.sum() > 1000
    np.testing.assert_allclose(
        theirs["pos_interp"] - np.array(OBSERVER), ours["position"][mine], atol=1e-4
    )
    np.testing.assert_allclose(theirs["redshift_interp"], ours["redshift"][mine], rtol=1e-6)
    cleaned = {**run.halos(0.02), "N": run.cleaning(0.02)["N_total"]}
    assert_same_halos(
        theirs, {name: values[theirs["index_halo"]] for name, values in cleaned.items()}, SIZE
    )
    halo = theirs[np.argmax(theirs["N"])]
    members = catalog.subsamples[halo["npstartA"] :][: halo["npoutA"]]
    np.testing.assert_array_equal(
        members["pid"], run.particles_of(0.02, halo["index_halo"], "A", True)["pid"]
    )
    assert np.linalg.norm(np.median(members["pos"], axis=0) - halo["pos_interp"]) < 0.3


@pytest.mark.long
def test_prepare_sim_runs_on_it_and_abacushod_s_galaxies_cluster_as_ours(run, exported, tmp_path):
    paths = {"sim_name": "Sim", "sim_dir": f"{exported}/", "subsample_dir": f"{tmp_path}/"}
    settings = {
        "sim_params": {**paths, "z_mock": 0.5, "cleaned_halos": True},
        "prepare_sim": {"Nparallel_load": 1, "Nthread_per_load": 1},
        "HOD_params": {"tracer_flags": {"LRG": True, "ELG": True, "QSO": False}},
    }
    (tmp_path / "hod.yaml").write_text(yaml.safe_dump(settings))
    launch(["-m", "abacusnbody.hod.prepare_sim", "--path2config", tmp_path / "hod.yaml"])
    with h5py.File(next(tmp_path.glob("Sim/z0.500/halos_*.h5"))) as file:
        prepared = file["halos"][...]
    assert prepared["N"].max() == run.cleaning(0.5)["N_total"].max()
    assert list(tmp_path.glob("Sim/z0.500/particles_*.h5"))

    from abacusnbody.hod.abacus_hod import AbacusHOD  # slow to import

    tables = {
        "lrg": {"log_m_cut": 12.6, "sigma": 0.3, "log_m1": 12.9},
        "elg": {"log_m_cut": 12.1, "sigma": 0.3, "log_m1": 12.7, "p_max": 0.4},
    }
    listed = tracers_for_abacusutils(tables)
    choices = {"want_ranks": False, "want_AB": False, "want_rsd": False, "want_shear": False}
    choices |= {
        **settings["HOD_params"],
        **{f"{name}_params": keys for name, keys in listed.items()},
    }
    model = AbacusHOD(settings["sim_params"] | {"output_dir": str(tmp_path)}, choices)
    # It keeps only a few of each halo's particles, which decides the pairs inside halos.
    every = TracerHalos.load(run, 0.5, samples="A")
    carriers = KDTree((model.particle_data["ppos"].astype(float) + SIZE) % SIZE, boxsize=SIZE)
    kept = carriers.query(every._particles["pos"])[0] < 1e-4
    assert kept.sum() == carriers.n
    counts = np.diff(np.append(0, np.cumsum(kept))[every._draws[1]])
    thinned = every.halos, counts, take_rows(every._particles, kept), (run.box, run.cosmology, 0.5)
    whole = every.halos, np.diff(every._draws[1]), every._particles, thinned[3]
    edges, pairs = [0.02, 0.3, 1.5, 7], {name: np.zeros((3, 4)) for name in tables}
    for seed in range(1, 2001):
        theirs = model.run_hod(listed, want_rsd=False, reseed=seed, Nthread=1)
        halos = TracerHalos(*whole, seed), TracerHalos(*thinned, seed)
        ours = [each.populate_tracers(**tables) for each in halos]
        for name in tables:
            sets = [found[name]["position"] for found in ours]
            sets.append(np.column_stack([theirs[name.upper()][axis] for axis in "xyz"]))
            for sums, points in zip(pairs[name], sets, strict=True):
                sums += [len(points), *density_profile(points, points, SIZE, edges).weights]
    for on_ours, on_theirs, expected in pairs.values():
        np.testing.assert_allclose(on_theirs, expected, rtol=0.1)
        np.testing.assert_allclose(on_ours[[0, 3]], expected[[0, 3]], rtol=0.1)


@pytest.mark.long
def test_several_superslabs_running_ids_and_no_cleaning(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(hooks, "_SPACINGS_PER_SUPERSLAB", 9)
    positions = clustered(np.random.default_rng(0), 33**3, 20.0)
    snapshot = write_gadget(tmp_path / "s.hdf5", positions, 20.0)
    run = analyze(tmp_path / "out", [snapshot], trees={"enabled": False})
    arguments = ["export", str(run.directory), "--format", "abacus", "--to", str(tmp_path / "to")]
    monkeypatch.setattr(packing, "ROWS_PER_PIECE", 300)
    assert main(arguments) == 0
    assert "cleaned=False" in capsys.readouterr().err
    assert len(set(run.halos(0.0)["HaloIndex"] // 10**9)) > 1
    assert len(list(tmp_path.glob("to/out/halos/z0.000/halo_info/*"))) == 4
    catalog = CompaSOHaloCatalog(
        tmp_path / "to/out/halos/z0.000", False, subsamples=True, unpack_bits=True
    )
    assert_same_particles(catalog, run, 0.0, False, ids=lambda pid: pid % 2**16 + (pid >> 16 << 15))
    assert main(arguments) == 2
    assert "pass --overwrite" in capsys.readouterr().err
    assert main([*arguments, "--overwrite"]) == 0
    assert [path.name for path in (tmp_path / "to").iterdir()] == ["out"]
