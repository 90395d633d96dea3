"""One rank's particles."""

import numpy as np

from nbody.arrays import Array, Columns
from nbody.memory import HOST, Memory

_SPARE_FRACTION = 0.03


class Particles:
    """Named columns with spare rows, so that a few arrivals do not copy them all.

    The stepper's columns are `position` (n × 3 uint32, fixed point), `momentum` (n × 3 float32,
    a·v in km/s) and `id` (uint64); and, once forces are known, `mesh_force` and `pair_force`
    (n × 3 float32, sums of Δx/|Δx|³ in (Mpc/h)⁻²) and `rung` (uint8).

    The columns are in `memory`. Rows are named by numpy arrays.
    """

    def __init__(self, columns: Columns) -> None:
        self.memory = HOST
        self._storage = dict(columns)
        self._count = len(columns["position"])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Array:
        return self._storage[name][: self._count]

    @property
    def names(self) -> list[str]:
        """The columns."""
        return list(self._storage)

    def move_to(self, memory: Memory) -> None:
        """Keep the columns in another memory from now on."""
        for name in self._storage:
            self._storage[name] = memory.upload(self.fetch(name))
        self.memory = memory

    def fetch(self, name: str, rows: Array | slice = slice(None)) -> Array:
        """Some rows (indices, a mask or a slice) of a column, on the host. It may be a view."""
        if isinstance(rows, slice):
            return self.memory.download(self[name][rows])
        rows = np.asarray(rows)
        indices = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return self.memory.download(self.memory.take(self[name], indices))

    def add_column(self, name: str, values: Array) -> None:
        """Carry another value along with each particle."""
        self._storage[name] = values

    def take(self, rows: Array) -> Columns:
        """Copies of some rows."""
        rows = self.memory.upload(rows)
        return {name: values.take(rows, axis=0) for name, values in self._storage.items()}

    def replace(self, leaving: Array, arrivals: Columns) -> None:
        """Remove the ascending rows `leaving` and add `arrivals`. The order is not kept."""
        kept = self._count - len(leaving)
        holes = leaving[leaving < kept]
        stays = np.ones(len(leaving), bool)
        stays[leaving[len(holes) :] - kept] = False
        holes, fillers = map(self.memory.upload, (holes, kept + np.flatnonzero(stays)))
        self._count = kept + len(arrivals["position"])
        capacity = int(self._count * (1 + _SPARE_FRACTION)) + 64
        for name, values in self._storage.items():
            values[holes] = values.take(fillers, axis=0)
            if not self._count <= len(values) <= capacity * (1 + 4 * _SPARE_FRACTION):
                resized = self.memory.arrays.empty((capacity, *values.shape[1:]), values.dtype)
                resized[:kept] = values[:kept]
                self._storage[name] = resized
            self[name][kept:] = arrivals[name]
