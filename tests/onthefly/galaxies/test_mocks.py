"""Galaxies of a whole run, during it and afterwards."""

import shutil

import numpy as np
import pytest

import onthefly
from onthefly.cli.main import main
from onthefly.driver.plan import plan_run
from onthefly.galaxies import stellar_mass
from onthefly.parameters.reader import read_parameters
from tests.support.boxes import lattice, write_gadget
from tests.support.runs import all_arrays, analyze, assert_same_bits, launch, quiet, write_toml


def test_behroozi_s_relation():
    masses = 10.0 ** np.array([11, 12, 14])
    np.testing.assert_allclose(
        np.log10(stellar_mass(masses, 0)), [8.670, 10.428, 11.204], atol=6e-4
    )
    np.testing.assert_allclose(
        np.log10(stellar_mass(masses, 1)), [8.497, 10.442, 11.187], atol=6e-4
    )
    with np.errstate(over="raise"):
        assert 0 < stellar_mass(1e5, 0) < 1e5


def test_every_clump_and_orphan_has_a_galaxy_that_keeps_its_scatter(run):
    scatters = []
    for redshift in (0.5, 0.0):
        galaxies, clumps, orphans = (
            run.galaxies(redshift, "sham"),
            run.clumps(redshift),
            dict(run.orphans(redshift)),
        )
        orphans = orphans["position"][~orphans["has_merged"]]
        assert galaxies["is_orphan"].tolist() == [False] * clumps.row_count + [True] * len(orphans)
        np.testing.assert_array_equal(
            galaxies["position"], np.vstack([clumps["position"], orphans])
        )
        np.testing.assert_array_equal(
            np.flatnonzero(galaxies["is_central"]), np.flatnonzero(clumps["host"] < 0)
        )
        median = stellar_mass(galaxies["peak_mass"] / run.cosmology.h, redshift)
        draws = np.log10(galaxies["stellar_mass"] / median) / (
            0.218 + 0.023 * redshift / (1 + redshift)
        )
        assert (draws.mean(), draws.std()) == pytest.approx((0, 1), abs=3 / np.sqrt(len(draws)))
        scatters.append(dict(zip(galaxies["branch"].tolist(), draws, strict=True)))
    assert run.orphans(0.0).row_count > 20
    lasting = scatters[0].keys() & scatters[1].keys()
    assert len(lasting) > 100
    assert all(abs(scatters[0][branch] - scatters[1][branch]) < 1e-5 for branch in lasting)


def test_satellites_sit_on_their_cleaned_halo_s_particles(run):
    galaxies, cleaning = run.galaxies(0.0, "hod"), run.cleaning(0.0)
    assert (cleaning["is_merged_to"][galaxies["halo_row"]] < 0).all()
    np.testing.assert_allclose(
        galaxies["halo_mass"],
        cleaning["N_total"][galaxies["halo_row"]] * run.box.particle_mass,
        rtol=1e-6,
    )
    satellites = np.flatnonzero(~galaxies["is_central"])
    assert len(satellites) > 5
    for row in satellites:
        particles = run.particles_of(0.0, galaxies["halo_row"][row], cleaned=True)
        assert particles["pos"][particles["pid"] == galaxies["pid"][row]].tolist() == [
            galaxies["position"][row].tolist()
        ]


@pytest.mark.long
def test_mock_on_other_ranks_gives_the_run_s_own_galaxies(run, tmp_path):
    launch(["-m", "onthefly", "mock", run.directory, "--to", tmp_path / "again"], ranks=3)
    own = {name: rows for name, rows in all_arrays(run.directory).items() if "galaxies/" in name}
    assert_same_bits(all_arrays(tmp_path / "again"), own)


def test_another_model_afterwards(run, tmp_path, capsys):
    copy = str(shutil.copytree(run.directory, tmp_path / "out"))
    models = str(
        write_toml(
            tmp_path / "m.toml", {"galaxies": {"hod": {"log_m_cut": 12.6, "cleaned": False}}}
        )
    )
    arguments = ["mock", copy, models, "--set", "galaxies.hod.log_m1=19", "--redshift", "0.5"]
    assert main(arguments) == 2
    assert "pass --overwrite" in capsys.readouterr().err
    assert main([*arguments, "--overwrite"]) == 0
    galaxies = onthefly.open(copy).galaxies(0.5, "hod")
    assert galaxies["is_central"].all()
    assert 0 < galaxies.row_count < run.galaxies(0.5, "hod").row_count / 2
    assert "log_m_cut = 12.6" in galaxies.attributes["Parameters"]
    before, after = all_arrays(run.directory), all_arrays(copy)
    changed = {
        name.partition(":")[0] for name in before if before[name].tobytes() != after[name].tobytes()
    }
    assert changed == {"galaxies/hod/z0.500.hdf5"}
    assert main(["mock", copy, "--to", str(run.directory), "--overwrite"]) == 2
    assert "belongs to a run" in capsys.readouterr().err


def test_a_model_switches_on_what_it_needs():
    tables = {"box": {"size": 10, "particles_per_side": 8}, "galaxies": {"sham": {}, "hod": {}}}
    off = {"enabled": False}
    resolved = plan_run(read_parameters(tables | {"halos": off, "subsamples": off})).parameters
    assert all(
        getattr(resolved, name).enabled for name in ("halos", "subsamples", "cleaning", "subhalos")
    )
    raw = plan_run(read_parameters(tables | {"cleaning": off})).parameters.galaxies.hod
    assert (resolved.galaxies.hod.log_m1, raw.cleaned, raw.log_m1) == (14.055, False, 14.387)


def test_what_a_run_lacks_is_named_and_no_halo_is_no_error(tmp_path, capsys):
    snapshot = write_gadget(tmp_path / "s.hdf5", lattice(8, 10.0), 10.0)
    bare = str(analyze(tmp_path / "bare", [snapshot], trees={"enabled": False}).directory)
    for options, cause in (
        ([], "--model hod"),
        (["--model", "sham"], "add [subhalos]"),
        (["--model", "hod"], "add [cleaning] (or set galaxies.hod.cleaned = false)"),
        (["--set", "galaxies.hod.cleaned=false", "--redshift", "1"], "the epochs are [0.0]"),
        (["--set", "galaxies.hod.alpah=1"], "did you mean galaxies.hod.alpha?"),
        (["--set", "halos.enabled=false"], "only the tables under [galaxies]"),
    ):
        assert main(["mock", bare, *options]) == 2
        assert cause in capsys.readouterr().err
    empty = analyze(tmp_path / "empty", [snapshot], galaxies={"hod": {}, "sham": {}})
    assert (
        empty.galaxies(0.0, "hod")["position"].shape
        == empty.galaxies(0.0, "sham")["velocity"].shape
        == (0, 3)
    )


@pytest.mark.long
def test_by_default_abundance_matching_writes_what_is_resolved(tmp_path):
    tables = {"box": {"size": 32, "particles_per_side": 56}, "subhalos": {}}
    run = onthefly.simulate(quiet(tmp_path, tables | {"gravity": {"accuracy": "fast"}}))
    resolved = run.subhalos(0.0)["peak_virial_mass"] >= 100 * run.box.particle_mass
    for keys in ({}, {"stellar_mass_function": "baldry2012"}):
        sizes = []
        for seed in range(5):
            onthefly.make_mocks(
                tmp_path, {"galaxies": {"sham": keys | {"seed": seed}}}, overwrite=True
            )
            sizes += list(run.galaxies(0.0, "sham")["peak_mass"] / run.box.particle_mass)
        assert np.mean(np.array(sizes) < 100) < 0.25
        assert len(sizes) / 5 > 0.2 * resolved.sum() > 10


def test_one_snapshot_has_no_subhalos(tmp_path):
    snapshot = write_gadget(tmp_path / "s.hdf5", lattice(8, 10.0), 10.0)
    with pytest.raises(onthefly.InputError, match=r"\[subhalos\] are known by their history"):
        analyze(tmp_path / "out", [snapshot], subhalos={})
