"""Spherical-overdensity (SO) masses, such as M200c and Mvir, about any centres."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import CRITICAL_DENSITY
from nbody.hooks import State
from nbody.kernels.arrays import Array, offsets_of
from nbody.parallel.routing import Route
from nbody.queries import Queries
from onthefly.products.halos.device import kernels_for
from onthefly.products.halos.thresholds import virial_overdensity

WIDEST = 0.499 * FIXED_POINT_RANGE
_SWAMPED = 2.5  # a sphere that holds this many times an object's own particles is a neighbour's


class Spheres:
    """Searches the particles of a `State`. All is in fixed-point units. Collective."""

    def __init__(self, state: State, centres: Array, reaches: Array) -> None:
        """No reach may pass half the box."""
        communicator = state.communicator
        spheres, route = route_to_slabs(state, centres, reaches)
        queries = Queries(state)
        cells, window = queries.cells()
        self.kernels = kernels_for(queries.backend)
        radii, counts = self.kernels.radii_within(
            queries.particles["position"],
            cells,
            window,
            route.send(centres[spheres]),
            route.send(reaches[spheres]),
        )
        sent = np.bincount(route.sources, counts, communicator.size).astype(np.int64)
        self._radii = communicator.alltoallv(
            radii, sent, communicator.alltoall(sent), queries.memory
        )
        counts = route.reply(counts)
        order = np.argsort(spheres, kind="stable")
        self._parts = spheres[order], offsets_of(counts)[order], counts[order]
        self.offsets = offsets_of(np.bincount(spheres, counts, len(centres)).astype(np.int64))
        """Of each sphere's distances."""

    def radii(self, first: int, stop: int) -> Array:
        """The ascending distances of some spheres in turn, in memory. Any thread may ask."""
        parts = slice(*np.searchsorted(self._parts[0], [first, stop]))
        return self.kernels.sorted_radii(self._radii, *(values[parts] for values in self._parts))


def route_to_slabs(state: State, centres: Array, reaches: Array) -> tuple[Array, Route]:
    """Each sphere's number once for each rank whose slab it reaches, by rank; and their route."""
    slabs = state.slabs
    scale = slabs.per_side / FIXED_POINT_RANGE
    first = np.floor((centres[:, 0] - reaches - 1) * scale).astype(np.int64)
    spans = np.floor((centres[:, 0] + reaches + 1) * scale).astype(np.int64) - first + 1
    spans *= reaches > 0
    spheres = np.repeat(np.arange(len(centres)), spans)
    planes = first[spheres] + np.arange(len(spheres)) - offsets_of(spans)[spheres]
    ranks, spheres = np.divmod(np.unique(slabs.owner_of_plane(planes) << 32 | spheres), 2**32)
    return spheres, Route(state.communicator, ranks)


def needed_particles(state: State) -> dict[str, float]:
    """By definition of mass, the particles that a sphere needs over its radius cubed."""
    box = state.box
    fraction = float(state.cosmology.matter_fraction(a=state.scale_factor))
    unit = box.size / FIXED_POINT_RANGE
    matter = CRITICAL_DENSITY * state.cosmology.omega_m
    critical = matter / fraction
    densities = {
        "200c": (200, critical),
        "200m": (200, matter),
        "500c": (500, critical),
        "vir": (virial_overdensity(fraction), critical),
    }
    return {
        kind: times * 4 * np.pi / 3 * unit**3 * density / box.particle_mass
        for kind, (times, density) in densities.items()
    }


def virial_sizes(state: State, centres: Array, own_sizes: Array) -> Array:
    """All the particles within Rvir of some objects, which have so many of their own. Collective.

    Where a neighbour swamps the sphere, an object's own stand in: a peak would keep that for good.
    """
    need = needed_particles(state)["vir"]
    spheres = Spheres(state, centres, np.minimum(np.cbrt(_SWAMPED * own_sizes / need), WIDEST))

    def count(first: int, stop: int) -> Array:
        offsets = spheres.offsets[first : stop + 1] - spheres.offsets[first]
        return spheres.kernels.enclosed(spheres.radii(first, stop), offsets[:-1], offsets[1:], need)

    sizes = np.concatenate(spheres.kernels.over_batches(count, spheres.offsets))
    return np.where(sizes >= _SWAMPED * own_sizes, own_sizes, sizes).astype(np.uint32)
