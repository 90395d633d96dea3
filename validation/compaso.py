"""Hadzhiyska et al. (2022): how lasting, how concentrated and how bound the halos are."""

import h5py
import numpy as np

import onthefly
from onthefly import Run, diagnostics, statistics
from onthefly.output import epoch_name
from onthefly.report.canvas import new_figure, plain_logarithms
from validation.comparison import (
    Comparison,
    Estimate,
    Row,
    binomial,
    in_mass_bin,
    mean_of,
    share_of,
)

_EPOCH = 0.5
_COARSE = (0.875, 1.625)
# Their Table 2, by log M and half width: agreement at those two epochs, and potential splits.
_TABLE_2 = {
    (11.5, 0.1): (0.948, 0.731, 0.105),
    (12.5, 0.1): (0.967, 0.914, 0.0786),
    (13.5, 0.1): (0.969, 0.899, 0.0511),
    (14.5, 0.3): (0.963, 0.853, 0.0042),
    (0.0, np.inf): (0.897, 0.642, 0.128),
}
_CONCENTRATIONS = {13.25: 7.7, 13.75: 7.6, 14.25: 5.2}


def persistence(run: Run) -> Comparison:
    """Their Table 2."""
    fine = onthefly.relink(run, [z for z in run.redshifts if z >= _EPOCH])
    coarse, rows = onthefly.relink(run, [*_COARSE, _EPOCH]), []
    final, links = diagnostics.final_halos(coarse), run.associations(_EPOCH)
    final = final[links["IsAssociated"][coarse["HaloIndex"][final]] > 0]
    for (mass, width), (*agreements, splits) in _TABLE_2.items():
        chosen = final[in_mass_bin(coarse["NPart"][final] * run.box.particle_mass, mass, width)]
        name = f"log M = {mass}" if mass else "all"
        for redshift, published in zip(_COARSE, agreements, strict=True):
            ours = binomial(
                diagnostics.cadence_agreement(fine, coarse, redshift, chosen), len(chosen)
            )
            rows.append(Row(f"{name}: same main progenitor at z = {redshift}", ours, published))
        flags = links["IsPotentialSplit"][coarse["HaloIndex"][chosen]]
        rows.append(Row(f"{name}: potential splits", share_of(flags), splits))
    method = (
        "Hadzhiyska et al. (2022), Table 2: the traced halos of z = 0.5, followed through every "
        "epoch and through two long jumps. Halos with no progenitor in either tree are left out. "
        "Abacus's public tree code flags 1% of box_a's halos as potential splits, and we flag the "
        "same ones; so the paper's share is not what that code gives at these epochs."
    )
    return Comparison("Fine and coarse trees", method, rows)


def concentrations(run: Run) -> Comparison:
    """Their Figure 8."""
    figure, axes = new_figure()
    halos, rows, edges = run.halos(_EPOCH), [], np.geomspace(0.01, 1, 21)
    with h5py.File(run.directory / f"snapshots/{epoch_name(_EPOCH)}.hdf5") as file:
        particles = file["PartType1/Coordinates"][...]
    for number, (mass, published) in enumerate(_CONCENTRATIONS.items()):
        chosen = in_mass_bin(halos["N"] * run.box.particle_mass, mass, 0.25)
        if not chosen.any():
            continue
        centres, radii = halos["x_L2com"][chosen], halos["SO_radius"][chosen]
        profile = statistics.density_profile(centres, particles, run.box.size, edges, radii=radii)
        fit, squares = statistics.fit_nfw(profile), profile.middles**2 * run.box.spacing**3
        label = f"log M = {mass} ({chosen.sum()} halos)"
        axes.plot(profile.middles, squares * profile.values, "o", color=f"C{number}", label=label)
        axes.plot(profile.middles, squares * fit.values, color=f"C{number}")
        each = halos["concentration"][chosen]
        error = 0.3 * fit.concentration / np.sqrt(len(each))  # halos scatter by about 30%
        rows.append(Row(f"log M = {mass}: stacked", Estimate(fit.concentration, error), published))
        # Dutton and Macciò (2014), equations 7, 10 and 11.
        level = 0.520 + 0.385 * np.exp(-0.617 * _EPOCH**1.21)
        theirs = 10 ** (level + (0.026 * _EPOCH - 0.101) * np.log10(halos["M200c"][chosen] / 1e12))
        rows.append(Row(f"log M = {mass}: mean c200c", mean_of(each), float(theirs.mean())))
    axes.set(xscale="log", yscale="log", xlabel="r / SO_radius", ylabel="x² ρ / mean")
    plain_logarithms(axes.xaxis, axes.yaxis)
    axes.legend(handles=axes.lines[::2])
    method = (
        "NFW fits to stacks of all particles at z = 0.5, in bins of ±0.25 dex, against Figure 8 of "
        "Hadzhiyska et al., who do not say which outer radius they take. The catalogue's own c200c "
        "is set against Dutton and Macciò (2014)."
    )
    return Comparison("Concentrations", method, rows, figure)


def unbound(run: Run) -> Comparison:
    """Their Figure 5, by the two ends that their text gives."""
    halos, rows = run.halos(_EPOCH), []
    masses = halos["N"] * run.box.particle_mass
    is_kept = run.cleaning(_EPOCH)["is_merged_to"] < 0
    ends = {
        "log M = 11.2": (masses < 2.5e11, 0.065, 0.035),
        "log M > 13.5": (masses > 10**13.5, 0.04, 0.0),
    }
    for name, (chosen, plain, deeper) in ends.items():
        rows += [
            Row(f"{name}: unbound", mean_of(halos["unbound_fraction"][chosen]), plain),
            Row(f"{name}: with NFW", mean_of(halos["unbound_fraction_nfw"][chosen]), deeper),
            Row(
                f"{name}: with NFW, cleaned",
                mean_of(halos["unbound_fraction_nfw"][chosen & is_kept]),
            ),
        ]
    rows.append(Row("Halos that cleaning removes", share_of(~is_kept), 0.016))
    method = (
        "Mean shares of the members at z = 0.5, without and with the potential of an outer NFW "
        "profile. Hadzhiyska et al. quote them for their smaller and their larger halos, and find "
        "that cleaning lowers them by 0.01 to 0.02."
    )
    return Comparison("Unbound particles", method, rows)
