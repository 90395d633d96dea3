"""Find 64-bit keys in an array, from inside kernels, several times faster than by bisection."""

import numpy as np

from nbody.kernels.arrays import Array, read_only
from nbody.kernels.compilation import as_int, inlined, kernel
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads, claim

_BATCH = 256


def as_keys(values: Array) -> Array:
    """Any 64-bit integers, in the one form for which these kernels are compiled."""
    return read_only(np.ascontiguousarray(values).view(np.int64))


@inlined
def _first_slot(key: int) -> int:
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return as_int(mixed >> np.uint64(32))


@inlined
def slot_of(slots: Array, keys: Array, key: int) -> int:
    """The slot that holds the row of `key`, or else the free one (-1) where it would go."""
    mask = len(slots) - 1
    slot = _first_slot(key)
    while slots[slot & mask] >= 0 and keys[slots[slot & mask]] != key:
        slot += 1
    return slot & mask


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


def index_of_distinct(threads: Threads, keys: Array) -> Array:
    """`index_of` keys that all differ. The slots may depend on the threads, but no answer does."""
    slots = np.empty(1 << (2 * len(keys)).bit_length(), np.int32)
    threads.over_rows(lambda part: slots[part].fill(-1), len(slots))
    threads.over_rows(lambda part: _claim_slots(slots, keys[part], part.start), len(keys))
    return slots


@kernel
def _claim_slots(slots: Array, keys: Array, first_row: int) -> None:
    mask = len(slots) - 1
    places = np.empty(_BATCH, np.int64)
    for first in range(0, len(keys), _BATCH):
        some = keys[first : first + _BATCH]
        for index in range(len(some)):  # reads in a pass of their own, since a claim waits for all
            slot = _first_slot(some[index]) & mask
            places[index] = slot + (slots[np.uint64(slot)] >= 0)
        for index in range(len(some)):
            slot = places[index]
            while claim(slots, slot & mask, first_row + first + index) >= 0:
                slot += 1


@kernel
def rows_of(known: Array, keys: Array) -> Array:
    """The row of each of `keys` in `known`, or -1."""
    slots = index_of(known)
    rows = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        rows[index] = row_of(slots, known, keys[index])
    return rows


@kernel
def find_rows(slots: Array, keys: Array, wanted: Array, found: Array) -> Array:
    """Mark which of the `wanted` are among `keys`, and return the rows of those."""
    rows = np.empty(len(wanted) + 1, np.int64)
    count = 0
    mask = len(slots) - 1
    guesses = np.empty(_BATCH, np.int64)
    unsure = np.empty(_BATCH + 1, np.uint64)
    for first in range(0, len(wanted), _BATCH):
        # In passes with no branch, so that many reads from memory are under way at once.
        some = wanted[first : first + _BATCH]
        left = 0
        for index in range(len(some)):
            guesses[index] = slots[np.uint64(_first_slot(some[index]) & mask)]
        for index in range(len(some) if len(keys) else 0):
            unsure[np.uint64(left)] = index
            left += (guesses[index] >= 0) & (keys[np.uint64(max(guesses[index], 0))] != some[index])
        for place in unsure[:left]:
            guesses[place] = row_of(slots, keys, some[place])
        for index in range(len(some)):
            rows[np.uint64(count)], found[np.uint64(first + index)] = (
                guesses[index],
                guesses[index] >= 0,
            )
            count += guesses[index] >= 0
    return rows[:count]
