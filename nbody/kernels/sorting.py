"""A radix sort for use inside kernels, several times faster than numba's own sort."""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, subroutine

_INSERTION_LIMIT = 20
_MOST_DIGIT_BITS = 11
_GREATEST = 2**63 - 1
_STACK_START = (1 << _MOST_DIGIT_BITS) + 1
SORT_WORKSPACE = _STACK_START + 2 * 8 * (1 << _MOST_DIGIT_BITS)
"""The int64 entries that `sort_words` needs: a histogram and a stack of unsorted buckets."""


@inlined
def bit_length(value: int) -> int:
    """The number of bits that a non-negative int64 needs."""
    length: int = 64 - leading_zeros(np.int64(value))
    return length


@subroutine
def sort_words(words: Array, scratch: Array, workspace: Array) -> None:
    """Sort non-negative int64 `words` in place; `scratch` is at least as long."""
    top = _STACK_START
    if len(words) > _INSERTION_LIMIT:
        workspace[top], workspace[top + 1] = 0, len(words)
        top += 2
    while top > _STACK_START:
        top -= 2
        first = workspace[top]
        buckets = _distribute(words[first : workspace[top + 1]], scratch, workspace)
        start = 0
        for bucket in range(buckets):
            stop = workspace[bucket]
            if stop - start > _INSERTION_LIMIT:
                workspace[top], workspace[top + 1] = first + start, first + stop
                top += 2
            start = stop
    # Every word is now within its small bucket of the right place. The three greatest so far wait
    # in registers, which settles nearly all with no branch to mispredict.
    low = middle = high = -_GREATEST
    for index in range(len(words) + 3):
        word = words[np.uint64(index)] if index < len(words) else _GREATEST
        word, high = min(word, high), max(word, high)
        word, middle = min(word, middle), max(word, middle)
        word, low = min(word, low), max(word, low)
        place = index - 3
        while place > 0 and words[np.uint64(place - 1)] > word:
            words[np.uint64(place)] = words[np.uint64(place - 1)]
            place -= 1
        if place >= 0:
            words[np.uint64(place)] = word


@inlined
def _distribute(words: Array, scratch: Array, ends: Array) -> int:
    """Order `words` by their leading digit. Returns the bucket count and fills in their ends."""
    least = most = words[0]
    for index in range(len(words)):
        least = min(least, words[index])
        most = max(most, words[index])
    if least == most:
        return 0
    shift = max(0, bit_length(most - least) - min(_MOST_DIGIT_BITS, bit_length(len(words))))
    buckets: int = ((most - least) >> shift) + 1
    for bucket in range(buckets):
        ends[bucket] = 0
    for index in range(len(words)):
        scratch[index] = words[index]
        ends[np.uint64((words[index] - least) >> shift)] += 1
    total = 0
    for bucket in range(buckets):
        ends[bucket], total = total, total + ends[bucket]
    for index in range(len(words)):
        digit = np.uint64((scratch[index] - least) >> shift)
        words[np.uint64(ends[digit])] = scratch[index]
        ends[digit] += 1
    return buckets
