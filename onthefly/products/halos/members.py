"""The members of groups and halos, held as rows of the particles and not as copies of them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns, offsets_of, read_only
from nbody.parallel.routing import Route
from nbody.queries import Queries
from onthefly.products.halos.device import kernels_for
from onthefly.products.halos.kernels import HaloKernels

WAS_TRACER = "was_tracer"
"""The column of the particles that `trees.tracers` keeps, in a run that has trees."""

_NAMES = "position", "id", "velocity", "density", "index"


def first_rows(state: State) -> Array:
    """Where each rank's particles start in the canonical order. Collective."""
    return offsets_of(np.array(state.communicator.gather_all(Queries(state).count)))


class Pool:
    """A rank's own particles, and after them its guests: other ranks' members of its groups.

    Its columns and its rows are in the back end's memory. Making one is collective.
    """

    def __init__(self, state: State, density: Array | None) -> None:
        queries = Queries(state)
        particles = queries.particles
        self.backend = queries.backend
        self.kernels = kernels_for(queries.backend)
        self.own_count = queries.count
        self._communicator = state.communicator
        self._starts = first_rows(state)
        self._scale_factor = np.float32(state.scale_factor)
        self._own = {"velocity": particles["momentum"]}
        if density is not None:
            self._own["density"] = density
        self._own |= {
            n: particles[n] for n in ("position", "id", WAS_TRACER) if n in particles.names
        }
        self._guests: Columns = {}

    def lend(self, rows: Array, sent: Array, received: Array) -> None:
        """Send some rows to other ranks, so many to each, and take in theirs. Collective."""
        memory = self.kernels.memory
        guests = {
            name: self._communicator.alltoallv(
                self._take_own(name, rows, self.kernels), sent, received, memory
            )
            for name in (*self._own, "index")
        }
        self._guests = guests if received.any() else {}

    def take(self, name: str, rows: Array, kernels: HaloKernels) -> Array:
        """One column at some rows. `index` is the place in the canonical order of all ranks."""
        if self._guests:
            values = self._take_own(name, np.minimum(rows, np.int32(self.own_count - 1)), kernels)
            places, guests = self._guests_among(rows, kernels)
            values[places] = kernels.take(self._guests[name], guests)
        else:
            values = self._take_own(name, rows, kernels)
        if name == "velocity":
            values /= self._scale_factor
        return values

    def flag_at_home(self, rows: Array, flags: Array) -> None:
        """Set the `flags` of the own particles that any rank's `rows` stand for. Collective."""
        kernels = self.kernels
        memory = kernels.memory
        indices = np.empty(0, np.int64)
        if self._guests:
            guests = self._guests_among(rows, kernels)[1]
            indices = memory.download(kernels.take(self._guests["index"], guests))
            rows = kernels.take(rows, kernels.rows_where(rows < np.int32(self.own_count)))
        route = Route(self._communicator, np.searchsorted(self._starts, indices, "right") - 1)
        lent = route.send(indices) - self._starts[self._communicator.rank]
        for own in (rows, memory.upload(lent.astype(np.int32))):
            if len(own):
                flags[own] = 1

    def _take_own(self, name: str, rows: Array, kernels: HaloKernels) -> Array:
        if name == "index":
            indices: Array = rows.astype(np.int64) + self._starts[self._communicator.rank]
            return indices
        return kernels.take(self._own[name], rows)

    def _guests_among(self, rows: Array, kernels: HaloKernels) -> tuple[Array, Array]:
        """Their places in `rows`, and their numbers among the guests."""
        places = kernels.rows_where(rows >= np.int32(self.own_count))
        return places, kernels.take(rows, places) - np.int32(self.own_count)


class Members(Mapping[str, Array]):
    """Some int32 `rows` of a pool, with any `flags` of their own.

    As a mapping it gives whole columns on the host, and keeps them. The built-in analyses use its
    methods instead, so that only what they need leaves a GPU. It holds while the particles rest.
    """

    def __init__(
        self,
        pool: Pool,
        rows: Array,
        flags: Columns | None = None,
        kernels: HaloKernels | None = None,
    ) -> None:
        self.pool = pool
        self.rows = rows
        self.kernels = kernels or pool.kernels
        self._flags = flags or {}
        self._names = (*_NAMES, *self._flags)
        self._kept: Columns = {}
        self._samples: dict[int, tuple[Array, Members]] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._kept:
            self._kept[name] = read_only(self.fetch(name))
        return self._kept[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def take(self, name: str) -> Array:
        """A column, in the back end's memory."""
        if name in self._flags:
            return self._flags[name]
        return self.pool.take(name, self.rows, self.kernels)

    def fetch(self, name: str) -> Array:
        """A column, on the host."""
        return self.kernels.memory.download(self.take(name))

    def at(self, places: Array) -> "Members":
        """Those at some places, which are in the back end's memory."""
        take = self.kernels.take
        flags = {name: take(values, places) for name, values in self._flags.items()}
        return Members(self.pool, take(self.rows, places), flags, self.kernels)

    def batch(self, offsets: Array, first: int, stop: int) -> tuple["Members", Array]:
        """Those of a range of objects, and their offsets, for one of `HaloKernels.over_batches`."""
        part = slice(int(offsets[first]), int(offsets[stop]))
        flags = {name: values[part] for name, values in self._flags.items()}
        members = Members(self.pool, self.rows[part], flags, self.kernels.alone())
        return members, offsets[first : stop + 1] - offsets[first]

    def sampled(self, bound: int) -> tuple[Array, "Members"]:
        """Those whose ID's hash is less, after their ascending places on the host."""
        if bound not in self._samples:
            places = self.pool.backend.rows_sampled(self.take("id"), bound).astype(np.int32)
            self._samples[bound] = self.kernels.memory.download(places), self.at(places)
        return self._samples[bound]

    def keep(self) -> None:
        """Copy every column to the host now, so that they outlast the particles' rest."""
        self._kept = dict(self)

    def release(self) -> None:
        """After `keep`, let go of the particles."""
        vars(self).update(pool=None, rows=None, _flags={}, _samples={})
