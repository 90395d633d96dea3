"""The hooks that compute kernel densities and find halos at each epoch."""

import math
from dataclasses import dataclass

import numpy as np

from nbody.box import FIXED_POINT_RANGE, Box, from_fixed_point
from nbody.hooks import BuiltInHook, State
from nbody.kernels import threaded
from nbody.kernels.arrays import (
    Array,
    Columns,
    join_rows,
    offsets_of,
    places_in_runs,
    read_only,
    take_rows,
)
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threads import Threads
from nbody.parallel.hdf5 import Dataset
from nbody.queries import Queries
from onthefly.io.columns import datasets_of
from onthefly.products.halos.compaso import Assignment, compaso_assign
from onthefly.products.halos.l0_groups import Groups, gather_groups, group_by_label
from onthefly.products.halos.properties import measure
from onthefly.products.halos.schema import COMPASO_COLUMNS
from onthefly.products.halos.thresholds import USUAL, CompasoSettings, Thresholds, kernel_radius

_LISTED_L2 = 5
_SPACINGS_PER_SUPERSLAB = 204  # gives AbacusSummit's 34 for 6912³


@dataclass(frozen=True, eq=False)
class Halos:
    """One rank's CompaSO halos at an epoch, which a hook finds in `state.products["halos"]`.

    The ranks' rows in turn are the rows of the catalogue. A halo's members are all on its rank.

    Attributes
    ----------
    columns : dict of ndarray
        The catalogue's columns, in its units.
    members : dict of ndarray
        `id`, `position` (in units of the box's side over 2³²), `velocity` (km/s), `density` (over
        the mean), `in_core` (of the largest L2) and `index` (the place in canonical order).
    offsets : ndarray
        Halo i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`.
    first_row, total : int
        The catalogue's row of this rank's first halo, and the count on all ranks.
    """

    columns: Columns
    members: Columns
    offsets: Array
    first_row: int
    total: int
    thresholds: Thresholds

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of("Halos", self.columns, COMPASO_COLUMNS)

    def attributes(self) -> dict[str, float]:
        """What goes into that file's attributes."""
        return {
            "L0DensityThreshold": self.thresholds.l0_density,
            "SODensityL1": self.thresholds.l1.enclosed_density,
            "SODensityL2": self.thresholds.l2.enclosed_density,
        }


class KernelDensity(BuiltInHook):
    """Provides "density": CompaSO's kernel density of each of this rank's particles.

    It stays on a GPU unless it `downloads`, for a user's hook.
    """

    provides = ("density",)

    def __init__(self, downloads: bool) -> None:
        self._downloads = downloads

    def on_epoch(self, state: State) -> None:
        queries = Queries(state)
        radius = kernel_radius(state.cosmology.omega_m, state.redshift)
        density = queries.density(radius * state.box.spacing)
        density = queries.memory.download(density) if self._downloads else density
        state.products["density"] = (
            read_only(density) if isinstance(density, np.ndarray) else density
        )


def density_in_memory(state: State) -> Array:
    """The product "density", where the particles are."""
    density: Array = state.products["density"]
    return Queries(state).memory.upload(density) if isinstance(density, np.ndarray) else density


class HaloFinder(BuiltInHook):
    """Provides "halos": the `Halos` of `fewest` particles or more.

    With `leaves_groups_of`, it leaves the L0 groups of so many as "groups", for one hook to take.
    """

    needs = ("density",)
    provides = ("halos",)

    def __init__(
        self, fewest: int, choices: CompasoSettings = USUAL, leaves_groups_of: int | None = None
    ) -> None:
        self._fewest = fewest
        self._choices = choices
        self._leaves_groups_of = leaves_groups_of

    def on_epoch(self, state: State) -> None:
        density = density_in_memory(state)
        groups = None
        if (theirs := self._leaves_groups_of) is not None:
            limits = Thresholds.at(state.cosmology.omega_m, state.redshift, self._choices)
            groups = gather_groups(state, density, limits, min(theirs, self._fewest))
        state.products["halos"] = find_halos(state, density, self._fewest, self._choices, groups)
        if groups is not None and theirs is not None:
            state.products["groups"] = groups.of_at_least(theirs, state.threads)


def find_halos(
    state: State,
    density: Array,
    fewest: int,
    choices: CompasoSettings = USUAL,
    groups: Groups | None = None,
) -> Halos:
    """L0 by friends-of-friends, L1 by competition in each L0, L2 likewise in each L1."""
    box = state.box
    threads = state.threads
    limits = Thresholds.at(state.cosmology.omega_m, state.redshift, choices)
    unit = box.particles_per_side / FIXED_POINT_RANGE

    groups = groups or gather_groups(state, density, limits, fewest)
    grouped, group_offsets = groups.of_at_least(fewest, threads)
    return_freed_memory(len(density))
    gravity = box.gravity_per_particle / state.scale_factor
    alone = Threads()

    def find(first: int, stop: int) -> tuple[Columns, Array]:
        """The first columns of some groups' halos, and their members' rows."""
        edges = group_offsets[first : stop + 1] - group_offsets[first]
        mine = take_rows(grouped, slice(group_offsets[first], group_offsets[stop]))
        l1 = compaso_assign(
            mine["position"], mine["density"], edges, limits.l1, unit, alone, choices.eligibility
        )
        rows, offsets = group_by_label(l1.owner, fewest)
        group = np.searchsorted(edges, rows[offsets[:-1]], side="right") - 1
        return {
            "group": first + group,
            "N": np.diff(offsets).astype(np.uint32),
            "L0_N": np.diff(edges)[group].astype(np.uint32),
            **_sphere_columns("SO", state, mine, l1, l1.owner[rows[offsets[:-1]]]),
        }, group_offsets[first] + rows

    found = threads.over_batches(find, group_offsets)
    starts = offsets_of(np.array([len(rows) for _, rows in found]))
    members = {n: np.empty((starts[-1], *v.shape[1:]), v.dtype) for n, v in grouped.items()}
    members["in_core"] = np.empty(starts[-1], bool)

    def describe(batch: int) -> Columns:
        (columns, rows) = found[batch]
        mine = take_rows(members, slice(*starts[batch : batch + 2]))
        for name, values in grouped.items():
            threaded.take(alone, values, rows, mine[name])
        offsets = offsets_of(columns["N"])
        l2 = compaso_assign(
            mine["position"], mine["density"], offsets, limits.l2, unit, alone, choices.eligibility
        )
        columns["L2_N"], largest = _rank_subhalos(l2.owner, offsets)
        columns |= _sphere_columns("SO_L2max", state, mine, l2, largest)
        np.equal(l2.owner, np.repeat(largest, np.diff(offsets)), mine["in_core"])
        for centre, flags in (("com", np.ones(len(rows), bool)), ("L2com", mine["in_core"])):
            measured = measure(mine, offsets, flags, box.size, gravity, alone)
            columns |= {f"{name}_{centre}": values for name, values in measured.items()}
        return columns

    columns = join_rows(threads.map(describe, range(len(found))))
    group = columns.pop("group")
    offsets = offsets_of(columns["N"])
    columns = {
        "HaloIndex": _halo_indices(state, grouped["position"][group_offsets[group], 0]),
        "id": _halo_ids(state, group, len(group_offsets) - 1),
        **columns,
    }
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
    prefix: str, state: State, members: Columns, spheres: Assignment, chosen: Array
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
