"""What tree users expect and Abacus lacks: spherical-overdensity masses, spin and concentration."""

from dataclasses import dataclass

import numpy as np

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.hdf5 import Dataset
from onthefly.io.columns import ColumnTable, datasets_of
from onthefly.products.halos.hooks import Halos
from onthefly.products.halos.nfw import concentrations
from onthefly.products.halos.parents import parent_rows
from onthefly.products.halos.schema import STRUCTURE_COLUMNS
from onthefly.products.halos.spherical_overdensity import (
    WIDEST,
    Spheres,
    needed_particles,
)

_FIRST_REACH = 1.15  # times the radius at which the members alone would meet the lower threshold
_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class MoreColumns:
    """More columns of this rank's halos."""

    columns: Columns
    table: ColumnTable

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of("Halos", self.columns, self.table)


class HaloStructure(BuiltInHook):
    """Provides "structure"."""

    needs = ("halos",)
    provides = ("structure",)

    def on_epoch(self, state: State) -> None:
        halos: Halos = state.products["halos"]
        columns = _overdensities(state, halos) | _spins(state, halos)
        columns["parent"] = parent_rows(state, halos, columns["Rvir"].astype(np.float32))
        state.products["structure"] = MoreColumns(columns, STRUCTURE_COLUMNS)


def _spins(state: State, halos: Halos) -> Columns:
    box = state.box
    sizes = halos.columns["N"]
    centres = to_fixed_point(halos.columns["x_com"], box.size)
    frames = halos.columns["v_com"]

    def work(first: int, stop: int) -> Array:
        members, offsets = halos.members.batch(halos.offsets, first, stop)
        position, velocity = members.take("position"), members.take("velocity")
        part = slice(first, stop)
        return members.kernels.angular_momenta(
            position, velocity, offsets, centres[part], frames[part]
        )

    means = np.concatenate(halos.members.kernels.over_batches(work, halos.offsets))
    momenta = (means * (state.scale_factor * box.size / FIXED_POINT_RANGE)).astype(np.float32)
    radii = box.spacing * np.cbrt(3 * sizes / (4 * np.pi * halos.thresholds.l1.enclosed_density))
    circular = np.sqrt(2 * box.gravity_per_particle * sizes * radii * state.scale_factor)
    return {"angular_momentum": momenta, "spin": np.linalg.norm(momenta, axis=1) / circular}


def _overdensities(state: State, halos: Halos) -> Columns:
    """Each sphere is the widest that is dense enough, within a search that ends below that."""
    box = state.box
    count = len(halos.offsets) - 1
    needs = needed_particles(state)
    centres = to_fixed_point(halos.columns["x_L2com"], box.size)
    reaches = np.minimum(_FIRST_REACH * np.cbrt(halos.columns["N"] / needs["200m"]), WIDEST)
    columns = {f"{letter}{kind}": np.zeros(count) for kind in needs for letter in "MR"}
    columns["concentration"] = np.zeros(count)
    kernels = halos.members.kernels
    is_open = {kind: np.ones(count, bool) for kind in needs}

    def finish(first: int, stop: int) -> Array:
        """Measure those of some spheres whose search was wide enough, and return the others."""
        mine = rows[first:stop]
        offsets = spheres.offsets[first : stop + 1] - spheres.offsets[first]
        radii = spheres.radii(first, stop)
        for kind, need in needs.items():
            is_done = np.diff(offsets) < min(need, needs["200m"]) * reaches[mine] ** 3
            is_done = (is_done | (reaches[mine] >= WIDEST)) & is_open[kind][mine]
            starts = offsets[:-1][is_done]
            stops = offsets[1:][is_done]
            done = mine[is_done]
            inside = kernels.enclosed(radii, starts, stops, need)
            edges = np.cbrt(inside / need)
            columns[f"M{kind}"][done] = inside * box.particle_mass
            columns[f"R{kind}"][done] = edges * (box.size / FIXED_POINT_RANGE)
            is_open[kind][done] = False
            if kind == "200c":
                columns["concentration"][done] = concentrations(
                    radii, starts, inside, edges, kernels.nfw_sums
                )
        left: Array = mine[is_open["200m"][mine] | is_open["vir"][mine]]
        return left

    parts = kernels.parts_for(int(state.communicator.max(halos.offsets[-1])))
    for rows in np.array_split(np.arange(count), parts):
        while state.communicator.max(len(rows)):
            spheres = Spheres(state, centres[rows], reaches[rows])
            rows = np.concatenate(kernels.over_batches(finish, spheres.offsets))
            reaches[rows] = np.minimum(_GROWTH * reaches[rows], WIDEST)
    return columns
