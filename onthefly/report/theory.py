"""Published models to hold a run against."""

import contextlib
from pathlib import Path

import numpy as np

from nbody.cosmology import CRITICAL_DENSITY, Cosmology
from nbody.errors import InputError
from nbody.initial import boltzmann
from nbody.initial import spectrum as spectra
from nbody.kernels.arrays import Array
from onthefly.io.power_table import read_power_table
from onthefly.io.spectrum import read_spectrum
from onthefly.reading.run import Run


def linear_spectrum(run: Run) -> spectra.LinearSpectrum:
    """That of z = 0: the run's own if it can be had, or else Eisenstein and Hu's fit."""
    fit = spectra.eisenstein_hu(run.cosmology.with_guesses())
    own = _own_spectrum(run)
    return fit if own is None else own.extended_by(fit)


def _own_spectrum(run: Run) -> spectra.LinearSpectrum | None:
    if (stored := read_spectrum(run.directory)) is not None:
        return stored.spectrum
    initial = run.parameters["initial"]
    with contextlib.suppress(InputError, KeyError):
        if initial["power_spectrum"] == "camb" and "redshift" in initial:  # or else it had no seed
            return boltzmann.solve(run.cosmology, initial.get("pivot_redshift", 0.0), 0.0).spectrum
    with contextlib.suppress(InputError, KeyError):
        growth = run.cosmology.growth(z=initial["power_spectrum_redshift"]).first
        if Path(initial["power_spectrum"]).is_absolute():
            path = Path(initial["power_spectrum"])
            form = initial.get("power_spectrum_format")
            table = read_power_table(path, form).rows
            table = spectra.LinearSpectrum(table.wavenumbers, table.power / growth**2)
            table = (
                table.with_sigma8(run.cosmology.sigma8) if initial["rescale_to_sigma8"] else table
            )
            return table
    return None


def caveat(run: Run) -> str:
    """For the label of a curve that rests on the fit, or on values which the run does not state."""
    is_guessed = "sigma8" in run.cosmology.unstated
    fit = " (Eisenstein-Hu)" * (_own_spectrum(run) is None)
    return fit + f", if σ8 = {Cosmology.sigma8:.2f}" * is_guessed


def tinker_mass_function(
    masses: Array,
    cosmology: Cosmology,
    spectrum: spectra.LinearSpectrum,
    redshift: float,
    overdensity: float = 200,
) -> Array:
    """dn/dlog10 M in (h/Mpc)³ by Tinker et al. (2008), for spheres of 200 to 800 times the mean."""
    # Their Table 2: A, a, b and c at these overdensities.
    knots = np.log([200, 300, 400, 600, 800])
    table = [
        [0.186, 0.200, 0.212, 0.218, 0.248],
        [1.47, 1.52, 1.56, 1.61, 1.87],
        [2.57, 2.25, 2.05, 1.87, 1.59],
        [1.19, 1.27, 1.34, 1.45, 1.58],
    ]
    amplitude, a, b, c = (np.interp(np.log(overdensity), knots, row) for row in table)
    time = 1 + min(redshift, 2.5)  # they found no further evolution
    slope = 10 ** -((0.75 / np.log10(overdensity / 75)) ** 1.2)
    amplitude, a, b = amplitude * time**-0.14, a * time**-0.06, b * time**-slope
    density = CRITICAL_DENSITY * cosmology.omega_particles

    def spreads(logarithms: Array) -> Array:
        radii = np.cbrt(3 * np.exp(logarithms) / (4 * np.pi * density))
        return np.log([spectrum.rms_contrast(radius) for radius in radii])

    domain = np.log([masses.min() / 3, 3 * masses.max()])
    curve = np.polynomial.Chebyshev.interpolate(spreads, 7, domain)
    sigma = np.exp(curve(np.log(masses))) * cosmology.growth(z=redshift).first
    share = amplitude * ((sigma / b) ** -a + 1) * np.exp(-c / sigma**2)
    abundance: Array = -share * density / masses * curve.deriv()(np.log(masses)) * np.log(10)
    return abundance
