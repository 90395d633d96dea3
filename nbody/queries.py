"""What the built-in analyses ask of a rank's particles, answered where the particles are.

From a GPU only the answers are downloaded. Rows and per-particle values stay in its memory.
"""

import numpy as np

from nbody.gravity.pm import PowerMeter
from nbody.hooks import Drift, State
from nbody.kernels.arrays import Array, Columns
from nbody.kernels.cells import CellWindow


class Queries:
    """Of the particles between steps."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.backend = state._backend
        self.particles = state._particles
        self.memory = state._backend.memory
        self.count = len(state._particles)

    def density(self, radius: float) -> Array:
        """`State.kernel_density`, left in `memory`. Collective."""
        return self._state._density(radius)

    def dense_rows(self, density: Array, bound: float) -> Array:
        """The rows where it is greater."""
        return self.backend.rows_above(density, bound)

    def sampled_rows(self, bound: int) -> Array:
        """The rows whose ID's hash is less."""
        return self.backend.rows_sampled(self.particles["id"], bound)

    def rows_among(self, ids: Array) -> Array:
        """The rows that have one of these ascending IDs."""
        return self.backend.rows_among(self.particles["id"], ids)

    def fetch(self, rows: Array, names: tuple[str, ...], density: Array | None = None) -> Columns:
        """On the host, some of "id", "position", "velocity" and "density" at those rows."""
        sources = {"velocity": self.particles["momentum"], "density": density}
        columns = {}
        for name in names:
            values = sources[name] if name in sources else self.particles[name]
            assert values is not None
            columns[name] = self.backend.take(values, rows)
        if (velocity := columns.get("velocity")) is not None:
            a = np.float32(self._state.scale_factor)
            self._state.threads.over_rows(
                lambda p: np.divide(velocity[p], a, velocity[p]), len(velocity)
            )
        return columns

    def cells(self) -> tuple[Array, CellWindow]:
        """Where each of this rank's cells starts among the particles, and which cells they are."""
        slabs = self._state.slabs
        window = CellWindow(slabs.per_side, int(slabs.planes.start), len(slabs.planes))
        return self._state._cells, window

    def power(self, meter: PowerMeter) -> Array:
        """The meter's sums, which the step may have left in it. Collective."""
        if meter.sums is None:
            fullest = self._state.communicator.max(self.backend.fullest_cell(self._state._cells))
            meter.measure(self.backend, self.particles["position"], self._state.slabs, int(fullest))
        sums = meter.sums
        meter.sums = None
        assert sums is not None
        return sums


class DriftQueries:
    """Of the particles as they set out on a drift."""

    def __init__(self, drift: Drift) -> None:
        self.backend = drift._backend
        self.particles = drift._particles
        self.midpoints = drift._midpoints
        """By rung, the scale factor to which the momenta have been kicked."""
