"""numpy's gathers, selections and sorts, shared among threads."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from nbody.kernels.arrays import Array, Columns, offsets_of, read_only
from nbody.kernels.compilation import kernel
from nbody.kernels.gathering import gather
from nbody.kernels.sorting import bit_length
from nbody.kernels.threads import Threads

_ROWS_PER_BUCKET = 2**16  # they are sorted in the level-2 cache
_MOST_BUCKETS = 1024
_SAMPLES_PER_BUCKET = 16


def take(threads: Threads, values: Array, rows: Array, out: Array | None = None) -> Array:
    """`values[rows]`, for rows that are known to be in range."""
    result = np.empty((len(rows), *values.shape[1:]), values.dtype) if out is None else out
    threads.over_rows(lambda part: gather(values, rows[part], result[part]), len(rows))
    return result


def take_rows(threads: Threads, columns: Columns, rows: Array) -> Columns:
    """`take` for every column."""
    return {name: take(threads, values, rows) for name, values in columns.items()}


def rows_where(threads: Threads, count: int, test: Callable[[slice], Array]) -> Array:
    """The ascending rows at which `test`, given some of `count` rows, is true."""

    def work(part: slice) -> Array:
        # few pages get written
        rows = np.empty(part.stop - part.start + 1, np.int64)
        found = 0
        for first in range(part.start, part.stop, _ROWS_PER_BUCKET):
            flags = test(slice(first, min(part.stop, first + _ROWS_PER_BUCKET)))
            found += _list_true(flags, first, rows[found:])
        return rows[:found]

    return joined(threads.over_rows(work, count), threads)


def run_offsets(threads: Threads, keys: Array) -> Array:
    """The offsets of the runs of equal keys."""

    def is_edge(part: slice) -> Array:
        flags = np.ones(part.stop - part.start, bool)
        first = max(1, part.start)
        inner = keys[first : part.stop]
        place = slice(first - part.start, first - part.start + len(inner))
        np.not_equal(inner, keys[first - 1 :][: len(inner)], flags[place])
        return flags

    return rows_where(threads, len(keys) + 1, is_edge)


def joined(parts: list[Array], threads: Threads | None = None) -> Array:
    """Arrays of one type, one after another, with no copy of a single one."""
    if len(parts) == 1 or threads is None or sum(map(len, parts)) < _ROWS_PER_BUCKET:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
    starts = offsets_of(np.array([len(part) for part in parts]))
    result = np.empty((starts[-1], *parts[0].shape[1:]), np.result_type(*parts))
    threads.map(lambda n: np.copyto(result[starts[n] : starts[n + 1]], parts[n]), range(len(parts)))
    return result


def sorted_with_order(threads: Threads, keys: Array) -> tuple[Array, Array]:
    """Keys (int64, not negative), ascending, and their rows. Equal keys keep their order."""
    count = len(keys)
    buckets = min(_MOST_BUCKETS, count // _ROWS_PER_BUCKET + 1)
    samples = np.sort(keys[:: count // (buckets * _SAMPLES_PER_BUCKET) + 1])
    splitters = samples[np.arange(1, buckets) * len(samples) // buckets]
    homes = np.empty(count, np.int16)
    given = read_only(keys)
    parts = threads.over_rows(lambda p: (p, _find_buckets(given[p], splitters, homes[p])), count)
    counts = np.array([found for _, found in parts])
    places = offsets_of(counts.T.ravel())[:-1].reshape(buckets, -1).T.copy()
    ordered, order = np.empty(count, np.int64), np.empty(count, np.int64)

    def scatter(number: int) -> None:
        part = parts[number][0]
        _scatter(given[part], homes[part], int(part.start), places[number], ordered, order)

    def finish(ends: tuple[int, int]) -> None:
        mine = ordered[slice(*ends)]
        rows = order[slice(*ends)]
        if len(words := _words_of(mine)):  # numpy sorts values far faster than it finds an order
            words.sort()
            _follow_words(words, mine, rows)
        else:
            inner = np.argsort(mine, kind="stable")
            mine[:], rows[:] = mine[inner], rows[inner]

    threads.map(scatter, range(len(parts)))
    threads.map(finish, pairwise(offsets_of(counts.sum(axis=0)).tolist()))
    return ordered, order


@kernel
def _list_true(flags: Array, first: int, rows: Array) -> int:
    count = 0
    for row in range(len(flags)):
        rows[np.uint64(count)] = first + row
        count += flags[row]
    return count


@kernel
def _words_of(keys: Array) -> Array:
    """Each key, less the least, above its place. There are none if they would not fit."""
    least, most = 2**63 - 1, 0
    for row in range(len(keys)):
        least, most = min(least, keys[row]), max(most, keys[row])
    bits = bit_length(len(keys))
    words = np.empty(len(keys) if bit_length(max(0, most - least)) + bits < 64 else 0, np.int64)
    for row in range(len(words)):
        words[row] = (keys[row] - least) << bits | row
    return words


@kernel
def _follow_words(words: Array, keys: Array, rows: Array) -> None:
    """Put the keys and their rows in the order of the sorted words, which are spoilt."""
    bits = bit_length(len(words))
    least = keys[words[0] & (1 << bits) - 1]
    for place in range(len(words)):
        keys[place] = (words[place] >> bits) + least
        words[place] = rows[np.uint64(words[place] & (1 << bits) - 1)]
    for place in range(len(words)):
        rows[place] = words[place]


@kernel
def _find_buckets(keys: Array, splitters: Array, homes: Array) -> Array:
    counts = np.zeros(len(splitters) + 1, np.int64)
    home = 0
    last = len(splitters)
    for row in range(len(keys)):
        key = keys[row]  # usually near the one before
        if (home and key < splitters[home - 1]) or (home < last and key >= splitters[home]):
            home = 0
            length = last + 1
            while length > 1:
                half = length >> 1
                home += half if key >= splitters[home + half - 1] else 0
                length -= half
        homes[row] = home
        counts[home] += 1
    return counts


@kernel
def _scatter(
    keys: Array, homes: Array, first_row: int, places: Array, ordered: Array, order: Array
) -> None:
    for row in range(len(keys)):
        place = np.uint64(places[homes[row]])
        ordered[place] = keys[row]
        order[place] = first_row + row
        places[homes[row]] += 1
