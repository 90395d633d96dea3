"""Vector operations on lists of int64 entries: gather what they name, test it, and keep some.

A mask is an integer with one bit for each of `LANES` lanes.
"""

from typing import Any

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

_WORD = ir.IntType(64)


def _packed(builder: Any, vector: Any, mask: Any, width: int) -> Any:
    """With AVX2: eight floats, with the masked ones of its items of `width` floats in front."""
    items = 8 // width
    order = bytearray()
    for bits in range(2**items):
        kept = [lane for lane in range(8) if bits >> lane // width & 1]
        order += bytes(kept + [0] * (8 - len(kept)))
    name = f"lanes_kept_by_{width}"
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
        first = address(context, builder, signature, arguments, _WORD)
        rows = []
        of_table = signature.replace(args=signature.args[2:])
        for lane in range(LANES):
            row = builder.lshr(builder.load(builder.gep(first, [_WORD(lane)])), _WORD(TAG_BITS))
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
        pointer = address(context, builder, signature, arguments, ir.VectorType(_WORD, LANES))
        narrow = ir.VectorType(ir.IntType(32), LANES)
        tags = builder.trunc(builder.load(pointer, align=8), narrow)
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
def count_of(_: Any, mask: Any) -> Any:
    """How many lanes a mask has."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@operation
def keep(_: Any, entries: Any, index: Any, mask: Any, end: Any) -> Any:
    """Copy the masked ones of `LANES` entries to another flat index, `end`; return their end.

    Up to `LANES` places from `end` may be overwritten.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(_WORD, 8)
        (entries, index, mask, end) = arguments
        for first in range(0, LANES, 8):
            place = entries, builder.add(index, _WORD(first))
            values = builder.load(address(context, builder, signature, place, words), align=8)
            bits = builder.trunc(builder.lshr(mask, _WORD(first)), ir.IntType(8))
            flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), 8))
            if LANES == 16:
                name = "llvm.x86.avx512.mask.compress.v8i64"
                packed = call(builder, name, values, filled(words, 0), flags)
                builder.store(
                    packed, address(context, builder, signature, (entries, end), words), 8
                )
                end = builder.add(end, builder.ctpop(builder.zext(bits, _WORD)))
                continue
            if CAN_PERMUTE:
                for half in (0, 4):
                    four = shuffle(builder, values, list(range(half, half + 4)))
                    own = builder.and_(builder.lshr(mask, _WORD(half)), _WORD(15))
                    packed = _packed(
                        builder, builder.bitcast(four, ir.VectorType(FLOAT, 8)), own, 2
                    )
                    to = address(context, builder, signature, (entries, end), packed.type)
                    builder.store(packed, to, 8)
                    end = builder.add(end, builder.ctpop(own))
                continue
            for lane in range(8):  # with no branch, which could not be predicted
                value = builder.extract_element(values, _WORD(lane))
                builder.store(value, address(context, builder, signature, (entries, end), _WORD))
                end = builder.add(end, builder.and_(builder.lshr(mask, _WORD(lane)), _WORD(1)))
        return end

    return types.int64(entries, types.int64, types.int64, types.int64), generate


@operation
def keep_reals(_: Any, values: Any, end: Any, vector: Any, mask: Any) -> Any:
    """Store the masked lanes from flat index `end`, and return their end, as `keep` does."""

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
            builder.store(_packed(builder, vector, mask, 1), place, 4)
            return builder.add(end, builder.ctpop(mask))
        for lane in range(LANES):
            value = builder.extract_element(vector, _WORD(lane))
            builder.store(value, address(context, builder, signature, (values, end), FLOAT))
            end = builder.add(end, builder.and_(builder.lshr(mask, _WORD(lane)), _WORD(1)))
        return end

    return types.int64(values, types.int64, vector, types.int64), generate
