import numpy as np
import pytest
from colossus.cosmology import cosmology as colossus

from nbody import Box, Cosmology
from nbody.backends.cpu import CpuBackend
from nbody.initial import boltzmann, potentials, spectrum
from nbody.initial.lpt import lpt_particles
from nbody.initial.potentials import RandomField
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from tests.support.boxes import lattice, periodic

COSMOLOGY = Cosmology()
SIZE = 200.0


@pytest.fixture(scope="module")
def linear():
    return spectrum.eisenstein_hu(COSMOLOGY)


def realise(field, side, redshift=49.0, cosmology=COSMOLOGY):
    """Displacements and peculiar velocities, each side × side × side × 3."""
    box = Box(SIZE, side**3, 1.0)
    particles = lpt_particles(
        Communicator(), CpuBackend(Threads()), box, cosmology, field, redshift
    )
    sites = np.column_stack([particles["id"] >> shift & 0xFFFF for shift in (0, 16, 32)])
    np.testing.assert_array_equal(sites, lattice(side, side))
    moved = periodic(particles["position"] * (SIZE / 2**32) - lattice(side, SIZE), SIZE)
    shape = (side, side, side, 3)
    return moved.reshape(shape), particles["momentum"].reshape(shape) * (1 + redshift)


def density_modes(moved):
    """δ(k) = -i k·ψ(k), and |k|."""
    side = len(moved)
    k = np.stack(
        np.meshgrid(*[np.fft.fftfreq(side, SIZE / side) * 2 * np.pi] * 3, indexing="ij"), -1
    )
    modes = -1j * (k * np.fft.fftn(moved, axes=(0, 1, 2))).sum(axis=-1) / side**3
    inside = (np.abs(k).max(axis=-1) < 0.999 * np.pi * side / SIZE) & k.any(axis=-1)
    return modes, np.linalg.norm(k, axis=-1), inside


def first_order(linear, side, **options):
    """The odd part of a realisation and its inverse, which cancels the second order."""
    plain = realise(RandomField(linear, **options), side)[0]
    inverted = realise(RandomField(linear, invert_phases=True, **options), side)[0]
    return density_modes((plain - inverted) / 2)


def test_fixed_amplitudes_are_exactly_the_spectrum(linear):
    modes, k, inside = first_order(linear, 16, seed=3, fixed_amplitude=True)
    expected = linear(k[inside]) * COSMOLOGY.growth(a=0.02).first ** 2
    np.testing.assert_allclose(np.abs(modes[inside]) ** 2 * SIZE**3, expected, rtol=1e-4)


def test_free_amplitudes_are_gaussian_and_seeds_are_independent(linear):
    modes, k, inside = first_order(linear, 32, seed=3)
    scale = np.sqrt(linear(k[inside]) / SIZE**3) * COSMOLOGY.growth(a=0.02).first
    unit, other = modes[inside] / scale, first_order(linear, 32, seed=4)[0][inside] / scale
    noise = 4 / np.sqrt(len(unit) / 2)
    assert np.mean(np.abs(unit) ** 2) == pytest.approx(1, abs=noise)
    assert np.mean(np.abs(unit) ** 4) == pytest.approx(2, abs=5 * noise)
    assert abs(np.mean(unit**2)) < 2 * noise
    assert abs(np.mean(unit * other.conj())) < noise


def test_large_scales_are_the_same_at_any_resolution(linear):
    low = np.ix_(*[[0, 1, 2, 3, -3, -2, -1]] * 3)
    coarse, fine = (first_order(linear, side, seed=9)[0][low] for side in (9, 24))
    np.testing.assert_allclose(coarse, fine, atol=1e-5 * np.abs(fine).max())


def test_two_crossed_waves_have_the_textbook_second_order(monkeypatch):
    def two_waves(seed, x, y, z, fixed):
        return (z == 0) * ((abs(x) == 1) * (y == 0) + (x == 0) * (abs(y) == 1)) * 0.5 + 0j

    monkeypatch.setattr(potentials, "unit_modes", two_waves)
    amplitude, k = 0.4, 2 * np.pi / SIZE
    flat = spectrum.LinearSpectrum(np.array([1e-3, 10]), np.full(2, amplitude**2 * SIZE**3))
    matter = Cosmology(omega_m=1.0, omega_smooth=0.0)
    moved, velocity = realise(RandomField(flat, 0), 12, 1.0, matter)
    x, y, _ = lattice(12, SIZE).T.reshape(3, 12, 12, 12)
    delta = 0.5 * amplitude
    first = -delta / k * np.sin(k * x)
    second = -3 / 14 * delta**2 / k * np.sin(k * x) * np.cos(k * y)
    np.testing.assert_allclose(moved[..., 0], first + second, atol=1e-5)
    np.testing.assert_allclose(velocity[..., 0], 100 * 2**0.5 * (first + 2 * second), atol=1e-3)
    np.testing.assert_allclose(moved[..., 2], 0, atol=1e-5)


def test_eisenstein_hu_is_normalised_as_colossus_does(linear):
    c = COSMOLOGY
    theirs = colossus.Cosmology(
        "c000", True, c.omega_m, None, c.omega_b, 100 * c.h, c.sigma8, c.n_s, persistence=""
    )
    k = np.geomspace(1e-3, 30, 40)
    np.testing.assert_allclose(linear(k), theirs.matterPowerSpectrum(k), rtol=5e-3)


@pytest.mark.long
def test_camb_is_close_to_the_fit(linear):
    k = np.geomspace(0.01, 5, 30)
    from_camb = boltzmann.solve(COSMOLOGY, 0.0, 5.0).spectrum
    assert from_camb.sigma8 == pytest.approx(COSMOLOGY.sigma8)
    np.testing.assert_allclose(from_camb(k), linear(k), rtol=0.06)
