"""The operations of `Backend` that choose, pack and move the rows that travel between ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import cupy
import numpy as np

from nbody.backends.cuda.device import Device
from nbody.backends.cuda.source import STEPPER
from nbody.backends.interface import record_words
from nbody.kernels.arrays import Array, offsets_of


class _Columns(NamedTuple):
    """`Columns` of exchange.cu."""

    starts: list[Array | None]
    row_bytes: list[int]
    column_count: int
    record_words: int

    @classmethod
    def of(cls, columns: Sequence[Array]) -> "_Columns":
        spare = STEPPER.constant("MOST_COLUMNS") - len(columns)
        sizes = [values.dtype.itemsize * int(np.prod(values.shape[1:])) for values in columns]
        words = sum(map(record_words, columns))
        return cls([*columns, *[None] * spare], sizes + [0] * spare, len(columns), words)


class RowExchange:
    """That part of `CudaBackend`. Only `rim_rows` waits for the device."""

    memory: Device

    def rim_rows(self, position: Array, per_side: int, planes: range) -> tuple[Array, Array]:
        memory = self.memory
        count = len(position)
        counts = cupy.zeros(per_side, np.int32)
        places = cupy.empty(count, np.int32)
        memory.kernels.for_each(
            count,
            "place_in_planes",
            position,
            count,
            per_side,
            planes.start,
            planes.stop,
            counts,
            places,
        )
        found = memory.download(counts).astype(np.int64)
        starts = memory.upload(offsets_of(found))
        rows = cupy.empty(int(found.sum()), np.int32)
        memory.kernels.for_each(
            count, "list_by_plane", position, count, per_side, places, starts, rows
        )
        return rows, found

    def pack_rows(self, columns: Sequence[Array], rows: Array) -> Array:
        given = _Columns.of(columns)
        count = len(rows)
        records: Array = cupy.empty((count, given.record_words), np.uint32)
        self.memory.kernels.for_each(count, "pack_rows", given, rows, count, records)
        return records

    def unpack_rows(self, columns: Sequence[Array], records: Array) -> None:
        count = len(records)
        self.memory.kernels.for_each(count, "unpack_rows", _Columns.of(columns), records, count)

    def remove_rows(self, columns: Sequence[Array], rows: Array) -> None:
        kernels = self.memory.kernels
        count = len(rows)
        kept = len(columns[0]) - len(rows)
        tail = cupy.zeros(count + 2, np.int32)
        holes = cupy.empty(count, np.int32)
        kernels.for_each(count, "list_holes", rows, count, kept, tail, holes)
        kernels.for_each(count, "fill_holes", _Columns.of(columns), count, kept, tail, holes)
