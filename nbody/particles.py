"""One rank's particles."""

import numpy as np

from nbody.kernels.arrays import Array, Columns
from nbody.kernels.memory import HOST, Memory

_SPARE_FRACTION = 0.03


class Particles:
    """Named columns with spare rows, so that a few arrivals do not copy them all.

    The stepper's columns are `position` (n × 3 uint32, fixed point), `momentum` (n × 3 float32,
    a·v in km/s) and `id` (uint64); and, once forces are known, `mesh_force` and `pair_force`
    (n × 3 float32, sums of Δx/|Δx|³ in (Mpc/h)⁻²) and `rung` (uint8).

    The columns are in `memory`.
    """

    def __init__(self, columns: Columns, memory: Memory = HOST) -> None:
        self.memory = memory
        self._storage = dict(columns)
        self._count = len(columns["position"])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Array:
        return self._storage[name][: self._count]

    @property
    def names(self) -> list[str]:
        """Those of the columns."""
        return list(self._storage)

    @property
    def columns(self) -> list[Array]:
        """Their values, in that order."""
        return [self[name] for name in self._storage]

    def move_to(self, memory: Memory) -> None:
        """Keep the columns in another memory from now on."""
        for name in self._storage if memory is not self.memory else ():
            self._storage[name] = memory.upload(self.fetch(name))
        self.memory = memory

    def fetch(self, name: str, rows: Array | slice = slice(None)) -> Array:
        """Some rows (indices, a mask or a slice) of a column, on the host. It may be a view."""
        if isinstance(rows, slice):
            return self.memory.download(self[name][rows])
        rows = np.asarray(rows)
        indices = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)
        return self.memory.download(self.memory.take(self[name], indices))

    def add_column(self, name: str, row: tuple[int, ...], dtype: type) -> None:
        """Carry another value, of this shape and at first zero, along with each particle."""
        room = len(self._storage["position"])
        self._storage[name] = self.memory.arrays.zeros((room, *row), dtype)

    def rename_column(self, name: str, new_name: str) -> None:
        """It replaces any column that has the new name."""
        self._storage[new_name] = self._storage.pop(name)

    def drop_column(self, name: str) -> None:
        """Free a column's memory, if there is such a column."""
        self._storage.pop(name, None)

    def resize(self, kept: int, count: int) -> None:
        """Have `count` rows, of which the first `kept` keep their values."""
        self._count = count
        capacity = int(count * (1 + _SPARE_FRACTION)) + 64
        for name, values in self._storage.items():
            if not count <= len(values) <= capacity * (1 + 4 * _SPARE_FRACTION):
                resized = self.memory.arrays.empty((capacity, *values.shape[1:]), values.dtype)
                resized[:kept] = values[:kept]
                self._storage[name] = resized
