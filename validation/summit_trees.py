"""Bose et al. (2022): cleaning, and accretion histories."""

import numpy as np

import onthefly
from nbody.cosmology import CRITICAL_DENSITY, Cosmology
from nbody.initial.boltzmann import solve
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array
from onthefly import Run, diagnostics, statistics
from onthefly.report.canvas import new_figure, plain_logarithms
from validation.comparison import Comparison, Estimate, Row, counted, in_mass_bin, share_of

_EPOCH = 0.5
_MASSES = (11.5, 12.5, 13.5, 14.5)
_COUNTS = (11574539, 1251068, 96822, 1501)  # in 1 (Gpc/h)³, of their accretion histories
# Their Table 1, by κ: the shares merged away, and increased, at each of those masses.
_TABLE_1 = {
    1.2: ((0.10, 0.06, 0.03, 0.01), (5e-3, 0.34, 0.97, 1.0)),
    2.0: ((0.05, 0.02, 0.01, 0.0), (4e-3, 0.16, 0.89, 1.0)),
    20.0: ((0.02, 6e-3, 8e-5, 0.0), (4e-5, 0.04, 0.81, 1.0)),
}


def cleaning(run: Run) -> Comparison:
    """Their Table 1."""
    masses = run.halos(_EPOCH)["N"] * run.box.particle_mass
    rows = []
    for kappa, published in _TABLE_1.items():
        result = onthefly.reclean(run, _EPOCH, kappa)
        kinds = {"merged": result["is_merged_to"] >= 0, "increased": result["N_merge"] > 0}
        for (kind, flags), shares in zip(kinds.items(), published, strict=True):
            for mass, share in zip(_MASSES, shares, strict=True):
                ours = share_of(flags[in_mass_bin(masses, mass, 0.1)])
                rows.append(Row(f"κ = {kappa:g}: {kind}, log M = {mass}", ours, share))
    splits = run.associations(_EPOCH)["IsPotentialSplit"][in_mass_bin(masses, 11.5, 0.1)]
    rows.append(Row("Potential splits, log M = 11.5", share_of(splits), 0.02))
    last = run.halos(run.redshifts[-1])["N"] * run.box.particle_mass
    for mass, count in zip(_MASSES, _COUNTS, strict=True):
        ours = counted(in_mass_bin(last, mass, 0.2).sum(), 1)
        rows.append(
            Row(f"Halos at the end, log M = {mass} ± 0.2", ours, count * (run.box.size / 1000) ** 3)
        )
    method = (
        "Bose et al. (2022), Table 1: shares of the halos at z = 0.5, in bins of ±0.1 dex. Their "
        "share of splits is for 150 particles, and their counts are scaled to our volume."
    )
    return Comparison("Cleaning", method, rows)


def cross_correlation(run: Run) -> Comparison:
    """Their Figure 10: light halos about heavy ones, before and after cleaning."""
    figure, axes = new_figure()
    size = run.box.size
    edges = np.geomspace(0.3, min(8.0, run.box.size / 2), 13)
    middles = np.sqrt(edges[1:] * edges[:-1])
    pairs = {}
    for name, cleaned in (("raw", False), ("cleaned", True)):
        halos = run.halos(_EPOCH, cleaned)
        masses = halos["N"] * run.box.particle_mass
        position = halos["x_L2com"]
        light = position[in_mass_bin(masses, 11.5, 0.3)]
        heavy = position[masses > 1e13]
        excess = statistics.correlation(heavy, size, edges, others=light)
        axes.plot(middles, middles**2 * excess, "o-", label=name)
        shells = 4 * np.pi / 3 * np.diff(edges**3)
        pairs[name] = np.nan_to_num(1 + excess) * shells * len(light) * len(heavy) / size**3
    rows = []
    for low, high in ((0.3, 1.5), (1.5, 3.0), (3.0, 8.0)):
        raw, kept = (pairs[name][(middles > low) & (middles < high)].sum() for name in pairs)
        ratio = kept / raw if raw else np.nan
        ours = Estimate(ratio, np.sqrt(max(1, abs(raw - kept))) / max(1, raw))
        rows.append(Row(f"Pairs after over before, {low:g} to {high:g} Mpc/h", ours))
    axes.set(xscale="log", xlabel="r [Mpc/h]", ylabel="r² ξ(r) [(Mpc/h)²]")
    plain_logarithms(axes.xaxis)
    axes.legend()
    method = (
        "Halos of log M = 11.5 ± 0.3 about those above 13, at z = 0.5. In Figure 10 of Bose et al. "
        "cleaning takes away most of a bump near 1 Mpc/h, and lowers the light halos' own ξ by "
        "15%. Their bins are narrower."
    )
    return Comparison("The cross-correlation's bump", method, rows, figure)


def accretion(run: Run) -> Comparison:
    """Their Figures 2 and 5: median histories, with all epochs and with every other one."""
    figure, axes = new_figure()
    epochs = run.redshifts
    linear = solve(run.cosmology, 0.0, 150.0).spectrum
    rows = []
    both = onthefly.relink(run), onthefly.relink(run, epochs[::-2])
    for number, mass in enumerate(_MASSES[:3]):
        medians = []
        for trees, style in zip(both, ("-", "o"), strict=True):
            final = diagnostics.final_halos(trees)
            final = final[in_mass_bin(trees["NPart"][final] * run.box.particle_mass, mass, 0.2)]
            sizes = np.nan_to_num(diagnostics.accretion_histories(trees, final, "NPart"))
            median = np.median(sizes, axis=0) if len(final) else np.zeros(len(trees.redshifts))
            median[median < 50] = np.nan
            medians.append(median)
            axes.plot(
                1 + trees.redshifts,
                median * run.box.particle_mass,
                style,
                color=f"C{number}",
                markersize=3,
            )
        if np.isnan(medians[0][-1]):
            continue
        model = _correa(
            run.cosmology, linear, medians[0][-1] * run.box.particle_mass, np.array(epochs)
        )
        axes.plot(1 + np.array(epochs), model, "--", color=f"C{number}", linewidth=0.9)
        change = float(np.nanmean(np.abs(medians[1] / medians[0][::-2][::-1] - 1)))
        rows.append(
            Row(f"log M = {mass}: mean change with half the epochs", Estimate(change), 0.01)
        )
        for place in (epochs.index(z) for z in (1.1, 2.0)):
            ours = Estimate(medians[0][place] * run.box.particle_mass / model[place])
            rows.append(
                Row(f"log M = {mass}: over Correa et al. at z = {epochs[place]:g}", ours, 1)
            )
    axes.set(xscale="log", yscale="log", xlabel="1 + z", ylabel="M [Msun/h]", ylim=(5e10, 1e14))
    plain_logarithms(axes.xaxis)
    method = (
        "Medians of the main branch by associations, in bins of ±0.2 dex: all epochs (lines), "
        "every other one (dots), and the mean by the model of Correa et al. (2015; dashed). "
        "Bose et al. find changes of 1% between 33 and 186 epochs, and 4% for clusters. "
        "Abacus's own trees of box_a fall as far below the model as ours."
    )
    return Comparison("Accretion histories", method, rows, figure)


def _correa(cosmology: Cosmology, linear: LinearSpectrum, last: float, redshifts: Array) -> Array:
    """Their history that has the mass `last` (Msun/h) at the last of the redshifts."""
    density = CRITICAL_DENSITY * cosmology.omega_particles
    today = last
    for _ in range(6):
        logarithm = np.log10(today / cosmology.h)
        fall = 4.137 * (1.8837 + 0.0237 * logarithm - 0.0064 * logarithm**2) ** -0.9476
        radii = np.cbrt(3 * today / np.array([fall, 1]) / (4 * np.pi * density))
        rate = (linear.rms_contrast(radii[0]) ** 2 - linear.rms_contrast(radii[1]) ** 2) ** -0.5
        power = rate * (1 - 1.686 * np.sqrt(2 / np.pi) * cosmology.growth(a=1.0).first_rate)
        history: Array = (1 + redshifts) ** power * np.exp(-rate * redshifts)
        today = last / history[-1]
    return today * history
