"""The hooks that compute kernel densities and find halos at each epoch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nbody.box import FIXED_POINT_RANGE, Box, from_fixed_point
from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import (
    Array,
    Columns,
    join_rows,
    offsets_of,
    places_in_runs,
    read_only,
)
from nbody.kernels.memory import return_freed_memory
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset
from nbody.queries import Queries
from onthefly.io.columns import datasets_of
from onthefly.products.halos.compaso import Assignment, Rules
from onthefly.products.halos.l0_groups import Groups, gather_groups
from onthefly.products.halos.members import Members
from onthefly.products.halos.properties import columns_of
from onthefly.products.halos.schema import COMPASO_COLUMNS, FIRST_MEMBER, MEMBER_COLUMNS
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
    members : mapping of ndarray
        `id`, `position` (in units of the box's side over 2³²), `velocity` (km/s), `density` (over
        the mean), `in_core` (of the largest L2) and `index` (the place in canonical order).
    offsets : ndarray
        Halo i owns rows `offsets[i]` up to `offsets[i + 1]` of `members`.
    first_row, total : int
        The catalogue's row of this rank's first halo, and the count on all ranks.
    """

    columns: Columns
    members: Members
    offsets: Array
    first_row: int
    total: int
    thresholds: Thresholds

    def datasets(self) -> dict[str, Dataset]:
        """What goes into the catalogue file."""
        return datasets_of("Halos", self.columns, COMPASO_COLUMNS)

    def on_host(self) -> "Halos":
        """The same with no members, which hold on to the particles."""
        none: Any = None
        return replace(self, members=none)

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
    The members stay on a GPU unless it `downloads`, for a user's hook.
    """

    needs = ("density",)
    provides = ("halos",)

    def __init__(
        self,
        fewest: int,
        choices: CompasoSettings = USUAL,
        leaves_groups_of: int | None = None,
        downloads: bool = False,
    ) -> None:
        self._fewest = fewest
        self._choices = choices
        self._leaves_groups_of = leaves_groups_of
        self._downloads = downloads

    def on_epoch(self, state: State) -> None:
        density = density_in_memory(state)
        groups = None
        if (theirs := self._leaves_groups_of) is not None:
            limits = Thresholds.at(state.cosmology.omega_m, state.redshift, self._choices)
            groups = gather_groups(state, density, limits, min(theirs, self._fewest))
        state.products["halos"] = find_halos(state, density, self._fewest, self._choices, groups)
        if self._downloads:
            state.products["halos"].members.keep()
        if groups is not None and theirs is not None:
            state.products["groups"] = groups.of_at_least(theirs)


@dataclass(frozen=True, eq=False)
class _Listed:
    datasets: Callable[[], dict[str, Dataset]]


class HaloMembers(BuiltInHook):
    """Provides "member lists", for the catalogue file."""

    needs = ("halos",)
    provides = ("member lists",)
    is_independent = True

    def on_epoch(self, state: State) -> None:
        halos: Halos = state.products["halos"]
        ids = halos.members.fetch("id")
        listed = member_datasets(state.communicator, "Halos", ids, halos.offsets)
        state.products["member lists"] = _Listed(listed.copy)


def member_datasets(
    communicator: Communicator, group: str, ids: Array, offsets: Array
) -> dict[str, Dataset]:
    """The IDs, object by object, and a column of `group` that leads to them. Collective."""
    firsts = (communicator.sum_below(len(ids)) + offsets[:-1]).astype(np.int64)
    datasets = datasets_of(group, {"first_member": firsts}, FIRST_MEMBER)
    return datasets | datasets_of("Members", {"id": ids}, MEMBER_COLUMNS)


def find_halos(
    state: State,
    density: Array,
    fewest: int,
    choices: CompasoSettings = USUAL,
    groups: Groups | None = None,
) -> Halos:
    """L0 by friends-of-friends, L1 by competition in each L0, L2 likewise in each L1."""
    box = state.box
    limits = Thresholds.at(state.cosmology.omega_m, state.redshift, choices)
    unit = box.particles_per_side / FIXED_POINT_RANGE
    l1, l2 = (Rules.of(level, choices.eligibility, unit) for level in (limits.l1, limits.l2))
    groups = groups or gather_groups(state, density, limits, fewest)
    grouped, group_offsets = groups.of_at_least(fewest)
    kernels = grouped.kernels
    return_freed_memory(len(density))

    def find(first: int, stop: int) -> tuple[Columns, Array, Array]:
        """The columns of some groups' halos, their members' rows, and which are in the cores."""
        columns, members = _compete(state, *grouped.batch(group_offsets, first, stop), l1, fewest)
        columns["group"] += first
        more, in_core = _describe(state, members, offsets_of(columns["N"]), l2)
        return columns | more, members.rows, in_core

    tables, rows, in_core = zip(*kernels.over_batches(find, group_offsets), strict=True)
    members = Members(grouped.pool, np.concatenate(rows), {"in_core": np.concatenate(in_core)})
    columns = join_rows(tables)
    group = columns.pop("group")
    firsts = grouped.at(kernels.memory.upload(group_offsets[group])).fetch("position")
    offsets = offsets_of(columns["N"])
    columns = {
        "HaloIndex": _halo_indices(state, firsts[:, 0]),
        "id": _halo_ids(state, group, len(group_offsets) - 1),
        **columns,
    }
    return Halos(
        {name: read_only(values) for name, values in columns.items()},
        members,
        read_only(offsets),
        int(state.communicator.sum_below(len(group))),
        int(state.communicator.sum(len(group))),
        limits,
    )


def superslab_count(box: Box) -> int:
    """How many strips in x the box is cut into, for `HaloIndex`."""
    return math.ceil(box.particles_per_side / _SPACINGS_PER_SUPERSLAB)


def _compete(
    state: State, grouped: Members, edges: Array, rules: Rules, fewest: int
) -> tuple[Columns, Members]:
    """The first columns of the L1 halos in some groups, and their members."""
    kernels = grouped.kernels
    spheres = kernels.compaso(grouped.take("position"), grouped.take("density"), edges, rules)
    places, offsets = kernels.group_by_label(spheres.owner, fewest)
    firsts = kernels.fetch(places, offsets[:-1])
    group = np.searchsorted(edges, firsts, side="right") - 1
    columns: Columns = {
        "group": group,
        "N": np.diff(offsets).astype(np.uint32),
        "L0_N": np.diff(edges)[group].astype(np.uint32),
        **_sphere_columns("SO", state, grouped, spheres, kernels.fetch(spheres.owner, firsts)),
    }
    return columns, grouped.at(places)


def _describe(
    state: State, members: Members, offsets: Array, rules: Rules
) -> tuple[Columns, Array]:
    """The other columns of some halos, and which members are in the largest L2 of each."""
    kernels = members.kernels
    memory = kernels.memory
    position = members.take("position")
    spheres = kernels.compaso(position, members.take("density"), offsets, rules)
    sizes = kernels.count_labels(spheres.owner)
    numbers = memory.download(kernels.rows_where(sizes >= np.int32(1)))
    l2_sizes, largest = _rank_cores(numbers, kernels.fetch(sizes, numbers), offsets)
    columns = {"L2_N": l2_sizes, **_sphere_columns("SO_L2max", state, members, spheres, largest)}
    is_largest = memory.arrays.zeros(len(position) + 1, bool)
    if len(largest):
        is_largest[memory.upload(largest + 1)] = True
    in_core = kernels.take(is_largest, spheres.owner + np.int32(1))
    del spheres, sizes
    velocity = members.take("velocity")
    origins = kernels.fetch(position, offsets[:-1])
    gravity = state.box.gravity_per_particle / state.scale_factor
    for centre, flags in (("com", memory.arrays.ones(len(position), bool)), ("L2com", in_core)):
        sums = kernels.sum_halos(position, velocity, flags, offsets)
        measured = columns_of(sums, origins, state.box.size, gravity)
        columns |= {f"{name}_{centre}": values for name, values in measured.items()}
    return columns, in_core


def _sphere_columns(
    prefix: str, state: State, members: Members, spheres: Assignment, chosen: Array
) -> Columns:
    kernels = members.kernels
    nuclei = members.at(kernels.take(spheres.nucleus, kernels.memory.upload(chosen)))
    centres = from_fixed_point(nuclei.fetch("position"), state.box.size, np.float32)
    return {
        f"{prefix}_central_particle": centres,
        f"{prefix}_central_density": nuclei.fetch("density"),
        f"{prefix}_radius": kernels.fetch(spheres.radius, chosen) * np.float32(state.box.spacing),
    }


def _rank_cores(spheres: Array, sizes: Array, offsets: Array) -> tuple[Array, Array]:
    """Each halo's largest L2 sizes, and its largest L2; of equals, the one found first."""
    halo = np.searchsorted(offsets, spheres, side="right") - 1
    order = np.lexsort((-sizes, halo))
    place = places_in_runs(halo)
    listed = place < _LISTED_L2
    table = np.ones((len(offsets) - 1, _LISTED_L2), np.uint32)
    table[halo[listed], place[listed]] = sizes[order[listed]]
    return table, spheres[order[place == 0]]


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
