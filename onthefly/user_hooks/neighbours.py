"""Fetch the particles within spheres from any rank, in pieces of bounded memory."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from nbody.box import FIXED_POINT_RANGE, to_fixed_point
from nbody.errors import InputError
from nbody.hooks import State
from nbody.kernels.arrays import Array, offsets_of, rows_of_runs
from nbody.queries import Queries
from onthefly.products.halos.device import kernels_for
from onthefly.products.halos.spherical_overdensity import route_to_slabs

ROWS_PER_PIECE = 2**20


class Neighbours:
    """The particles within some spheres, sphere by sphere.

    Each sphere's are in the run's canonical order, which does not depend on the ranks. A particle
    is listed once for each sphere that holds its nearest periodic image. The arrays can also be
    taken by name, as `particles["id"]`.

    Attributes
    ----------
    spheres : slice
        Which of the centres these are about.
    offsets : ndarray
        The i-th of those owns rows `offsets[i]` up to `offsets[i + 1]`. It is always on the host.
    separation : (N, 3) ndarray of float64
        From the sphere's centre, in comoving Mpc/h.
    velocity : (N, 3) ndarray of float32
        The peculiar velocity in km/s, in the frame of the box.
    id : (N,) ndarray of uint64
        The particles' IDs.
    """

    def __init__(
        self, spheres: slice, offsets: Array, separation: Array, velocity: Array, id: Array
    ) -> None:
        self.spheres = spheres
        self.offsets = offsets
        self.separation = separation
        self.velocity = velocity
        self.id = id
        self._find_members: Callable[[Neighbours], Array] | None = None

    def __getitem__(self, name: str) -> Array:
        if name not in ("offsets", "separation", "velocity", "id", "is_member"):
            raise KeyError(name)
        values: Array = getattr(self, name)
        return values

    def __len__(self) -> int:
        return len(self.id)

    @cached_property
    def is_member(self) -> Array:
        """For a `HaloHook`, whether each belongs to the halo that it is listed for."""
        if self._find_members is None:
            raise AttributeError("only the particles of a HaloHook have is_member")
        return self._find_members(self)


def particles_within(
    state: State, centres: ArrayLike, radii: ArrayLike, on_device: bool = False
) -> Iterator[Neighbours]:
    """Find the particles of all ranks about any points. All ranks must go through it to its end.

    Parameters
    ----------
    state : State
        The one that the hook was called with.
    centres : (N, 3) array_like
        This rank's points, anywhere in the box, in comoving Mpc/h. There may be none.
    radii : float or (N,) array_like
        In comoving Mpc/h.
    on_device : bool, default False
        On GPUs, leave the particles there, as CuPy arrays.

    Returns
    -------
    iterator of Neighbours
        For the centres in turn, about a million particles at a time. A sphere is never split.
    """
    points = np.asarray(centres, np.float64)
    points = points.reshape(0, 3) if points.size == 0 else np.atleast_2d(points)
    reaches = np.asarray(radii, np.float64)
    with state.communicator.agreeing_on_input():
        if points.shape[1:] != (3,) or reaches.shape not in ((), (len(points),)):
            raise InputError(
                "centres must have the shape (n, 3), and radii be one number or n; the shapes are "
                f"{points.shape} and {reaches.shape}"
            )
        if not (np.isfinite(points).all() and (reaches >= 0).all()):
            raise InputError("centres must be finite, and radii must be numbers of 0 or more")
    reaches = np.minimum(np.broadcast_to(reaches, len(points)) / state.box.size, 1.0)
    search = _Search(state, to_fixed_point(points, state.box.size), reaches * FIXED_POINT_RANGE)
    return search.pieces(on_device)


class _Search:
    """All is in fixed-point units. Collective."""

    def __init__(self, state: State, centres: Array, reaches: Array) -> None:
        self._state = state
        self._centres = centres
        self._reaches = reaches
        self._queries = Queries(state)
        self._kernels = kernels_for(self._queries.backend)
        self._grid = (self._queries.particles["position"], *self._queries.cells())

    def pieces(self, on_device: bool) -> Iterator[Neighbours]:
        spheres, route = route_to_slabs(self._state, self._centres, self._reaches)
        asked = route.send(self._centres[spheres]), route.send(self._reaches[spheres])
        most = route.reply(self._kernels.most_within(*self._grid, *asked))
        before = offsets_of(np.bincount(spheres, most, len(self._centres)).astype(np.int64))
        cuts = np.searchsorted(before, np.arange(0, before[-1], ROWS_PER_PIECE), "right") - 1
        edges = np.unique([0, *cuts, len(self._centres)]).tolist()
        edges += edges[-1:] * (int(self._state.communicator.max(len(edges))) - len(edges))
        for first, stop in pairwise(edges):
            offsets, *columns = self._fetch(self._centres[first:stop], self._reaches[first:stop])
            if first < stop:
                columns = columns if on_device else [*map(self._queries.memory.download, columns)]
                yield Neighbours(slice(first, stop), offsets, *columns)

    def _fetch(self, centres: Array, reaches: Array) -> list[Array]:
        state, kernels, memory = self._state, self._kernels, self._queries.memory
        communicator = state.communicator
        spheres, route = route_to_slabs(state, centres, reaches)
        asked = route.send(centres[spheres]), route.send(reaches[spheres])
        rows, counts = kernels.rows_within(*self._grid, *asked)
        sent = np.bincount(route.sources, counts, communicator.size).astype(np.int64)
        received = communicator.alltoall(sent)
        counts = route.reply(counts)
        order = None
        if (np.diff(spheres) < 0).any():  # they arrive by rank
            turns = np.argsort(spheres, kind="stable")
            order = memory.upload(rows_of_runs(offsets_of(counts)[turns], counts[turns]))

        def bring(name: str) -> Array:
            values = kernels.take(self._queries.particles[name], rows)
            values = communicator.alltoallv(values, sent, received, memory)
            return values if order is None else kernels.take(values, order)

        offsets = offsets_of(np.bincount(spheres, counts, len(centres)).astype(np.int64))
        unit = state.box.size / FIXED_POINT_RANGE
        separation = kernels.separations(bring("position"), centres, offsets, unit)
        velocity = bring("momentum")
        velocity /= np.float32(state.scale_factor)
        return [offsets, separation, velocity, bring("id")]
