"""The initial field, out and in; presets; and the control variate against its own ensemble."""

import csv

import numpy as np
import pytest
from astropy.cosmology import Planck18

import onthefly
from nbody import Cosmology, InputError
from nbody.initial.spectrum import eisenstein_hu
from onthefly import statistics
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from onthefly.statistics import zeldovich
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet, write_toml

OFF = {name: {"enabled": False} for name in ("halos", "trees", "subsamples")}


def tables(folder, side=16, **initial):
    more = {"initial": {"power_spectrum": "eisenstein_hu", "redshift": 20.0} | initial}
    more |= {"box": {"size": 200.0, "particles_per_side": side}}
    return quiet(folder, OFF | more, redshifts=[20.0, 10.0], snapshots=[20.0, 10.0])


def displacements(run, redshift):
    particles, size = run.table("snapshots", redshift, "PartType1"), run.box.size
    order = np.lexsort(run.lagrangian_positions(particles["ParticleIDs"]).T[::-1])
    moved = particles["Coordinates"] - run.lagrangian_positions(particles["ParticleIDs"])
    return (moved[order] + size / 2) % size - size / 2


@pytest.mark.parametrize("side", [16, 15])
def test_the_linear_field_is_what_the_particles_start_from(tmp_path, side):
    keys = {"order": 1, "lattice_correction": False, "invert_phases": True, "f_nl": 50.0}
    run = onthefly.simulate(tables(tmp_path, side, **keys))
    moved = np.fft.fftn(displacements(run, 20.0).reshape(side, side, side, 3), axes=(0, 1, 2))
    k = np.stack(
        np.meshgrid(*[2 * np.pi * np.fft.fftfreq(side, 200 / side)] * 3, indexing="ij"), -1
    )
    field = run.linear_field(20.0)
    np.testing.assert_allclose(field, np.fft.ifftn(-1j * (k * moved).sum(-1)).real, atol=1e-5)
    assert run.white_noise().var() == pytest.approx(1, abs=0.08)
    assert np.corrcoef(run.white_noise().ravel(), field.ravel())[0, 1] > 0.85


@pytest.mark.long
def test_noise_that_is_written_out_and_read_back_repeats_the_run(tmp_path):
    first = onthefly.simulate(tables(tmp_path / "first", seed=7))
    np.save(noise := tmp_path / "noise.npy", np.asfortranarray(first.white_noise(), float))
    again = onthefly.simulate(tables(tmp_path / "again", white_noise=noise))
    np.testing.assert_allclose(displacements(again, 10.0), displacements(first, 10.0), atol=2e-5)
    np.testing.assert_allclose(again.white_noise(), first.white_noise(), atol=1e-5)
    np.testing.assert_allclose(again.linear_field(), first.linear_field(), atol=1e-5)
    path = write_toml(tmp_path / "p.toml", tables(tmp_path / "three", white_noise="noise.npy"))
    launch(["-m", "onthefly.run", path], ranks=3)
    assert_same_bits(all_arrays(tmp_path / "three"), all_arrays(again.directory))
    np.save(noise, -first.white_noise())
    with pytest.raises(InputError, match="not the noise that the run started from"):
        again.linear_field()
    noise.unlink()
    onthefly.simulate(path, resume=True, settings=["output.redshifts=[20, 10, 9]"])


def test_what_is_not_white_noise_is_refused(tmp_path):
    noise = np.random.default_rng(1).normal(size=(16, 16, 16))
    for values, cause in [
        (noise[:8], r"shape \(8, 16, 16\)"),
        (2 * noise, "a variance of [34]"),
        (noise + 1, "a mean of"),
        (np.where(noise > 3, np.nan, noise), "a mean of nan"),
        (noise + 0j, "real numbers"),
    ]:
        np.save(tmp_path / "noise.npy", values)
        with pytest.raises(InputError, match=cause):
            plan_run(read_parameters(tables(tmp_path, white_noise=tmp_path / "noise.npy")))


def cosmology(**keys):
    given = {"box": {"size": 100, "particles_per_side": 8}, "cosmology": keys}
    given["initial"] = {"power_spectrum": "eisenstein_hu"}
    return plan_run(read_parameters(given)).physics.cosmology


def test_presets_are_the_published_cosmologies(reference):
    with (reference / "spectra/cosmologies.csv").open() as file:
        rows = list(csv.reader(file))[1:6]
    for number, row in enumerate(rows):
        baryons, cold, h, _, n_s, _, _, _, light, w0, wa, _, sigma8 = map(float, row[2:])
        ours = cosmology(preset=f"abacus_c00{number}")
        found = ours.omega_b * h**2, ours.omega_m * h**2, ours.h, ours.n_s, ours.w0, ours.wa
        assert found == pytest.approx((baryons, baryons + cold + light, h, n_s, w0, wa), rel=2e-5)
        assert ours.sigma8 == sigma8
    planck = cosmology(preset="planck18")
    assert (planck.h, planck.omega_b) == pytest.approx((Planck18.h, Planck18.Ob0))
    assert planck.omega_particles == pytest.approx(Planck18.Om0, abs=1e-4)
    total = cosmology(preset="planck18", sigma8_total=Planck18.meta["sigma8"])
    assert planck.sigma8 == pytest.approx(total.sigma8, abs=1e-4)


def test_other_keys_override_a_preset():
    own = cosmology(preset="quijote", omega_cdm_h2=0.1, n_s=1.0)
    assert (own.omega_m, own.n_s, own.sigma8) == pytest.approx((0.049 + 0.1 / 0.6711**2, 1, 0.834))
    with pytest.raises(InputError, match="planck18"):
        cosmology(preset="planck")


@pytest.mark.parametrize("rate", [0.0, 0.8])
def test_the_mean_zeldovich_power_is_the_sum_over_the_lattice(rate):
    side, size, spectrum = 24, 400.0, eisenstein_hu(Cosmology())
    control = statistics.Zeldovich(
        size, rate, side, spectrum, lambda n: np.zeros((n, n, n // 2 + 1))
    )
    mean = zeldovich.particles_and_mean(control, 11, 2)[1]
    n = np.stack(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 3, indexing="ij"), -1)
    lengths = np.maximum(np.linalg.norm(n, axis=-1), 0.5) * 2 * np.pi / size
    weights = spectrum(lengths) / lengths**4 / size**3 * (abs(n) < side / 2).all(axis=-1)
    for wave in ([1, 0, 0], [0, 0, 2], [-3, 5, 2], [7, -2, 6], [0, 1, 11]):
        stretched = np.array(wave) * [1, 1, 1 + rate] * (2 * np.pi / size) ** 2
        exponent = np.fft.fftn(weights * (n @ stretched) ** 2).real
        exact = np.fft.fftn(np.exp(exponent - exponent[0, 0, 0]))[*wave].real * (size / side) ** 3
        assert mean[wave[0] + 11, wave[1] + 11, wave[2]] == pytest.approx(exact, rel=1e-3)
