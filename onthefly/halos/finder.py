"""The hooks that compute kernel densities and find halos at each epoch."""

import math
from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns, offsets_of, places_in_runs, read_only, take_rows
from nbody.box import FIXED_POINT_RANGE, Box, from_fixed_point
from nbody.hooks import Hook, State
from nbody.parallel.files import Dataset
from onthefly.halos.columns import HALO_COLUMNS
from onthefly.halos.competition import Spheres, compete
from onthefly.halos.groups import gather_groups, group_by_label
from onthefly.halos.properties import measure
from onthefly.halos.thresholds import KERNEL_RADIUS, Thresholds

_LISTED_L2 = 5
_SPACINGS_PER_SUPERSLAB = 204  # gives AbacusSummit's 34 for 6912³


@dataclass(frozen=True, eq=False)
class Halos:
    """This rank's halos at one epoch; the ranks' rows in turn are the rows of the catalogue.

    Halo i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`, whose columns are `id`,
    `position` (fixed point), `velocity`, `density`, `in_core` (of the largest L2) and `index`
    (the place in canonical order).
    """

    columns: Columns
    members: Columns
    offsets: Array
    first_row: int
    total: int
    thresholds: Thresholds

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return {
            f"Halos/{name}": Dataset(values, HALO_COLUMNS[name])
            for name, values in self.columns.items()
        }


class KernelDensity(Hook):
    """Provides "density": CompaSO's kernel density of each of this rank's particles."""

    provides = ("density",)

    def on_epoch(self, state: State) -> None:
        density = state.kernel_density(KERNEL_RADIUS * state.box.spacing)
        state.products["density"] = read_only(density)


class HaloFinder(Hook):
    """Provides "halos": the `Halos` of `fewest` particles or more."""

    needs = ("density",)
    provides = ("halos",)

    def __init__(self, fewest: int) -> None:
        self._fewest = fewest

    def on_epoch(self, state: State) -> None:
        state.products["halos"] = find_halos(state, state.products["density"], self._fewest)


def find_halos(state: State, density: Array, fewest: int) -> Halos:
    """L0 by friends-of-friends, L1 by competition in each L0, L2 likewise in each L1."""
    box, threads = state.box, state.threads
    limits = Thresholds.at(state.cosmology.omega_m, state.redshift)
    unit = box.particles_per_side / FIXED_POINT_RANGE

    grouped, group_offsets = gather_groups(state, density, limits.l0_density, fewest)
    l1 = compete(grouped["position"], grouped["density"], group_offsets, limits.l1, unit, threads)
    rows, offsets = group_by_label(l1.owner, fewest)
    group = np.searchsorted(group_offsets, rows[offsets[:-1]], side="right") - 1
    columns = {
        "HaloIndex": _halo_indices(state, grouped["position"][group_offsets[group], 0]),
        "id": _halo_ids(state, group, len(group_offsets) - 1),
        "N": np.diff(offsets).astype(np.uint32),
        "L0_N": np.diff(group_offsets)[group].astype(np.uint32),
        **_sphere_columns("SO", state, grouped, l1, l1.owner[rows[offsets[:-1]]]),
    }
    members = take_rows(grouped, rows)
    del grouped, l1, rows

    l2 = compete(members["position"], members["density"], offsets, limits.l2, unit, threads)
    columns["L2_N"], largest = _rank_subhalos(l2.owner, offsets)
    columns |= _sphere_columns("SO_L2max", state, members, l2, largest)
    members["in_core"] = l2.owner == np.repeat(largest, np.diff(offsets))
    del l2

    gravity = box.gravity_per_particle / state.scale_factor
    for centre, flags in (("com", np.ones(offsets[-1], bool)), ("L2com", members["in_core"])):
        measured = measure(members, offsets, flags, box.size, gravity, threads)
        columns |= {f"{name}_{centre}": values for name, values in measured.items()}
    return Halos(
        {name: read_only(values) for name, values in columns.items()},
        {name: read_only(values) for name, values in members.items()},
        read_only(offsets),
        int(state.communicator.sum_below(len(group))),
        int(state.communicator.sum(len(group))),
        limits,
    )


def superslab_count(box: Box) -> int:
    """How many strips in x the box is cut into, for `HaloIndex`."""
    return math.ceil(box.particles_per_side / _SPACINGS_PER_SUPERSLAB)


def _sphere_columns(
    prefix: str, state: State, members: Columns, spheres: Spheres, chosen: Array
) -> Columns:
    nuclei = spheres.nucleus[chosen]
    centres = from_fixed_point(members["position"][nuclei], state.box.size, np.float32)
    return {
        f"{prefix}_central_particle": centres,
        f"{prefix}_central_density": members["density"][nuclei],
        f"{prefix}_radius": spheres.radius[chosen] * np.float32(state.box.spacing),
    }


def _rank_subhalos(owner: Array, offsets: Array) -> tuple[Array, Array]:
    """Each halo's largest L2 sizes, and its largest L2; of equals, the one found first."""
    sizes = np.bincount(owner[owner >= 0])
    spheres = np.flatnonzero(sizes)
    halo = np.searchsorted(offsets, spheres, side="right") - 1
    spheres = spheres[np.lexsort((-sizes[spheres], halo))]
    place = places_in_runs(halo)
    listed = place < _LISTED_L2
    table = np.ones((len(offsets) - 1, _LISTED_L2), np.uint32)
    table[halo[listed], place[listed]] = sizes[spheres[listed]]
    return table, spheres[place == 0]


def _halo_indices(state: State, x: Array) -> Array:
    """Abacus's HaloIndex, given the fixed-point x of the first particle of each halo's group."""
    count = superslab_count(state.box)
    superslab = state.slabs.plane_of(x) * count // state.slabs.per_side
    here = np.bincount(superslab, minlength=count)
    first = state.communicator.sum_below(here) - offsets_of(here)[:-1]
    indices: Array = 10**12 * state.step + 10**9 * superslab + first[superslab] + np.arange(len(x))
    return indices


def _halo_ids(state: State, group: Array, groups_here: int) -> Array:
    number = state.communicator.sum_below(groups_here) + group
    ids: Array = (10**6 * number + places_in_runs(group)).astype(np.uint64)
    return ids
