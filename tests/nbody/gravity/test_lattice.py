"""The force's correction for the lattice, against linear theory and against finer runs."""

import numpy as np
import pytest

import onthefly
from tests.support.runs import quiet

OFF = {name: {"enabled": False} for name in ("halos", "subsamples")}


def powers(folder, size, side, redshifts, sigma8=0.81, **initial):
    """By epoch, over the linear growth."""
    tables = {
        "box": {"size": size, "particles_per_side": side},
        "cosmology": {"sigma8": sigma8},
        "initial": {"power_spectrum": "eisenstein_hu", "fixed_amplitude": True, **initial},
    }
    run = onthefly.simulate(quiet(folder, tables | OFF, redshifts=redshifts))
    growths = [run.cosmology.growth(z=z).first for z in redshifts]
    spectra = [run.power_spectrum(z)["power"] for z in redshifts]
    return np.array(spectra) / np.square(growths)[:, None]


@pytest.mark.parametrize("side", [12, 24])
def test_linear_waves_grow_as_a_fluid_s_at_every_epoch(tmp_path, side):
    epochs, given = [49.0, 20.0, 5.0, 1.0, 0.0], {"sigma8": 0.02, "redshift": 49.0}
    found = powers(tmp_path / "on", 1000.0, side, epochs, **given)[:, : side // 3]
    np.testing.assert_allclose(found / found[0], 1, atol=0.004)
    plain = powers(tmp_path / "off", 1000.0, side, epochs, lattice_correction=False, **given)
    assert plain[-1, side // 4 - 1] < 0.85 * plain[0, side // 4 - 1]


@pytest.mark.long
@pytest.mark.parametrize(("spacing", "epochs"), [(8.0, [8, 3, 1, 0]), (0.5, [15, 9, 6, 4])])
def test_power_is_that_of_eight_times_the_particles(tmp_path, spacing, epochs):
    """It stops before the small box's few halos decide its power."""
    ratios = []
    for seed in (1, 2):
        coarse, fine = (
            powers(tmp_path / f"{seed} {side}", 24 * spacing, side, epochs, seed=seed)[:, :6]
            for side in (24, 48)
        )
        ratios.append(coarse / fine)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.015)


def test_an_epoch_s_power_does_not_depend_on_the_others(tmp_path):
    alone = powers(tmp_path / "alone", 200.0, 16, [0.0])
    among = powers(tmp_path / "among", 200.0, 16, [9.0, 1.0, 0.0])
    np.testing.assert_allclose(among[-1], alone[0], rtol=0.01)
