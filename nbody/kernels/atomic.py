"""Updates of an integer in a flat array that other threads' kernels may be updating too.

They are in no set order, so they serve only where any order gives the same answer.
"""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.extending import intrinsic


def _operation(emit: Callable[[Any, Any, Any], Any]) -> Callable[[Any, Any, Any], int]:
    """A function of an array, an index and a value, which returns what was there before."""

    def definition(_: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(array)(context, builder, arguments[0]).data
            return emit(builder, builder.gep(data, [arguments[1]]), arguments[2])

        return array.dtype(array, types.int64, array.dtype), generate

    return cast(Callable[[Any, Any, Any], int], intrinsic(definition))


def _swap_if_free(builder: Any, pointer: Any, value: Any) -> Any:
    return builder.extract_value(builder.cmpxchg(pointer, value.type(-1), value, "monotonic"), 0)


add = _operation(lambda builder, at, value: builder.atomic_rmw("add", at, value, "monotonic"))
lower = _operation(lambda builder, at, value: builder.atomic_rmw("min", at, value, "monotonic"))
claim = _operation(_swap_if_free)
"""Put the value there if it holds -1."""
