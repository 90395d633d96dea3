"""What the built-in analyses ask of a rank's particles, answered where the particles are.

From a GPU only the answers are downloaded. Rows and per-particle values stay in its memory.
"""

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.gravity.pm import PowerMeter
from nbody.hooks import Drift, State
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.cells import CellWindow
from nbody.kernels.sky import Cone


class Queries:
    """Of the particles between steps."""

    def __init__(self, state: State) -> None:
        self._state, self._backend, self._particles = state, state._backend, state._particles
        self.memory = state._backend.memory
        self.count = len(state._particles)

    def density(self, radius: float) -> Array:
        """`State.kernel_density`, left in `memory`. Collective."""
        return self._state._density(radius)

    def dense_rows(self, density: Array, bound: float) -> Array:
        """The rows where it is greater."""
        return self._backend.rows_above(density, bound)

    def sampled_rows(self, bound: int) -> Array:
        """The rows whose ID's hash is less."""
        return self._backend.rows_sampled(self._particles["id"], bound)

    def rows_among(self, ids: Array) -> Array:
        """The rows that have one of these ascending IDs."""
        return self._backend.rows_among(self._particles["id"], ids)

    def fetch(self, rows: Array, names: tuple[str, ...], density: Array | None = None) -> Columns:
        """On the host, some of "id", "position", "velocity" and "density" at those rows."""
        sources = {"velocity": self._particles["momentum"], "density": density}
        columns = {}
        for name in names:
            values = sources[name] if name in sources else self._particles[name]
            assert values is not None
            columns[name] = self._backend.take(values, rows)
        if (velocity := columns.get("velocity")) is not None:
            a = np.float32(self._state.scale_factor)
            self._state.threads.over_rows(
                lambda p: np.divide(velocity[p], a, velocity[p]), len(velocity)
            )
        return columns

    def radii_within(self, centres: Array, reaches: Array) -> tuple[Array, Array]:
        """See `Backend.radii_within`."""
        slabs = self._state.slabs
        window = CellWindow(slabs.per_side, int(slabs.planes.start), len(slabs.planes))
        position = self._particles["position"]
        return self._backend.radii_within(position, self._state._cells, window, centres, reaches)

    def picture(self, depth: float, pixels: int) -> Array:
        """The counts, by x and y, of this rank's particles with z under `depth` Mpc/h."""
        bound = int(depth / self._state.box.size * FIXED_POINT_RANGE)
        counts = self._backend.count_slice(self._particles["position"], bound, pixels)
        return counts.reshape(pixels, pixels)

    def power(self, meter: PowerMeter) -> Array:
        """The meter's sums, which the step may have left in it. Collective."""
        if meter.sums is None:
            fullest = self._state.communicator.max(self._backend.fullest_cell(self._state._cells))
            meter.measure(
                self._backend, self._particles["position"], self._state.slabs, int(fullest)
            )
        sums, meter.sums = meter.sums, None
        assert sums is not None
        return sums


class ConeCounter:
    """Counts by pixel the images that a cone sees, on one rank and with no message.

    A map that would be too large for the backend's memory is kept as lists on the host.
    """

    def __init__(self, drift: Drift, nside: int) -> None:
        self._backend = drift._backend
        self.keeps_a_map = 4 * 12 * nside**2 <= most_map_bytes(
            drift.box.particle_count / drift.communicator.size
        )
        self._counts = self._backend.memory.arrays.zeros(
            12 * nside**2 * self.keeps_a_map, np.uint32
        )
        self._lists: list[tuple[Array, Array]] = []

    def travel(self, drift: Drift) -> float:
        """A bound on how far a particle of this rank will move, in box sides."""
        momentum = self._backend.greatest_length(drift._particles["momentum"])
        return (1.001 * momentum * drift.fixed_point_factor + 1) / FIXED_POINT_RANGE

    def count(self, drift: Drift, shifts: Array, cone: Cone) -> Columns:
        """Count one drift's crossings. Returns, on the host, the sampled particles that cross.

        They have the stepper's columns, and `kicked`: the ∫dt/a, from the drift's start, to which
        the mesh force and the pair force are in their momenta.
        """
        particles = drift._particles
        paths = particles["position"], particles["momentum"], particles["id"]
        batch = (
            len(shifts) if self.keeps_a_map else max(1, _LISTED_AT_ONCE // max(1, len(particles)))
        )
        crossing = []
        for first in range(0, len(shifts), batch):
            rows, pixels = self._backend.count_on_cone(
                *paths, shifts[first : first + batch], cone, self._counts
            )
            crossing.append(rows)
            if len(pixels):
                self._lists.append(np.unique(pixels, return_counts=True))
                if sum(len(places) for places, _ in self._lists[1:]) > len(self._lists[0][0]):
                    self._lists = [self.seen()]
        if len(crossing) > 1:
            memory = self._backend.memory
            rows = memory.upload(np.unique(np.concatenate([memory.download(r) for r in crossing])))
        columns = {name: self._backend.take(particles[name], rows) for name in particles.names}
        kicked = drift.cosmology.kick_factor(drift.start, drift._midpoints)
        return columns | {"kicked": kicked[np.outer(columns.pop("rung"), [0, 1])]}

    def whole_map(self) -> Array:
        """Every pixel's count, on the host, if it `keeps_a_map`."""
        return self._backend.memory.download(self._counts)

    def seen(self) -> tuple[Array, Array]:
        """The ascending pixels that have a count, and those counts."""
        if not self._lists:
            return self._backend.nonzero(self._counts)
        pixels, counts = map(np.concatenate, zip(*self._lists, strict=True))
        pixels, places = np.unique(pixels, return_inverse=True)
        return pixels, np.bincount(places, counts).astype(np.int64)


def most_map_bytes(particles: float) -> float:
    """The largest whole map that a rank with so many particles keeps."""
    return max(2**26, 32 * particles)


_LISTED_AT_ONCE = 2**24  # images of particles
