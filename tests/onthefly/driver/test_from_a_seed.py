"""The cosmology as surveys state it, the spectrum from CAMB, and the defaults of a seeded run."""

import csv
import shutil

import camb
import h5py
import numpy as np
import pytest

import onthefly
from nbody import Cosmology, InputError
from nbody.initial import boltzmann
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from onthefly.report.theory import caveat, linear_spectrum
from tests.support.boxes import lattice, write_gadget
from tests.support.runs import ROOT, all_arrays, assert_same_bits, launch, quiet

TINY = {"box": {"size": 40.0, "particles_per_side": 8}, "output": {"redshifts": [3.0]}}
LONG = pytest.mark.long


def plan(*settings, tables=TINY):
    return plan_run(read_parameters(tables, settings))


@pytest.mark.parametrize("number", [0, *(pytest.param(n, marks=LONG) for n in (2, 3, 9, 19))])
def test_the_spectrum_from_a_s_is_class_s(reference, number):
    with (reference / "spectra/cosmologies.csv").open() as file:
        rows = {row[0].strip(): row for row in csv.reader(file, skipinitialspace=True)}
    row = rows[f"abacus_cosm{number:03d}"]
    baryons, cold, h, a_s, n_s, _, massless, massive = map(float, row[2:10])
    cosmology = {
        "omega_m": (baryons + cold + 0.0006442 * massive) / h**2,
        "omega_b": baryons / h**2,
        "neutrino_masses": [0.06] * int(massive),
        "n_eff": massless + 1.0132 * massive,
        **{"h": h, "a_s": a_s, "n_s": n_s, "w0": float(row[11]), "wa": float(row[12])},
    }
    k, power = np.loadtxt(reference / f"spectra/c{number:03d}_CLASS_power").T
    k, power = k[(k > 0.005) & (k < 10)], power[(k > 0.005) & (k < 10)]
    for found in [plan(tables=TINY | {"cosmology": cosmology}), *[plan()] * (number == 0)]:
        growth = found.physics.cosmology.growth(a=0.5).first
        np.testing.assert_allclose(found.source.spectrum(k) * growth**2, power, rtol=2e-3)
        assert found.physics.cosmology.sigma8 == pytest.approx(float(row[14]), rel=3e-4)


@pytest.mark.parametrize(
    ("masses", "n_eff", "w0"), [([0.06], 3.046, -1), ([], 3.7, -0.8), ([0.15] * 3, 3.046, -1.1)]
)
def test_the_background_with_radiation_is_camb_s(masses, n_eff, w0):
    settings = [f"neutrino_masses={masses}", f"n_eff={n_eff}", f"w0={w0}", "radiation=true"]
    fit = "initial.power_spectrum=eisenstein_hu"
    ours = plan(fit, *(f"cosmology.{setting}" for setting in settings)).physics.cosmology
    theirs = camb.set_params(
        H0=100 * ours.h,
        ombh2=ours.omega_b * ours.h**2,
        omch2=(ours.omega_particles - ours.omega_b) * ours.h**2,
        **{"mnu": sum(masses), "num_massive_neutrinos": len(masses), "nnu": n_eff, "w": w0},
    )
    theirs, z = camb.get_background(theirs), np.array([0.01, 0.5, 3, 20, 99])
    rates, distances = ours.expansion_rate(z=z), ours.comoving_distance(z=z)
    np.testing.assert_allclose(100 * ours.h * rates, theirs.hubble_parameter(z), rtol=1e-4)
    np.testing.assert_allclose(distances / ours.h, theirs.comoving_radial_distance(z), rtol=1e-4)


def test_an_early_table_grows_right_with_radiation_and_without(reference):
    folder, k = reference.parent / "cases/science/data", np.array([0.1, 0.5])
    table, today = (
        f"initial.power_spectrum={folder}/camb_z49.txt",
        np.loadtxt(folder / "camb_z0.txt"),
    )
    for found in (plan(table), plan(table, "cosmology.radiation=true")):
        np.testing.assert_allclose(found.source.spectrum(k), np.interp(k, *today.T), rtol=5e-3)


@LONG
def test_running_and_unequal_masses_reach_the_spectrum():
    k, amplitude = np.array([0.01, 0.3, 5.0]), "cosmology.a_s=2e-9"
    plain, running = (
        plan(amplitude, f"cosmology.running={r}").source.spectrum(k) for r in (0, 0.02)
    )
    np.testing.assert_allclose(running / plain, np.exp(0.01 * np.log(k * 0.6736 / 0.05) ** 2), 1e-4)
    one, two, three = (
        plan(f"cosmology.neutrino_masses={masses}").source.spectrum(k)[0]
        for masses in ([0.3], [0.2, 0.05, 0.05], [0.1] * 3)
    )
    assert one > two > three > 0.96 * one


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["cosmology.a_s=2.083e-9", "cosmology.sigma8=0.8"], "makes it 0.811"),
        (["cosmology.neutrino_masses=0.1", "cosmology.omega_smooth=0.00142"], "only one of them"),
        (["cosmology.neutrino_masses=[0.1, 0.1]", "cosmology.n_eff=1.5"], "alone count for 2.02"),
        (["cosmology.neutrino_masses=[-0.1]"], "neutrino_masses"),
        (["cosmology.a_s=2.083"], "a_s must"),
        (["cosmology.a_s=2e-9", "initial.power_spectrum=eisenstein_hu"], "a_s needs"),
        (["initial.redshift=9", "initial.lattice_redshift=12"], "after the start"),
        (["initial.order=4"], "order must"),
    ],
)
def test_keys_that_contradict_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        plan(*settings)


def test_what_camb_cannot_serve_is_refused_and_never_replaced():
    with pytest.raises(InputError, match=r"CAMB cannot.*eisenstein_hu"):
        plan("cosmology.omega_b=0")
    huge = plan("box.size=1e6")
    assert "beyond CAMB's k" in huge.notes[0]
    assert huge.source.spectrum.covers(6e-6, 25)


def test_the_default_start_goes_with_the_resolution_and_precedes_every_output():
    def start(*settings):
        return plan(*settings).parameters.initial.redshift

    assert 5 <= start() < start("box.size=4") < start("box.size=4", "initial.order=2") < 49
    assert start("output.redshifts=[30, 3]") > 30
    assert start("output.snapshots=[120]") > 120
    assert start("lightcone={observer=[0, 0, 0], max_redshift=20, half_angle=0.01}") > 20


def test_the_stored_spectrum_serves_for_resuming_and_for_the_report(tmp_path, monkeypatch):
    def simulate(name, redshifts, **intent):
        tables = TINY | {"cosmology": {"a_s": 2e-9, "radiation": True, "neutrino_masses": [0.06]}}
        return onthefly.simulate(quiet(tmp_path / name, tables, redshifts=redshifts), **intent)

    whole, part = simulate("whole", [4.0, 3.0]), simulate("part", [4.0])
    again = onthefly.simulate(
        whole.directory / "params.toml", settings=[f"output.directory={tmp_path}/b"]
    )
    assert_same_bits(all_arrays(again.directory), all_arrays(whole.directory))
    made, k = boltzmann.solve(whole.cosmology, 1.0, 1.0).spectrum, np.geomspace(1e-3, 10, 50)
    monkeypatch.setattr(boltzmann, "solve", None)
    shutil.rmtree(part.directory / "checkpoints")
    simulate("part", [4.0, 3.0], resume=True)
    now, expected = (
        run.power_spectrum(3.0)["power"] for run in (onthefly.open(part.directory), whole)
    )
    np.testing.assert_array_equal(now, expected)
    np.testing.assert_array_equal(linear_spectrum(whole)(k), made(k))
    assert caveat(whole) == ""
    path = whole.directory / "linear_spectrum.txt"
    assert plan(f"initial.power_spectrum={path}").source.spectrum(k) == pytest.approx(made(k))
    path.write_text(path.read_text()[:-30])
    with pytest.raises(InputError, match="damaged"):
        linear_spectrum(whole)


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    calls = []
    tables = np.array([[1e-4, 30], [9.0, 1], [3.0, 1]])
    monkeypatch.setattr(boltzmann, "_computed", lambda request: calls.append(request) or tables)
    for home, count in ((tmp_path, 1), (tmp_path, 1), ("/dev/null", 2)):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        boltzmann.solve(Cosmology(sigma8=count), 1.0, 1.0)
        assert len(calls) == count
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes().replace(np.float64(9).tobytes(), np.float64(8).tobytes()))
    boltzmann.solve(Cosmology(), 1.0, 1.0)
    assert len(calls) == 3


@pytest.mark.long
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("own_file", [False, True])
def test_a_stored_run_keeps_its_initial_conditions(tmp_path, version, own_file):
    folder = shutil.copytree(ROOT / f"tests/stored/version_{version}", tmp_path / "out")
    stored = onthefly.open(folder)
    halos, tables = dict(stored.halos(1.8)), stored.parameters
    shutil.rmtree(folder / "checkpoints")
    del tables["initial"]["power_spectrum"]
    tables["gravity"].pop("long_steps", None)
    run = onthefly.simulate(tables if own_file else folder / "params.toml", resume=True)
    initial = run.parameters["initial"]
    assert (initial["order"], initial["lattice_correction"]) == (2, False)
    assert initial["power_spectrum"] == "eisenstein_hu"
    assert run.parameters["gravity"]["long_steps"] is False
    # Another processor rounds otherwise; other initial conditions move halos a hundred times more.
    ours, theirs = (table["x_com"][table["N"].argmax()] for table in (run.halos(1.8), halos))
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_radiation_and_neutrinos_are_read_from_swift_s_header_and_from_ours(tmp_path):
    path = write_gadget(tmp_path / "s.hdf5", lattice(6, 30.0), 30.0, 9.0)
    with h5py.File(path, "r+") as file:
        h = file["Header"].attrs["HubbleParam"]
        stated = {"Omega_r": 2.4728e-5 * (1 + 0.22711 * 0.00441) / h**2, "N_eff": 3.044}
        stated |= {"M_nu_eV": [0.08], "deg_nu": [3.0], "Omega_nu_0": 0.24 / 93.14 / h**2}
        file.create_group("Cosmology").attrs.update(stated)
        file["Header"].attrs["OmegaLambda"] = (
            1 - file["Header"].attrs["Omega0"] - stated["Omega_nu_0"]
        )
    tables = quiet(tmp_path / "out", {"initial": {"file": path}}, redshifts=[], snapshots=[8.0])
    found = onthefly.simulate(tables).cosmology
    assert (found.radiation, found.n_eff, found.neutrino_masses) == (True, 3.044, (0.08,) * 3)
    assert found.omega_smooth == pytest.approx(stated["Omega_nu_0"])
    again = plan(tables={"initial": {"file": tmp_path / "out/snapshots/z8.000.hdf5"}})
    assert again.physics.cosmology.expansion_rate(a=0.01) == pytest.approx(
        found.expansion_rate(a=0.01)
    )
    assert not plan("cosmology.radiation=false", tables=tables).physics.cosmology.radiation


@LONG
def test_a_survey_box_s_longer_steps_keep_the_power_and_halos_of_high(tmp_path):
    (path := tmp_path / "params.toml").write_text(
        "box = {size = 160.0, particles_per_side = 80}\ninitial = {seed = 3}\n"
        "output = {redshifts = [2.0, 1.0, 0.5]}\nreport = {enabled = false}\n"
    )
    runs = []
    for name in ("standard", "high"):
        settings = [f"gravity.accuracy={name}", f"output.directory={tmp_path / name}"]
        launch(["-m", "onthefly.run", path, "--set", *settings], ranks=2)
        runs.append(onthefly.open(tmp_path / name))
    for redshift in runs[0].redshifts:
        ours, high = (run.power_spectrum(redshift) for run in runs)
        below = ours["k"] < np.pi / 2
        np.testing.assert_allclose(ours["power"][below], high["power"][: below.sum()], rtol=0.01)
    ours, high = (int(run.halos(0.5)["N"].sum()) for run in runs)
    assert ours == pytest.approx(high, rel=0.02)


def test_sigma8_of_all_matter_is_camb_s():
    def planned(**cosmology):
        tables = TINY | {"cosmology": {"neutrino_masses": [0.3], **cosmology}}
        return plan_run(read_parameters(tables)).physics.cosmology

    ours = planned(sigma8_total=0.75)
    theirs = camb.set_params(
        H0=100 * ours.h,
        ombh2=ours.omega_b * ours.h**2,
        omch2=(ours.omega_particles - ours.omega_b) * ours.h**2,
        mnu=0.3,
        ns=ours.n_s,
        WantTransfer=True,
        WantCls=False,
    )
    results = camb.get_transfer_functions(theirs)
    cold, total = (results.get_sigmaR(8, var1=v, var2=v)[0] for v in ("delta_nonu", "delta_tot"))
    assert ours.sigma8 == pytest.approx(0.75 * cold / total, rel=5e-4)
    assert ours.sigma8 > 0.76
    assert planned(sigma8_cold=0.75).sigma8 == 0.75
    with pytest.raises(InputError, match="give only one"):
        planned(sigma8=0.75, sigma8_total=0.75)
