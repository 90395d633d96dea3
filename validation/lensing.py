"""Hold a cone's lensing against a sum over its particles, TreeCorr and CCL.

python -m validation.lensing FOLDER [--seeds 4] [--only born shear spectra]
"""

import argparse
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from astropy.table import Table

import onthefly
from nbody.cosmology import CRITICAL_DENSITY
from nbody.kernels.arrays import Array
from onthefly.statistics import excess_surface_density

_HUBBLE_DISTANCE = 2997.92458  # Mpc/h
_OFF = {"enabled": False}


def simulated(
    folder: Path, size: float, side: int, cone: dict[str, Any], **more: Any
) -> onthefly.Run:
    """A run with one cone, or the one that is there already."""
    tables = {
        "box": {"size": size, "particles_per_side": side},
        "output": {"directory": str(folder), "progress": "none", **more.pop("output", {})},
        "lightcone": [{"observer": [0.37 * size, 0.61 * size, 0.13 * size], **cone}],
        "report": _OFF,
        **more,
    }
    return (
        onthefly.open(folder)
        if (folder / "summary.json").exists()
        else onthefly.simulate(tables, overwrite=True)
    )


def against_particles(run: onthefly.Run, redshift: float) -> dict[str, float]:
    """Errors against Born's sum with every particle at its own distance, all being in the cone."""
    particles, halos = run.lightcone("particles"), run.lightcone("halos")
    nside, cosmology = run.parameters["lightcone"][0]["nside"], run.cosmology
    position = particles["pos"]
    pixels, distances = healpy.vec2pix(nside, *position.T), np.linalg.norm(position, axis=1)
    strength = 1.5 * cosmology.omega_particles / _HUBBLE_DISTANCE**2
    each = strength * run.box.spacing**3 / healpy.nside2pixarea(nside) * (1 + particles["redshift"])
    grid = np.linspace(0, redshift, 4001)
    chi = cosmology.comoving_distance(z=grid)

    def background(source: Any) -> Any:
        kernel = strength * (1 + grid) * chi * np.maximum(0, 1 - chi / source)
        return np.trapezoid(kernel, chi)

    weights = each * np.maximum(0, 1 / distances - 1 / chi[-1])
    right = np.bincount(pixels, weights, 12 * nside**2) - background(chi[-1])
    ours = run.lensing(redshift)["kappa"]
    seen = np.isfinite(ours)
    edges = [2, nside // 4, nside, 2 * nside]
    powers = [
        np.add.reduceat(healpy.anafast(np.where(seen, values, 0), lmax=edges[-1]), edges[:-1])
        for values in (ours, right)
    ]
    order = np.lexsort((distances, pixels))
    keys = pixels[order] * 1e5 + distances[order]
    sums = [
        np.append(0, np.cumsum(values[order], dtype=float)) for values in (each / distances, each)
    ]
    kappa = run.lensing_of("halos")["kappa"]
    chosen = (
        np.isfinite(kappa) & (halos["redshift"] > redshift / 2) & (halos["redshift"] < redshift)
    )
    places = halos["position"][chosen].astype(float)
    sources, own = np.linalg.norm(places, axis=1), healpy.vec2pix(nside, *places.T) * 1e5
    first, stop = np.searchsorted(keys, own), np.searchsorted(keys, own + sources)
    at_halos = sums[0][stop] - sums[0][first] - (sums[1][stop] - sums[1][first]) / sources
    at_halos -= np.interp(
        sources,
        chi[1::20],
        [background(source) for source in chi[1::20]],
        right=background(chi[-1]),
    )
    return {
        "the map's rms error": np.std((ours - right)[seen]) / np.std(right[seen]),
        "the worst band of its spectrum": np.abs(powers[0] / powers[1] - 1).max(),
        "the mean error at halos, over the rms": np.mean(kappa[chosen] - at_halos) / at_halos.std(),
    }


def tangential_shear(
    run: onthefly.Run, sources: Table, lenses: dict[str, Array], radii: Array
) -> Array:
    """TreeCorr's comoving ΔΣ about lenses in a thin range of distance.

    It is in (Msun/h) / (Mpc/h)², between `radii` that are evenly spaced in their logarithm.
    """
    import treecorr

    cosmology = run.cosmology
    chi = np.linalg.norm(lenses["position"], axis=1).astype(float)
    behind = cosmology.comoving_distance(z=np.array(sources["Z"]))
    sky = {"ra_units": "deg", "dec_units": "deg"}
    shapes = treecorr.Catalog(
        ra=sources["RA"],
        dec=sources["DEC"],
        g1=sources["E1"],
        g2=sources["E2"],
        flip_g2=True,
        **sky,
    )
    kernels = (1 + lenses["redshift"]) * chi * np.abs(1 - chi * np.mean(1 / behind))
    inverses = 1.5 / (CRITICAL_DENSITY * _HUBBLE_DISTANCE**2) * kernels  # the mean of 1/Σ_crit
    total = np.zeros(len(radii) - 1)
    # By angle, in thin slices: on a whole sky, TreeCorr's Rlens also pairs opposite directions.
    for rows in np.array_split(np.argsort(chi), 8):
        low, high = radii[[0, -1]] / chi[rows].mean()
        pairs = treecorr.NGCorrelation(min_sep=low, max_sep=high, nbins=len(total), bin_slop=0.2)
        pairs.process(
            treecorr.Catalog(ra=lenses["ra"][rows], dec=lenses["dec"][rows], **sky), shapes
        )
        total += len(rows) * pairs.xi
    excess: Array = total / inverses.sum()
    return excess


def excess_density(run: onthefly.Run, redshift: float, least_mass: float, radii: Array) -> Array:
    """The comoving ΔΣ about the box's halos, averaged over the three axes."""
    halos = run.halos(redshift, cleaned=True)
    centres = halos["x_L2com"][halos["N"] * run.box.particle_mass > least_mass]
    points = run.table("snapshots", redshift, "PartType1")["Coordinates"]
    rest = points, run.box.size, radii, run.cosmology.particle_mass(1)
    found: Array = np.mean([excess_surface_density(centres, *rest, axis=n) for n in range(3)], 0)
    return found


def ccl_spectra(run: onthefly.Run, near: Array, far: Array, degrees: Array) -> dict[str, Array]:
    """CCL's, given the run's own P(k), for two tables of z and dN/dz. `near` traces matter."""
    import pyccl

    own, h = run.cosmology, run.cosmology.h
    tables = [run.power_spectrum(z) for z in run.redshifts]
    k, logs = np.log(tables[0]["k"]), np.log([table["power"] for table in tables])
    # Continued as a power law, down to the particles' own noise. The box has no longer waves.
    beyond = np.linspace(0.1, 6, 30)
    slopes = (logs[:, -3:].mean(axis=1) - logs[:, -12:-9].mean(axis=1)) / (k[-2] - k[-11])
    tail = np.maximum(
        logs[:, -3:].mean(axis=1)[:, None] + slopes[:, None] * (beyond + k[-1] - k[-2]),
        3 * np.log(run.box.spacing),
    )
    power = pyccl.Pk2D(
        a_arr=1 / (1 + np.array(run.redshifts)),
        lk_arr=np.append(k, k[-1] + beyond) + np.log(h),
        pk_arr=np.hstack([logs, tail]) - 3 * np.log(h),
        extrap_order_lok=0,
    )
    cosmology = pyccl.Cosmology(
        Omega_c=own.omega_m - own.omega_b,
        Omega_b=own.omega_b,
        h=h,
        n_s=own.n_s,
        sigma8=own.sigma8,
        transfer_function="eisenstein_hu",
    )
    galaxies = pyccl.NumberCountsTracer(
        cosmology, has_rsd=False, dndz=tuple(near), bias=(near[0], np.ones(near.shape[1]))
    )
    shear = pyccl.WeakLensingTracer(cosmology, dndz=tuple(far))
    cmb = pyccl.CMBLensingTracer(cosmology, z_source=1089.9, n_samples=4000)
    lensing = own.omega_particles / own.omega_m  # the smooth matter does not lens
    pairs = {
        "shear": (shear, shear, lensing**2),
        "galaxy-shear": (galaxies, shear, lensing),
        "galaxy-CMB": (galaxies, cmb, lensing),
    }
    return {
        name: factor * pyccl.angular_cl(cosmology, one, other, degrees, p_of_k_a=power)
        for name, (one, other, factor) in pairs.items()
    }


def over_ccl(run: onthefly.Run, edges: Array) -> dict[str, Array]:
    """A whole-sky cone's spectra over CCL's, in bands of ℓ, through a catalogue of galaxies."""
    depth, nside = (run.parameters["lightcone"][0][key] for key in ("max_redshift", "nside"))
    z = np.linspace(0, depth, 400)
    near, far = (
        np.array([z, np.exp(-(((z / depth - mid) / width) ** 2) / 2)])
        for mid, width in ((0.55, 0.1), (0.85, 0.04))
    )
    np.savetxt(path := run.directory / "near.txt", near.T, header="z dN/dz")
    onthefly.make_sources(
        run.directory, run.directory / "near", nz=path, density=0.01, overwrite=True
    )
    galaxies = Table.read(run.directory / "near/sources.fits")
    pixels = healpy.ang2pix(nside, galaxies["RA"], galaxies["DEC"], lonlat=True)
    contrast = np.bincount(pixels, minlength=12 * nside**2) * (12 * nside**2 / len(pixels)) - 1
    maps, most = run.lensing((far[0], far[1])), int(edges[-1]) - 1
    shear = healpy.map2alm_spin([-maps["gamma1"], -maps["gamma2"]], 2, most)[0]
    delta, cmb = (
        healpy.map2alm(m, most) for m in (contrast, run.lensing("cmb")["kappa"].astype(float))
    )
    degrees = np.arange(edges[0], edges[-1])
    weights = (2 * degrees + 1) * degrees
    window = np.exp(-(degrees**2) * healpy.nside2pixarea(nside) / 12)
    found = {"shear": (shear, shear), "galaxy-shear": (delta, shear), "galaxy-CMB": (delta, cmb)}
    starts = edges[:-1] - edges[0]
    return {
        name: np.add.reduceat(weights * healpy.alm2cl(*found[name])[degrees] / window, starts)
        / np.add.reduceat(weights * theory, starts)
        for name, theory in ccl_spectra(run, near, far, degrees).items()
    }


def _born(folder: Path, seed: int) -> dict[str, Any]:
    cone = {"max_redshift": 0.31, "half_angle": 35.0, "nside": 64, "shear_margin": 0}
    more = {"subsamples": {"fraction_a": 0.5, "fraction_b": 0.5}, "halos": {"min_particles": 10}}
    return against_particles(
        simulated(folder, 150.0, 40, cone, initial={"seed": seed}, **more), 0.3
    )


def _shear(folder: Path, seed: int) -> dict[str, Any]:
    cone = {"max_redshift": 0.3, "nside": 512, "particles": False}
    output = {"redshifts": [0.12, 0.1, 0.08, 0.0], "snapshots": [0.1]}
    run = simulated(
        folder, 200.0, 64, cone, initial={"seed": seed}, output=output, halos={"min_particles": 20}
    )
    halos, radii, mass = dict(run.lightcone("halos")), np.geomspace(2.5, 10, 4), 5e13
    chosen = (halos["halo_mass"] > mass) & (np.abs(halos["redshift"] - 0.1) < 0.02)
    lenses = {name: values[chosen] for name, values in halos.items()}
    right, found = excess_density(run, 0.1, mass, radii), {}
    for name, (low, high) in {"behind": (0.26, 0.3), "in front": (0.04, 0.06)}.items():
        (table := folder / "nz.txt").write_text(f"z_min z_max dN/dz\n{low} {high} 1\n")
        onthefly.make_sources(
            folder, folder / name, nz=table, density=0.01, shape_noise=0, overwrite=True
        )
        sources = Table.read(folder / name / "sources.fits")
        found[f"ΔΣ over the box's, sources {name}"] = (
            tangential_shear(run, sources, lenses, radii) / right
        )
    return found


def _spectra(folder: Path, seed: int) -> dict[str, Any]:
    cone = {"max_redshift": 0.3, "nside": 128, "particles": False}
    more = {"initial": {"seed": seed}, "halos": _OFF, "subsamples": _OFF}
    run = simulated(
        folder, 400.0, 96, cone, output={"redshifts": [0.3, 0.22, 0.15, 0.08, 0.0]}, **more
    )
    return over_ccl(run, np.array([30, 60, 100, 160]))


def main() -> None:
    """Print each figure's mean over the seeds, and its standard error."""
    checks = {"born": _born, "shear": _shear, "spectra": _spectra}
    parser = argparse.ArgumentParser(prog="python -m validation.lensing", description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the runs")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--only", nargs="+", choices=checks, default=[*checks])
    options = parser.parse_args()
    for name in options.only:
        seeds = range(1, options.seeds + 1)
        results = [checks[name](options.folder / f"{name}{seed}", seed) for seed in seeds]
        for figure in results[0]:
            values = np.array([result[figure] for result in results])
            errors = values.std(axis=0) / np.sqrt(max(1, len(values) - 1))
            print(f"{figure}: {values.mean(axis=0).round(4)} ± {errors.round(4)}", flush=True)


if __name__ == "__main__":
    main()
