import numpy as np
import pytest
from astropy.cosmology import Flatw0waCDM
from scipy.special import hyp2f1

from nbody import Cosmology


@pytest.mark.parametrize(("w0", "wa"), [(-1.0, 0.0), (-0.8, -0.6), (-1.2, 0.4)])
def test_background_agrees_with_astropy(w0, wa):
    ours = Cosmology(omega_m=0.29, h=0.7, w0=w0, wa=wa)
    theirs = Flatw0waCDM(H0=70.0, Om0=0.29, w0=w0, wa=wa)
    z = np.array([-0.3, 0.01, 0.5, 3.0, 99.0])
    a = 1 / (1 + z)
    np.testing.assert_allclose(ours.expansion_rate(a=a), theirs.efunc(z), rtol=1e-12)
    distances = theirs.comoving_distance(z).to_value("Mpc") * 0.7
    np.testing.assert_allclose(ours.comoving_distance(a=a), distances, rtol=1e-7)
    np.testing.assert_allclose(ours.age(a=a), theirs.age(z).to_value("Gyr"), rtol=1e-5)


def test_kick_and_drift_factors_in_a_matter_universe():
    cosmology = Cosmology(omega_m=1.0)
    assert cosmology.kick_factor(0.25, 1.0) == pytest.approx(0.02 * (1 - 0.5), rel=1e-13)
    assert cosmology.drift_factor(0.25, 1.0) == pytest.approx(0.02 * (2 - 1), rel=1e-13)


@pytest.mark.parametrize("a", [0.02, 0.5, 1.3])
def test_growth_with_a_cosmological_constant_is_the_hypergeometric_solution(a):
    def exact(a):
        return a * hyp2f1(1 / 3, 1, 11 / 6, -(0.7 / 0.3) * a**3)

    cosmology = Cosmology(omega_m=0.3, omega_smooth=0.0)
    growth = cosmology.growth(a=a)
    assert growth.first == pytest.approx(exact(a) / exact(1.0), rel=1e-8)
    slope = np.log(exact(a * 1.0001) / exact(a / 1.0001)) / (2 * np.log(1.0001))
    assert growth.first_rate == pytest.approx(slope, rel=1e-6)
    fit = -3 / 7 * cosmology.matter_fraction(a=a) ** (-1 / 143)  # Bouchet et al. 1995
    assert growth.second / growth.first**2 == pytest.approx(fit, rel=2e-3)


def test_smooth_matter_slows_growth():
    power = (np.sqrt(25 - 24 * 0.2) - 1) / 4
    growth = Cosmology(omega_m=1.0, omega_smooth=0.2).growth(a=0.1)
    assert growth.first == pytest.approx(0.1**power, rel=1e-8)
    assert growth.second_rate == pytest.approx(2 * power, rel=1e-8)


def test_particle_mass_is_abacus_s():
    assert Cosmology().particle_mass(0.5) == pytest.approx(1.088239739e10, rel=1e-9)


def test_times_go_by_name():
    cosmology = Cosmology()
    assert cosmology.comoving_distance(z=1) == cosmology.comoving_distance(a=0.5)
    with pytest.warns(UserWarning, match="write z= or a="):
        assert cosmology.age(0.5) == cosmology.age(z=1)
    with pytest.raises(TypeError, match="either the redshift"):
        cosmology.growth(z=1, a=0.5)
