"""The power spectrum and the mass function, against fits to other simulations."""

import functools

import numpy as np
from scipy.spatial import KDTree
from scipy.special import sici

from nbody.cosmology import CRITICAL_DENSITY
from nbody.initial.boltzmann import halo_model, solve
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array
from onthefly import Run
from onthefly.report.canvas import new_figure, plain_logarithms
from onthefly.report.theory import tinker_mass_function
from validation.comparison import Comparison, Estimate, Row

_EPOCHS = (2.0, 1.1, 0.5, 0.1)
_BANDS = (0.3, 1.0, 3.0, 10.0)  # h/Mpc
_CONCENTRATION = 5.0  # for the errors alone


def power_spectrum(run: Run) -> Comparison:
    """Over HMcode's, with the scatter between boxes of this size."""
    figure, axes = new_figure()
    linear = solve(run.cosmology, 0.0, 50.0).spectrum
    rows = []
    for number, redshift in enumerate(_EPOCHS):
        table = run.power_spectrum(redshift)
        k = table["k"]
        model = halo_model(run.cosmology, redshift, k[-1])(k)
        gaussian = 2 / table["modes"] * (not run.parameters["initial"]["fixed_amplitude"])
        error = np.sqrt(gaussian + _one_halo_variance(run, linear, redshift, k) / model**2)
        ratio = table["power"] / model
        axes.plot(k, ratio, color=f"C{number}", label=f"z = {redshift:g}")
        axes.fill_between(k, 1 - error, 1 + error, color=f"C{number}", alpha=0.12, linewidth=0)
        for band in (band for band in _BANDS if k[0] < band < k[-1]):
            near = np.abs(np.log(k / band)) < 0.3
            ours = Estimate(
                *(np.average(v[near], weights=table["modes"][near]) for v in (ratio, error))
            )
            rows.append(Row(f"z = {redshift:g}, k = {band:g} h/Mpc", ours, 1.0))
    axes.set(xscale="log", xlabel="k [h/Mpc]", ylabel="P(k) over HMcode-2020", ylim=(0.4, 1.6))
    plain_logarithms(axes.xaxis)
    axes.legend(ncols=2)
    method = (
        "Over HMcode-2020 (Mead et al. 2021) through CAMB, which is itself good to 2.5%. Errors "
        "are the scatter that the number of massive halos gives a box of this size, and are shared "
        "by the bins. That scatter is skewed: most small boxes fall below the mean. No shot noise "
        "is taken off."
    )
    return Comparison("Matter power", method, rows, figure)


def _one_halo_variance(run: Run, linear: LinearSpectrum, redshift: float, k: Array) -> Array:
    """The halo model's one-halo trispectrum over the box's volume."""
    masses = np.geomspace(1e10, 3e15, 80)
    density = CRITICAL_DENSITY * run.cosmology.omega_particles
    abundance = tinker_mass_function(masses, run.cosmology, linear, redshift)
    c = _CONCENTRATION
    x = k[:, None] * np.cbrt(3 * masses / (800 * np.pi * density)) / c
    (inner_sine, inner_cosine) = sici(x)
    (outer_sine, outer_cosine) = sici((1 + c) * x)
    profile = np.sin(x) * (outer_sine - inner_sine) + np.cos(x) * (outer_cosine - inner_cosine)
    profile = (profile - np.sin(c * x) / ((1 + c) * x)) / (np.log1p(c) - c / (1 + c))
    integral: Array = np.trapezoid(abundance * (masses * profile / density) ** 4, np.log10(masses))
    return integral / run.box.size**3


def mass_function(run: Run) -> Comparison:
    """Of M200m, over Tinker's for the waves that the box holds."""
    figure, axes = new_figure()
    edges = 10 ** np.arange(11.5, 15.1, 0.5)
    rows = []
    middles = np.sqrt(edges[1:] * edges[:-1])
    for number, redshift in enumerate(_EPOCHS):
        counts, expected = halo_counts(run, redshift, edges)
        kept = expected > 3
        ratio = counts[kept] / expected[kept]
        error = expected[kept] ** -0.5
        style = {"fmt": "o-", "color": f"C{number}", "label": f"z = {redshift:g}"}
        axes.errorbar(middles[kept] * 1.04**number, ratio, error, **style)
        rows += [
            Row(f"z = {redshift:g}, log M = {np.log10(mass):.2f}", Estimate(*estimate), 1.0)
            for mass, *estimate in zip(middles[kept], ratio, error, strict=True)
        ]
    axes.axhspan(0.95, 1.05, color="0.9")
    axes.set(xscale="log", xlabel="M200m [Msun/h]", ylabel="Halos over Tinker et al.")
    axes.tick_params(axis="x", which="minor", labelbottom=False)  # they overlap in a small box
    axes.legend(loc="upper left", ncols=2, handles=axes.containers)
    method = (
        "Over Tinker et al. (2008), which is good to 5% (grey), with σ(M) from only the waves "
        "above 0.62 of the box's fundamental. Errors are Poisson. Going down in N, a halo is left "
        "out if its centre is within R200m of one that has been kept."
    )
    return Comparison("Mass function", method, rows, figure)


def halo_counts(run: Run, redshift: float, edges: Array) -> tuple[Array, Array]:
    """In bins of M200m: ours, and those that Tinker et al. expect of the box's waves."""
    fine = np.geomspace(edges[:-1], edges[1:], 21)[1::2].T
    fit = tinker_mass_function(fine.ravel(), run.cosmology, _waves_held(run), redshift)
    expected = fit.reshape(fine.shape).mean(axis=1) * np.diff(np.log10(edges)) * run.box.size**3
    return np.histogram(_isolated_masses(run, redshift), edges)[0], expected


@functools.cache
def _waves_held(run: Run) -> LinearSpectrum:
    linear = solve(run.cosmology, 0.0, 150.0).spectrum
    # The cube of wave vectors about 0, which the box lacks, as a sphere of its volume.
    is_held = linear.wavenumbers > 2 * np.pi / run.box.size * (3 / (4 * np.pi)) ** (1 / 3)
    return LinearSpectrum(linear.wavenumbers, linear.power * np.where(is_held, 1, 1e-12))


def _isolated_masses(run: Run, redshift: float) -> Array:
    """M200m of the halos outside the spheres of all that have more members."""
    halos = run.halos(redshift)
    size = run.box.size
    order = np.argsort(halos["N"], kind="stable")[::-1]
    centres = halos["x_L2com"][order].astype(np.float64) % size
    radii = halos["R200m"][order]
    is_kept = np.ones(len(order), bool)
    for row, inside in enumerate(KDTree(centres, boxsize=size).query_ball_point(centres, radii)):
        if is_kept[row]:
            is_kept[[other for other in inside if other > row]] = False
    kept: Array = halos["M200m"][order[is_kept]]
    return kept
