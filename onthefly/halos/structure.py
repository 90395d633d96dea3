"""What tree users expect and Abacus lacks: spherical-overdensity masses, spin and concentration."""

from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns
from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.compilation import kernel
from nbody.cosmology import CRITICAL_DENSITY
from nbody.hooks import Hook, State
from nbody.parallel.files import Dataset, described
from onthefly.halos.finder import Halos
from onthefly.halos.kinematics import motions
from onthefly.halos.nfw import concentrations
from onthefly.halos.spheres import Spheres

_FIRST_REACH = 1.15  # times the radius at which the members alone would meet the lower threshold
_GROWTH = 1.5
_WIDEST = 0.499 * FIXED_POINT_RANGE
_COLUMNS = {
    "M200c": described("Msun/h", "All particles within R200c of x_L2com"),
    "R200c": described("Mpc/h", "Comoving radius that holds 200 times the critical density"),
    "M200m": described("Msun/h", "All particles within R200m of x_L2com"),
    "R200m": described("Mpc/h", "Comoving radius that holds 200 times the mean matter density"),
    "concentration": described("1", "R200c over the likeliest NFW scale radius; 0 if too small"),
    "angular_momentum": described("km Mpc / (s h)", "Of the members, per unit mass; proper"),
    "spin": described("1", "Bullock's J / (√2 M V R), at the L1 density"),
}


@dataclass(frozen=True, eq=False)
class MoreColumns:
    """More columns of this rank's halos."""

    columns: Columns
    descriptions: dict[str, dict[str, str]]

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return {
            f"Halos/{name}": Dataset(values.astype(np.float32), self.descriptions[name])
            for name, values in self.columns.items()
        }


class HaloStructure(Hook):
    """Provides "structure"."""

    needs = ("halos",)
    provides = ("structure",)

    def on_epoch(self, state: State) -> None:
        halos: Halos = state.products["halos"]
        columns = _overdensities(state, halos) | _spins(state, halos)
        state.products["structure"] = MoreColumns(columns, _COLUMNS)


def _spins(state: State, halos: Halos) -> Columns:
    box, sizes = state.box, halos.columns["N"]
    centres = to_fixed_point(halos.columns["x_com"], box.size)
    momenta = motions(state, halos.members, halos.offsets, centres, halos.columns["v_com"])[0]
    radii = box.spacing * np.cbrt(3 * sizes / (4 * np.pi * halos.thresholds.l1.enclosed_density))
    circular = np.sqrt(2 * box.gravity_per_particle * sizes * radii * state.scale_factor)
    return {"angular_momentum": momenta, "spin": np.linalg.norm(momenta, axis=1) / circular}


def _overdensities(state: State, halos: Halos) -> Columns:
    """Each sphere is the widest that is dense enough, within a search that ends below that."""
    box, cosmology, count = state.box, state.cosmology, len(halos.offsets) - 1
    unit, matter = box.size / FIXED_POINT_RANGE, CRITICAL_DENSITY * cosmology.omega_m
    densities = {"c": matter / cosmology.matter_fraction(state.scale_factor), "m": matter}
    # The particles that a sphere needs, over its radius cubed.
    needs = {
        k: 200 * 4 * np.pi / 3 * unit**3 * rho / box.particle_mass for k, rho in densities.items()
    }
    centres = to_fixed_point(halos.columns["x_L2com"], box.size)
    reaches = np.minimum(_FIRST_REACH * np.cbrt(halos.columns["N"] / needs["m"]), _WIDEST)
    columns = {
        name: np.zeros(count) for name in ("M200c", "R200c", "M200m", "R200m", "concentration")
    }
    spheres, rows = Spheres(state), np.arange(count)
    while state.communicator.max(len(rows)):
        radii, offsets = spheres.radii_within(centres[rows], reaches[rows])
        is_done = (np.diff(offsets) < needs["m"] * reaches[rows] ** 3) | (reaches[rows] >= _WIDEST)
        starts, stops, done = offsets[:-1][is_done], offsets[1:][is_done], rows[is_done]
        for kind, need in needs.items():
            inside = _enclosed(radii, starts, stops, need)
            edges = np.cbrt(inside / need)
            columns[f"M200{kind}"][done] = inside * box.particle_mass
            columns[f"R200{kind}"][done] = edges * unit
            if kind == "c":
                columns["concentration"][done] = concentrations(radii, starts, inside, edges)
        rows = rows[~is_done]
        reaches[rows] = np.minimum(_GROWTH * reaches[rows], _WIDEST)
    return columns


@kernel
def _enclosed(radii: Array, starts: Array, stops: Array, need: float) -> Array:
    counts = stops - starts
    for run in range(len(counts)):
        while (
            counts[run]
            and counts[run] < need * np.float64(radii[starts[run] + counts[run] - 1]) ** 3
        ):
            counts[run] -= 1
    return counts
