"""Explicit vectors for kernels: of float32, and for sums that need it of float64.

The compiler's own vectoriser needs `fastmath` to reorder a sum, and may then order it
differently from one build to the next. With these, the order is in the source. They lower to
generic LLVM vectors, so they work on any processor; only the reciprocal root is x86-specific.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic, models, overload, register_model

Vector = Any
"""A value that exists only inside kernels. It supports +, - and * with its own kind."""


def _target_features() -> list[str]:
    """Those that numba compiles for, which may be fewer than the processor has."""
    features = numba.config.CPU_FEATURES
    listed = str(get_host_cpu_features() if features is None else features).split(",")
    # Switching a feature off takes all that build on it.
    return [name for name in listed if "-avx" not in listed or not name.startswith("+avx")]


_FEATURES = _target_features()
LANES = 16 if "+avx512f" in _FEATURES else 8
"""The width of the widest vectors of the processor that numba compiles for."""
CAN_PERMUTE = "+avx2" in _FEATURES
ROUGH_ROOTS = "+avx" in _FEATURES and LANES == 8

FLOAT = ir.FloatType()
_INTEGER = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, width: int, item: Any = types.float32) -> None:
        self.width = width
        self.item = item
        super().__init__(name=f"{item}x{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        item = manager[vector.item].get_value_type()
        super().__init__(manager, vector, ir.VectorType(item, vector.width))


def operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(definition))


def call(builder: Any, name: str, *arguments: Any) -> Any:
    """Call an LLVM function that returns the type of its first argument."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call(builder, f"llvm.fmuladd.v{a.type.count}{a.type.element.intrinsic_name}", a, b, c)


def shuffle(builder: Any, vector: Any, lanes: list[int], other: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INTEGER, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector if other is None else other, mask)


def _repeated(builder: Any, value: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, 1), ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, value, _INTEGER(0)), [0] * width)


def filled(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * vector_type.count)


def address(context: Any, builder: Any, signature: Any, arguments: Any, target: Any) -> Any:
    """A pointer to flat element `arguments[1]` of the contiguous array `arguments[0]`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), target.as_pointer())


@operation
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """`width` values from a flat index of a contiguous array, unchecked: float64, or 32 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = context.get_value_type(signature.return_type)
        return builder.load(address(context, builder, signature, arguments, target), align=4)

    item = types.float64 if array.dtype == types.float64 else types.float32
    return VectorType(width.literal_value, item)(array, types.int64, width), generate


@operation
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index of such an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], pointer, align=4)

    return types.none(array, types.int64, vector), generate


@operation
def triple_at(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous n × 3 array. With its stride known, a loop over rows can be vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        first = builder.mul(arguments[1], arguments[1].type(3), flags=["nsw"])
        places = (builder.add(first, first.type(axis), flags=["nsw"]) for axis in range(3))
        values = [builder.load(builder.gep(data, [place], inbounds=True)) for place in places]
        return context.make_tuple(builder, signature.return_type, values)

    signature = UniTuple(array.dtype, 3)(array, types.int64)
    return (signature, generate) if array.layout == "C" else None


@operation
def add_rounded(_: Any, array: Any, index: Any, vector: Any, factors: Any) -> Any:
    """Round non-negative products and add them at a flat index of a contiguous int32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = ir.VectorType(_INTEGER, vector.width)
        pointer = address(context, builder, signature, arguments, target)
        raised = _multiply_add(builder, arguments[2], arguments[3], filled(arguments[2].type, 0.5))
        total = builder.add(builder.load(pointer, align=4), builder.fptosi(raised, target))
        builder.store(total, pointer, align=4)

    return types.none(array, types.int64, vector, factors), generate


@operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One lane's value. It is fast only if the compiler can tell which."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(vector, types.int64), generate


@operation
def splat(_: Any, value: Any, width: Any) -> Any:
    """A vector with one value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0], width.literal_value)

    return VectorType(width.literal_value)(types.float32, width), generate


@operation
def store_interleaved(_: Any, array: Any, index: Any, x: Any, y: Any, z: Any) -> Any:
    """Write x, y, z and z again of each lane in turn, from a flat index of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def mixed(one: Any, other: Any, places: tuple[int, ...]) -> Any:
            """In each four lanes, which is all that quick shuffles can do."""
            fours = range(0, x.width, 4)
            lanes = [four + place % 4 + place // 4 * x.width for four in fours for place in places]
            return shuffle(builder, one, lanes, other)

        first = address(context, builder, signature, arguments, ir.VectorType(FLOAT, 4))
        for k in range(4):
            pairs = mixed(arguments[2], arguments[3], (2, 6, 3, 7) if k > 1 else (0, 4, 1, 5))
            nodes = mixed(pairs, arguments[4], (k % 2 * 2, k % 2 * 2 + 1, 4 + k, 4 + k))
            for four in range(0, x.width, 4):
                node = shuffle(builder, nodes, list(range(four, four + 4)))
                builder.store(node, builder.gep(first, [_INTEGER(four + k)]), align=4)

    return types.none(array, types.int64, x, y, z), generate


@operation
def sum_of_fours(_: Any, vector: Any) -> Any:
    """The sum of the four vectors of four that make one of sixteen."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _halved(builder, arguments[0], 4)

    return VectorType(4)(vector), generate


@operation
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return a(a, b, c), generate


@operation
def negated(_: Any, vector: Any) -> Any:
    """-x, which costs nothing inside a `multiply_add`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fneg(arguments[0])

    return vector(vector), generate


@operation
def where_less(_: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where a < b, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return a(a, b, chosen, otherwise), generate


@operation
def where_under_one(_: Any, square: Any, chosen: Any) -> Any:
    """`chosen` in the lanes where a positive number is under 1, and 0 in the rest.

    They are compared as integers, which leaves the multipliers' ports free.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.VectorType(_INTEGER, square.width))
        is_under = builder.icmp_signed("<", bits, filled(bits.type, 0x3F800000))
        return builder.select(is_under, arguments[1], filled(arguments[1].type, 0.0))

    return square(square, chosen), generate


@operation
def larger(_: Any, a: Any, b: Any) -> Any:
    """The larger in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return a(a, b), generate


@operation
def smaller(_: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return a(a, b), generate


@operation
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_halved(builder, arguments[0], 1), _INTEGER(0))

    return vector.item(vector), generate


def _halved(builder: Any, vector: Any, width: int) -> Any:
    """Add a vector's halves until it has so many lanes."""
    while vector.type.count > width:
        lanes = list(range(vector.type.count))
        half = len(lanes) // 2
        low, high = (shuffle(builder, vector, part) for part in (lanes[:half], lanes[half:]))
        vector = builder.fadd(low, high)
    return vector


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """An operation that reduces three vectors, and the last again, to a vector of four."""

    def reduced(_: Any, x: Any, y: Any, z: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def fold(one: Any, other: Any, run: int) -> Any:
                """Combine the halves of each run of lanes in the two."""
                lanes = [lane for lane in range(2 * one.type.count) if lane % run < run // 2]
                halves = lanes, [lane + run // 2 for lane in lanes]
                return combine(builder, *(shuffle(builder, one, half, other) for half in halves))

            width = x.width
            value = fold(
                fold(arguments[0], arguments[1], width),
                fold(arguments[2], arguments[2], width),
                width // 2,
            )
            for run in (4, 2)[width < 16 :]:
                value = fold(value, value, run)
            return shuffle(builder, value, [0, 1, 2, 3])

        return VectorType(4)(x, y, z), generate

    return operation(reduced)


totals = _across_lanes(lambda builder, a, b: builder.fadd(a, b))
minima = _across_lanes(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maxima = _across_lanes(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@operation
def cycled(_: Any, vector: Any) -> Any:
    """Of a vector of four that starts with x, y and z, one that starts with y, z and x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return shuffle(builder, arguments[0], [1, 2, 0, 3])

    return vector(vector), generate


@operation
def swap_transposed(_: Any, array: Any, one: Any, other: Any, stride: Any) -> Any:
    """Swap two squares of `LANES` rows, given by their flat indices, and transpose both."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def addresses(corner: Any) -> Iterator[Any]:
            for _ in range(LANES):
                place = arguments[0], corner
                yield address(context, builder, signature, place, ir.VectorType(FLOAT, LANES))
                corner = builder.add(corner, arguments[3])

        squares = [list(addresses(corner)) for corner in arguments[1:3]]
        loaded = [[builder.load(row, align=4) for row in square] for square in squares]
        for rows, square in zip(loaded, squares[::-1], strict=True):
            for row, pointer in zip(transposed(builder, rows), square, strict=True):
                builder.store(row, pointer, align=4)

    return types.none(array, types.int64, types.int64, types.int64), generate


def transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Each round swaps one bit of the row's number with the same bit of the lane's."""
    width = rows[0].type.count
    rows = list(rows)
    for bit in (1 << power for power in range(len(rows).bit_length() - 1)):
        low = [width + lane - bit if lane & bit else lane for lane in range(width)]
        for row in (row for row in range(len(rows)) if not row & bit):
            one = rows[row]
            other = rows[row + bit]
            rows[row] = shuffle(builder, one, low, other)
            rows[row + bit] = shuffle(builder, one, [lane + bit for lane in low], other)
    return rows


@operation
def reciprocal_root(_: Any, vector: Any, refined: Any) -> Any:
    """1/√x of `LANES` values: to rounding if `refined`, else to 14 bits, or 12 if `ROUGH_ROOTS`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        if "+avx512f" in _FEATURES:
            estimate = call(builder, "llvm.x86.avx512.rsqrt14.ps.512", x, x, ir.IntType(16)(-1))
        elif "+avx" in _FEATURES:
            estimate = call(builder, "llvm.x86.avx.rsqrt.ps.256", x)
        else:
            return builder.fdiv(filled(x.type, 1.0), call(builder, f"llvm.sqrt.v{LANES}f32", x))
        return builder.select(arguments[1], _newton_step(builder, x, estimate), estimate)

    return vector(vector, types.boolean), generate


def _newton_step(builder: Any, x: Any, estimate: Any) -> Any:
    excess = _multiply_add(builder, builder.fmul(x, estimate), estimate, filled(x.type, -3.0))
    return builder.fmul(builder.fmul(estimate, filled(x.type, -0.5)), excess)


def _define_arithmetic(python_operator: Any, instruction: str) -> None:
    @operation
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return a(a, b), generate

    def implementation(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return lanewise(a, b)

        return apply if isinstance(a, VectorType) and a == b else None

    overload(python_operator, jit_options={"forceinline": True})(implementation)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
