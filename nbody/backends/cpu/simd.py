"""Explicit float32 vectors for kernels.

The compiler's own vectoriser needs `fastmath` to reorder a sum, and may then order it
differently from one build to the next. With these, the order is in the source. They lower to
generic LLVM vectors, so they work on any processor; only the reciprocal root is x86-specific.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

Vector = Any
"""A value that exists only inside kernels. It supports +, - and * with its own kind."""


def _target_features() -> list[str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on some platforms
            features = ""
    return str(features).split(",")


_FEATURES = _target_features()
LANES = 16 if "+avx512f" in _FEATURES else 8
"""The width of the widest vectors of the processor that numba compiles for."""

_FLOAT, _INTEGER = ir.FloatType(), ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.width))


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(definition))


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """Call an LLVM function that returns the type of its first argument."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{a.type.count}f32", a, b, c)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INTEGER, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _filled(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * vector_type.count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, target: Any) -> Any:
    """A pointer to flat element `arguments[1]` of the contiguous array `arguments[0]`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), target.as_pointer())


@_operation
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """`width` values from a flat index of a contiguous float32 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = ir.VectorType(_FLOAT, width.literal_value)
        return builder.load(_address(context, builder, signature, arguments, target), align=4)

    return _VectorType(width.literal_value)(array, types.int64, width), generate


@_operation
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=4)

    return types.none(array, types.int64, vector), generate


@_operation
def add_rounded(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Round non-negative values and add them at a flat index of a contiguous int32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = ir.VectorType(_INTEGER, vector.width)
        address = _address(context, builder, signature, arguments, target)
        raised = builder.fadd(arguments[2], _filled(arguments[2].type, 0.5))
        total = builder.add(builder.load(address, align=4), builder.fptosi(raised, target))
        builder.store(total, address, align=4)

    return types.none(array, types.int64, vector), generate


@_operation
def splat(_: Any, value: Any, width: Any) -> Any:
    """A vector with one value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(ir.VectorType(_FLOAT, 1), ir.Undefined)
        single = builder.insert_element(empty, arguments[0], _INTEGER(0))
        return _shuffle(builder, single, [0] * width.literal_value)

    return _VectorType(width.literal_value)(types.float32, width), generate


@_operation
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return a(a, b, c), generate


@_operation
def where_less(_: Any, a: Any, b: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where a < b, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return a(a, b, chosen, otherwise), generate


@_operation
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while value.type.count > 1:
            lanes = list(range(value.type.count))
            half = len(lanes) // 2
            low, high = (_shuffle(builder, value, part) for part in (lanes[:half], lanes[half:]))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INTEGER(0))

    return types.float32(vector), generate


@_operation
def reciprocal_root(_: Any, vector: Any, refined: Any) -> Any:
    """1/√x for a vector of `LANES`: good to 6e-5, or to rounding if `refined`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        if "+avx512f" in _FEATURES:
            estimate = _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", x, x, ir.IntType(16)(-1))
        elif "+avx" in _FEATURES:  # only 12 bits, so always refined
            return _newton_step(builder, x, _call(builder, "llvm.x86.avx.rsqrt.ps.256", x))
        else:
            return builder.fdiv(_filled(x.type, 1.0), _call(builder, f"llvm.sqrt.v{LANES}f32", x))
        return builder.select(arguments[1], _newton_step(builder, x, estimate), estimate)

    return vector(vector, types.boolean), generate


def _newton_step(builder: Any, x: Any, estimate: Any) -> Any:
    excess = _multiply_add(builder, builder.fmul(x, estimate), estimate, _filled(x.type, -3.0))
    return builder.fmul(builder.fmul(estimate, _filled(x.type, -0.5)), excess)


def _define_arithmetic(python_operator: Any, instruction: str) -> None:
    @_operation
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return a(a, b), generate

    def implementation(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return lanewise(a, b)

        return apply if isinstance(a, _VectorType) and a == b else None

    overload(python_operator, jit_options={"forceinline": True})(implementation)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
