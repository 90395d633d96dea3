"""A convergence map's spectrum over Limber's integral of the run's own P(k)."""

import healpy
import numpy as np
from scipy.interpolate import interp1d


def over_limber(run, source, edges):
    kappa, cosmology = run.lensing(source)["kappa"], run.cosmology
    seen, nside = np.isfinite(kappa), healpy.npix2nside(len(kappa))
    orders = np.arange(edges[0], edges[-1])
    found = healpy.anafast(np.where(seen, kappa - kappa[seen].mean(), 0))[orders] / seen.mean()

    redshifts = np.linspace(0, source, 400)[1:]
    distances = cosmology.comoving_distance(z=redshifts)
    tables = [run.power_spectrum(z) for z in run.redshifts]
    logs = interp1d(run.redshifts, np.log([table["power"] for table in tables]), axis=0)(redshifts)
    knots, noise = np.log(tables[0]["k"]), run.box.spacing**3
    # The table is continued as a power law, down to the particles' own noise.
    slopes = (logs[:, -1] - logs[:, -10]) / (knots[-1] - knots[-10])
    knots, logs = np.append(knots, knots[-1] + 9), np.column_stack([logs, logs[:, -1] + 9 * slopes])
    power = [
        np.maximum(np.exp(np.interp(np.log((orders + 0.5) / chi), knots, row, -99)), noise)
        for chi, row in zip(distances, logs, strict=True)
    ]
    kernel = 1.5 * cosmology.omega_particles / 2997.92458**2 * (1 + redshifts)
    kernel *= 1 - distances / distances[-1]
    window = np.exp(-(orders**2) * healpy.nside2pixarea(nside) / 12)  # of a square pixel
    expected = np.trapezoid(kernel[:, None] ** 2 * power, distances, axis=0) * window
    starts = np.array(edges[:-1]) - edges[0]
    return np.add.reduceat(found, starts) / np.add.reduceat(expected, starts)
