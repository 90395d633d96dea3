"""Find 64-bit keys in an array, from inside kernels, several times faster than by bisection."""

import numpy as np

from nbody.arrays import Array
from nbody.compilation import inlined, kernel
from nbody.sorting import bit_length


@inlined
def slot_of(slots: Array, keys: Array, key: int) -> int:
    """The slot that holds the row of `key`, or else the free one (-1) where it would go."""
    mask = len(slots) - 1
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    slot = np.int64(
        (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(32)
    )
    while slots[slot & mask] >= 0 and keys[slots[slot & mask]] != key:
        slot += 1
    return slot & mask  # type: ignore[return-value]


@inlined
def row_of(slots: Array, keys: Array, key: int) -> int:
    """The row of `key`, or -1."""
    row: int = slots[slot_of(slots, keys, key)]
    return row


@kernel
def empty_slots(capacity: int) -> Array:
    """Slots for this many keys."""
    return np.full(1 << bit_length(2 * capacity), -1, np.int32)


@kernel
def index_of(keys: Array) -> Array:
    """The slots of fewer than 2³¹ keys. Of equal keys, the last is found."""
    slots = empty_slots(len(keys))
    for row in range(len(keys)):
        slots[slot_of(slots, keys, keys[row])] = row
    return slots


@kernel
def rows_of(known: Array, keys: Array) -> Array:
    """The row of each of `keys` in `known`, or -1."""
    slots, rows = index_of(known), np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        rows[index] = row_of(slots, known, keys[index])
    return rows
