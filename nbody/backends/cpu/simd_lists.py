"""Vector operations on lists of uint32 entries: gather what they name, test it, and keep some.

A mask is an integer with one bit for each of `LANES` lanes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nbody.backends.cpu.simd import (
    CAN_PERMUTE,
    FLOAT,
    LANES,
    VectorType,
    address,
    call,
    filled,
    operation,
    shuffle,
    transposed,
)

TAG_BITS = 6
"""An entry is a row's number above this many bits, which hold three fields of two."""

LANE_NUMBERS = np.arange(LANES, dtype=np.float32)

_WORD, _ENTRY = ir.IntType(64), ir.IntType(32)


def _packed(builder: Any, vector: Any, mask: Any) -> Any:
    """With AVX2: eight floats, with the masked ones in front."""
    order = bytearray()
    for bits in range(256):
        kept = [lane for lane in range(8) if bits >> lane & 1]
        order += bytes(kept + [0] * (8 - len(kept)))
    name = "lanes_kept"
    lanes = ir.VectorType(ir.IntType(8), 8)
    table = builder.module.globals.get(name) or cgutils.global_constant(
        builder.module, name, cgutils.make_bytearray(order)
    )
    chosen = builder.load(builder.gep(builder.bitcast(table, lanes.as_pointer()), [mask]), align=1)
    wide = builder.zext(chosen, ir.VectorType(ir.IntType(32), 8))
    return call(builder, "llvm.x86.avx2.permps", vector, wide)


@operation
def rows_as_columns(_: Any, entries: Any, index: Any, table: Any) -> Any:
    """The eight columns of a float32 table, in the rows that `LANES` entries name."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = address(context, builder, signature, arguments, _ENTRY)
        rows = []
        of_table = signature.replace(args=signature.args[2:])
        for lane in range(LANES):
            entry = builder.zext(builder.load(builder.gep(first, [_WORD(lane)])), _WORD)
            row = builder.lshr(entry, _WORD(TAG_BITS))
            place = arguments[2], builder.mul(row, _WORD(8))
            pointer = address(context, builder, of_table, place, ir.VectorType(FLOAT, 8))
            rows.append(builder.load(pointer, align=4))
        if LANES == 16:
            rows = [shuffle(builder, rows[i], list(range(16)), rows[i + 8]) for i in range(8)]
        return context.make_tuple(builder, signature.return_type, transposed(builder, rows))

    return types.UniTuple(VectorType(LANES), 8)(entries, types.int64, table), generate


@operation
def tag_fields(_: Any, entries: Any, index: Any) -> Any:
    """The three fields of `LANES` entries, highest first, as floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = ir.VectorType(_ENTRY, LANES)
        tags = builder.load(address(context, builder, signature, arguments, narrow), align=4)
        fields = (
            builder.and_(builder.lshr(tags, filled(narrow, shift)), filled(narrow, 3))
            for shift in (4, 2, 0)
        )
        values = [builder.sitofp(field, ir.VectorType(FLOAT, LANES)) for field in fields]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(VectorType(LANES), 3)(entries, types.int64), generate


@operation
def lanes_less(_: Any, a: Any, b: Any) -> Any:
    """The mask of the lanes where a < b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.zext(bits, _WORD)

    return types.int64(a, b), generate


@operation
def count_less(_: Any, counts: Any, a: Any, b: Any) -> Any:
    """Add 1 in the lanes where a < b. All three hold the bits of int32 values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(_ENTRY, a.width)
        so_far, one, other = (builder.bitcast(vector, kind) for vector in arguments)
        is_less = builder.zext(builder.icmp_signed("<", one, other), kind)
        return builder.bitcast(builder.add(so_far, is_less), arguments[0].type)

    return counts(counts, a, b), generate


@operation
def keep_reals(_: Any, values: Any, end: Any, vector: Any, mask: Any) -> Any:
    """Store the masked lanes from flat index `end`, and return their end.

    Up to `LANES` places from `end` may be overwritten. Entries may pass as reals.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, end, vector, mask = arguments
        if LANES == 16:
            bits = builder.trunc(mask, ir.IntType(LANES))
            flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
            name = "llvm.x86.avx512.mask.compress.v16f32"
            packed = call(builder, name, vector, vector, flags)
            builder.store(
                packed, address(context, builder, signature, (values, end), vector.type), 4
            )
            return builder.add(end, builder.ctpop(builder.zext(bits, _WORD)))
        if CAN_PERMUTE:
            place = address(context, builder, signature, (values, end), vector.type)
            builder.store(_packed(builder, vector, mask), place, 4)
            return builder.add(end, builder.ctpop(mask))
        for lane in range(LANES):
            value = builder.extract_element(vector, _WORD(lane))
            builder.store(value, address(context, builder, signature, (values, end), FLOAT))
            end = builder.add(end, builder.and_(builder.lshr(mask, _WORD(lane)), _WORD(1)))
        return end

    return types.int64(values, types.int64, vector, types.int64), generate
