"""A fixed-point coordinate's cell, and its place and its bits of the Morton key inside that cell.

numba widens all integer arithmetic to 64 bits. These stay in 32, of which a vector holds twice as
many.
"""

from typing import Any

import numpy as np
from numba import types

from nbody.backends.cpu.simd import operation, triple_at
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import as_float32, inlined

_SPREADS = (16, 0x030000FF), (8, 0x0300F00F), (4, 0x030C30C3), (2, 0x09249249)


@operation
def cell_along(_: Any, coordinate: Any, side: Any) -> Any:
    """The high half of their product, for under 2¹⁶ cells to a side."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, cells = arguments
        half = value.type(16)
        low = builder.mul(builder.and_(value, value.type(0xFFFF)), cells)
        high = builder.mul(builder.lshr(value, half), cells)
        return builder.lshr(builder.add(high, builder.lshr(low, half)), half)

    return types.uint32(types.uint32, types.uint32), generate


@inlined
def place_in_cell(coordinate: int, side: int) -> float:
    """The low half of their product, as a share of the cell's side."""
    return as_float32(np.float32(np.uint32(coordinate * side)) * np.float32(2.0**-32))


@operation
def _key_bits(_: Any, coordinate: Any, side: Any) -> Any:
    """The ten highest bits of the low half of their product, moved to three times their places."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = arguments[0].type
        bits = builder.lshr(builder.mul(*arguments), word(22))
        for shift, mask in _SPREADS:
            bits = builder.and_(builder.or_(bits, builder.shl(bits, word(shift))), word(mask))
        return bits

    return types.uint32(types.uint32, types.uint32), generate


@inlined
def key_in_cell(position: Array, row: int, side: int) -> int:
    """A row's Morton key."""
    x, y, z = triple_at(position, row)
    key: int = _key_bits(x, side) << 2 | _key_bits(y, side) << 1 | _key_bits(z, side)
    return key
