"""Hadzhiyska et al. (2022): how lasting, how concentrated and how bound the halos are."""

import h5py
import numpy as np

import onthefly
from onthefly import Run, diagnostics, statistics
from onthefly.report.canvas import new_figure, plain_logarithms
from onthefly.statistics.profiles import Profile, nfw_mass
from validation import members
from validation.comparison import (
    Comparison,
    Estimate,
    Row,
    binomial,
    counted,
    in_mass_bin,
    mean_of,
    share_of,
)

_EPOCH = 0.5
_COARSE = (0.875, 1.625)
# Their Table 2, by log M and half width: halos in 1 (Gpc/h)³, agreement at those two epochs, and
# potential splits.
_TABLE_2 = {
    (11.5, 0.1): (5096084, 0.948, 0.731, 0.105),
    (12.5, 0.1): (610240, 0.967, 0.914, 0.0786),
    (13.5, 0.1): (46585, 0.969, 0.899, 0.0511),
    (14.5, 0.3): (2823, 0.963, 0.853, 0.0042),
}
_ALL_HALOS = (24721876, 0.897, 0.642, 0.128)
_CONCENTRATIONS = {13.25: 7.7, 13.75: 7.6, 14.25: 5.2}


def persistence(run: Run) -> Comparison:
    """Their Table 2."""
    fine = onthefly.relink(run, [z for z in run.redshifts if z >= _EPOCH])
    coarse = onthefly.relink(run, [*_COARSE, _EPOCH])
    rows = []
    final = diagnostics.final_halos(coarse)
    volume = (run.box.size / 1000) ** 3
    sizes = coarse["NPart"][final]
    is_split = run.associations(_EPOCH)["IsPotentialSplit"]
    samples = {}
    for (mass, width), (count, *shares) in _TABLE_2.items():
        chosen = final[in_mass_bin(sizes * run.box.particle_mass, mass, width)]
        rows.append(Row(f"log M = {mass}: halos", counted(len(chosen), 1), count * volume))
        samples[f"log M = {mass}"] = chosen, shares
    largest = np.argsort(sizes, kind="stable")[::-1][: round(_ALL_HALOS[0] * volume)]
    rows.append(Row("all: fewest particles", Estimate(sizes[largest[-1]])))
    samples["all"] = final[largest], list(_ALL_HALOS[1:])
    for name, (chosen, (*agreements, splits)) in samples.items():
        for redshift, published in zip(_COARSE, agreements, strict=True):
            ours = binomial(
                diagnostics.cadence_agreement(fine, coarse, redshift, chosen), len(chosen)
            )
            rows.append(Row(f"{name}: same main progenitor at z = {redshift}", ours, published))
        flags = is_split[coarse["HaloIndex"][chosen]]
        rows.append(Row(f"{name}: potential splits", share_of(flags), splits))
    earliest = diagnostics.accretion_histories(coarse, final[largest])[:, 0]
    rows.append(Row(f"all: no coarse progenitor at z = {_COARSE[1]}", share_of(np.isnan(earliest))))
    method = (
        "Hadzhiyska et al. (2022), Table 2: the halos of z = 0.5, followed through every epoch and "
        "through two long jumps. Halos with no progenitor in either tree are left out; the paper "
        "does not say how it counts them. Its table has half as many halos as a whole catalogue, "
        "so for all halos we take our largest, to that number density. Its potential splits are "
        "not what Abacus's public tree code gives: that flags 1% of box_a's halos, as we do."
    )
    return Comparison("Fine and coarse trees", method, rows)


def concentrations(run: Run) -> Comparison:
    """Their Figure 8."""
    figure, axes = new_figure()
    halos = run.halos(_EPOCH)
    rows = []
    volumes = 4 * np.pi / 3 * np.diff(members.EDGES**3)
    with h5py.File(run.directory / members.NAME) as file:
        listed = file["row"][...]
        counts = {name: file[name][...] for name in members.RADII}
    for number, (mass, published) in enumerate(_CONCENTRATIONS.items()):
        chosen = in_mass_bin(halos["N"][listed] * run.box.particle_mass, mass, 0.25)
        if not chosen.any():
            continue
        for radius in members.RADII:
            scales = halos[radius][listed[chosen], None] / run.box.spacing
            profiles = [
                Profile(members.EDGES, each / (volumes * scale**3), each)
                for each, scale in zip(counts[radius][chosen], scales, strict=True)
            ]
            fits = list(map(statistics.fit_nfw, profiles))
            found = {
                "likelihood": [fit.concentration for fit in fits],
                "least squares in ρ": [_least_squares(p, False) for p in profiles],
                "least squares in log ρ": [_least_squares(p, True) for p in profiles],
            }
            rows += [
                Row(f"log M = {mass}: in {radius}, by {name}", mean_of(np.array(each)), published)
                for name, each in found.items()
            ]
            for curves, style in ((profiles, "o"), (fits, "-")) if radius == "r98_L2com" else ():
                mean = np.mean([curve.values for curve in curves], axis=0)
                x = profiles[0].middles
                label = f"log M = {mass} ({chosen.sum()} halos)"
                axes.plot(x, x**2 * mean, style, color=f"C{number}", label=label)
        # Dutton and Macciò (2014), equations 7, 10 and 11.
        level = 0.520 + 0.385 * np.exp(-0.617 * _EPOCH**1.21)
        own = listed[chosen]
        theirs = 10 ** (level + (0.026 * _EPOCH - 0.101) * np.log10(halos["M200c"][own] / 1e12))
        each = halos["concentration"][own]
        rows.append(Row(f"log M = {mass}: mean c200c", mean_of(each), float(theirs.mean())))
    axes.set(xscale="log", yscale="log", xlabel="r / r98", ylabel="x² ρ / mean")
    plain_logarithms(axes.xaxis, axes.yaxis)
    axes.legend(handles=axes.lines[::2])
    method = (
        "Mean profiles of the members alone at z = 0.5 (dots) and means of each halo's NFW fit "
        "(lines), about x_L2com, in bins of ±0.25 dex. The shells are those of Hadzhiyska et al.: "
        "20, from 0.01 to 1 of the radius. They fit by least squares with equal weights. The "
        "catalogue's own c200c is set against Dutton and Macciò (2014)."
    )
    return Comparison("Concentrations", method, rows, figure)


def _least_squares(profile: Profile, in_logarithms: bool) -> float:
    """The concentration that fits best with equal weights; in logarithms, to the filled bins."""
    trials = np.geomspace(0.5, 50, 461)
    edges = profile.edges
    shapes = np.diff(nfw_mass(edges * trials[:, None])) / np.diff(edges**3)
    if in_logarithms:
        used = profile.values > 0
        misfits = np.log(shapes[:, used] / profile.values[used]).var(axis=1)
    else:
        misfits = -((shapes @ profile.values) ** 2) / (shapes**2).sum(axis=1)
    return float(trials[misfits.argmin()])


def unbound(run: Run) -> Comparison:
    """Their Figure 5, by the two ends that their text gives."""
    halos = run.halos(_EPOCH)
    rows = []
    masses = halos["N"] * run.box.particle_mass
    is_kept = run.cleaning(_EPOCH)["is_merged_to"] < 0
    ends = {
        "log M = 11.2": (masses < 2.5e11, 0.065, 0.035),
        "log M > 13": (masses > 1e13, 0.04, 0.0),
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
    rows.append(Row("Halos", counted(len(masses), 1), 1.3e6 * (run.box.size / 296) ** 3))
    rows.append(Row("Halos that cleaning removes", share_of(~is_kept), 0.016))
    method = (
        "Mean shares of the members at z = 0.5, without and with the potential of an outer NFW "
        "profile. Hadzhiyska et al. quote them for their smaller and their larger halos, and find "
        "that cleaning lowers them by 0.01 to 0.02. A few halos that are hardly bound at all "
        "make much of each mean. Their count of halos is scaled to our volume."
    )
    return Comparison("Unbound particles", method, rows)
