"""Find 64-bit keys in an array, from inside kernels, several times faster than by bisection."""

import numpy as np

from nbody.kernels.arrays import Array, read_only
from nbody.kernels.compilation import as_int, inlined, kernel
from nbody.kernels.gathering import prefetch
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads, claim

_BATCH = 1024  # keys, for which many reads from memory are under way at once
_AHEAD = 32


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


@inlined
def _prefetch_slot(slots: Array, keys: Array, row: int) -> None:
    prefetch(slots, _first_slot(keys[np.uint64(min(row, len(keys) - 1))]) & len(slots) - 1)


@kernel
def empty_slots(capacity: int) -> Array:
    """Slots for this many keys."""
    return np.full(1 << bit_length(2 * capacity), -1, np.int32)


@kernel
def index_of(keys: Array) -> Array:
    """The slots of fewer than 2³¹ keys. Of equal keys, the last is found."""
    slots = empty_slots(len(keys))
    for row in range(len(keys)):
        _prefetch_slot(slots, keys, row + _AHEAD)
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
    for row in range(len(keys)):
        _prefetch_slot(slots, keys, row + _AHEAD)
        slot = _first_slot(keys[row])
        while claim(slots, slot & mask, first_row + row) >= 0:
            slot += 1


@kernel
def rows_of(known: Array, keys: Array) -> Array:
    """The row of each of `keys` in `known`, or -1."""
    slots = index_of(known)
    rows, workspace = np.empty(len(keys), np.int64), np.empty((2, _BATCH + 1), np.uint64)
    for first in range(0, len(keys), _BATCH):
        _look_up(slots, known, keys[first : first + _BATCH], rows[first:], workspace)
    return rows


@kernel
def find_rows(slots: Array, keys: Array, wanted: Array, found: Array) -> Array:
    """Mark which of the `wanted` are among `keys`, and return the rows of those."""
    rows = np.empty(len(wanted) + 1, np.int64)
    answers, workspace = np.empty(_BATCH, np.int64), np.empty((2, _BATCH + 1), np.uint64)
    count = 0
    for first in range(0, len(wanted), _BATCH):
        some = wanted[first : first + _BATCH]
        _look_up(slots, keys, some, answers, workspace)
        for index in range(len(some)):
            rows[np.uint64(count)] = answers[index]
            found[np.uint64(first + index)] = answers[index] >= 0
            count += answers[index] >= 0
    return rows[:count]


@inlined
def _look_up(slots: Array, keys: Array, batch: Array, rows: Array, workspace: Array) -> None:
    """Write each `row_of` for one batch, which takes each probe together and with no branch."""
    mask = np.uint64(len(slots) - 1)
    places, unsure = workspace[0], workspace[1]
    left = len(batch)
    for index in range(left):
        places[index], unsure[index] = _first_slot(batch[index]), index
        prefetch(slots, places[index] & mask)
    while left:
        taken = 0
        for entry in unsure[:left]:
            rows[entry] = row = slots[places[entry] & mask]
            prefetch(keys, max(row, 0))
            unsure[np.uint64(taken)] = entry
            taken += row >= 0
        left = 0
        for entry in unsure[:taken]:
            unsure[np.uint64(left)] = entry
            places[entry] += np.uint64(1)
            left += keys[np.uint64(rows[entry])] != batch[entry]
