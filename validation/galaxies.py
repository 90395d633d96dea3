"""Abundance-matched galaxies beside the observations that Ivkovic and Teyssier (2022) use."""

import numpy as np

from nbody.kernels.arrays import take_rows
from onthefly import Run, statistics
from onthefly.galaxies import baldry_mass_function
from onthefly.report.canvas import new_figure, plain_logarithms
from validation.comparison import Comparison, Estimate, Row
from validation.mocks import MODELS, galaxies_of

# The length in Mpc/h and the slope of ξ, weighted by stellar mass and not.
_POWER_LAWS = {"Li and White": (6.1, 1.84), "Zehavi et al.": (5.77, 1.80)}
_BANDS = np.array([0.1, 0.3, 1.0, 3.0, 10.0])
_SATELLITES = {"under 1e10 Msun": (1e9, 1e10, 1.8), "over 1e10 Msun": (1e10, np.inf, 2.3)}


def stellar_masses(run: Run) -> Comparison:
    """Over the function of Baldry et al. (2012)."""
    figure, axes = new_figure()
    edges = np.arange(9, 11.6, 0.5)
    volume = (run.box.size / run.cosmology.h) ** 3
    rows = []
    fine = np.linspace(edges[:-1], edges[1:], 101)[1::2]
    expected = baldry_mass_function(fine).mean(axis=0) * 0.5 * volume
    middles = fine.mean(axis=0)
    for number, model in enumerate(MODELS):
        counts = np.histogram(np.log10(galaxies_of(run, model)["stellar_mass"]), edges)[0]
        ratios = counts / expected
        errors = expected**-0.5
        axes.errorbar(middles + 0.02 * number, ratios, errors, fmt="o-", label=model)
        rows += [
            Row(f"{model}: log M* = {mass:.2f}", Estimate(*estimate), 1.0)
            for mass, *estimate in zip(middles, ratios, errors, strict=True)
        ]
    axes.set(xlabel="log M* [Msun]", ylabel="Galaxies over Baldry et al.")
    axes.legend(fontsize="small")
    method = (
        "At the last epoch, with Poisson errors. The matched model is made to return this "
        "function. The others take the relation of Behroozi et al. (2013)."
    )
    return Comparison("Stellar mass function", method, rows, figure)


def clustering(run: Run) -> Comparison:
    """Their Figure 12."""
    figure, axes = new_figure()
    edges = _BANDS[run.box.size / 2 > _BANDS]
    rows = []
    for model in MODELS:
        galaxies = galaxies_of(run, model)
        for (name, (length, slope)), weights in zip(
            _POWER_LAWS.items(), (galaxies["stellar_mass"].astype(float), None), strict=True
        ):
            ours = statistics.correlation(
                galaxies["position"], run.box.size, edges, weights=weights
            )
            theirs = (
                3 / (3 - slope) * length**slope * np.diff(edges ** (3 - slope)) / np.diff(edges**3)
            )
            rows += [
                Row(f"{model}: over {name}, {low:g} to {high:g} Mpc/h", Estimate(ratio), 1.0)
                for low, high, ratio in zip(edges, edges[1:], ours / theirs, strict=False)
            ]
            if weights is not None:
                axes.plot(np.sqrt(edges[1:] * edges[:-1]), ours / theirs, "o-", label=model)
    axes.set(xscale="log", xlabel="r [Mpc/h]", ylabel="ξ of the stellar mass over Li and White")
    plain_logarithms(axes.xaxis)
    axes.legend(fontsize="small")
    method = (
        "Galaxies above 1e9 Msun at the last epoch, over two power laws of the SDSS: ξ of the "
        "stellar mass, (r / 6.1)^-1.84, and of galaxies, (r / 5.77)^-1.80. The first is from "
        "the paper's abstract. The second is as commonly quoted, unchecked against its paper, and "
        "of brighter galaxies than these. The box lacks all waves longer than itself."
    )
    return Comparison("Galaxy clustering", method, rows, figure)


def cluster_satellites(run: Run) -> Comparison:
    """Their Figure 13."""
    halos = run.halos(run.redshifts[-1])
    rows = []
    largest = np.argsort(halos["M200c"] * (halos["parent"] < 0))[-10:]
    centres = halos["x_L2com"][largest]
    radii = halos["R200c"][largest]
    for model in MODELS:
        galaxies = take_rows(galaxies_of(run, model), ~galaxies_of(run, model)["is_central"])
        for name, (low, high, published) in _SATELLITES.items():
            chosen = (galaxies["stellar_mass"] >= low) & (galaxies["stellar_mass"] < high)
            profile = statistics.projected_profile(
                centres,
                galaxies["position"][chosen],
                run.box.size,
                np.geomspace(0.02, 1, 13),
                min(2 * radii.max(), run.box.size / 4),
                radii=radii,
            )
            fit = Estimate(statistics.fit_nfw(profile).concentration)
            rows.append(Row(f"{model}: concentration, {name}", fit, published))
            rows.append(Row(f"{model}: satellites, {name}", Estimate(profile.weights.sum())))
    rows.append(
        Row(
            "The median M200c, in 1e14 Msun",
            Estimate(np.median(halos["M200c"][largest]) / run.cosmology.h / 1e14),
            8.6,
        )
    )
    method = (
        "NFW fits to the satellites of the ten heaviest halos, projected along three axes, from "
        "0.02 to 1 R200c. The published values are those of van der Burg et al. (2015), as the "
        "ACACIA paper gives them; its own are 2.7 and 2.4."
    )
    return Comparison("Satellites in clusters", method, rows)
