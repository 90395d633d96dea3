"""Copy chosen rows of an array, on one thread, asking memory for them well ahead."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nbody.kernels.arrays import Array, read_only
from nbody.kernels.compilation import as_int, inlined, kernel

_AHEAD = 128  # rows: members come in short runs, which the processor cannot foresee


def gather(values: Array, rows: Array, out: Array) -> None:
    """Write `values[rows]` to the contiguous `out`. The rows are known to be in range.

    numpy would copy each row of three by a call, and widen 32-bit rows first.
    """
    is_plain = values.flags.c_contiguous and values.dtype.kind in "biuf"
    is_narrow = rows.itemsize == 4
    rows = np.ascontiguousarray(rows, None if is_narrow else np.int64)
    chosen = read_only(rows.view(np.uint32) if is_narrow else rows)
    if is_plain and values.shape[1:] == (3,) and values.itemsize == 4:
        words, taken = (each.reshape(-1).view(np.uint32) for each in (values, out))
        _gather_triples(read_only(words), chosen, taken)
    elif is_plain and values.ndim == 1 and is_narrow:
        word = f"u{values.itemsize}"
        _gather(read_only(values.view(word)), chosen, out.view(word))
    else:
        values.take(rows, 0, out, "clip")


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, number(0), number(2), number(1)])

    return types.none(array, types.int64), generate


prefetch = cast(Callable[[Any, Any], None], intrinsic(_prefetch))
"""Ask for a flat index of a contiguous array to be brought into the cache."""


@inlined
def _row_ahead(rows: Array, index: int) -> int:
    return as_int(rows[np.uint64(min(index + _AHEAD, len(rows) - 1))])


@kernel
def _gather(values: Array, rows: Array, out: Array) -> None:
    for index in range(len(rows)):
        prefetch(values, _row_ahead(rows, index))
        out[index] = values[np.uint64(rows[index])]


@kernel
def _gather_triples(values: Array, rows: Array, out: Array) -> None:
    for index in range(len(rows)):
        first = 3 * _row_ahead(rows, index)
        prefetch(values, first)
        prefetch(values, first + 2)  # one row in eight ends in another cache line
        for axis in range(3):
            out[np.uint64(3 * index + axis)] = values[np.uint64(3 * as_int(rows[index]) + axis)]
