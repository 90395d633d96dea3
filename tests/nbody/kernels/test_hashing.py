import numba
import numpy as np
import pytest

from nbody.kernels import threads
from nbody.kernels.hashing import as_keys, find_rows, index_of_distinct
from nbody.kernels.threads import Threads


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("count", [0, 1, 300, 2**19 - 1])
def test_an_index_built_on_threads_finds_every_key_and_no_other(threads, count):
    keys = as_keys(np.random.default_rng(count).permutation(2 * count + 1) << 20)
    known, found = keys[:count], np.empty(len(keys), bool)
    slots = index_of_distinct(Threads(threads), known)
    np.testing.assert_array_equal(find_rows(slots, known, keys, found), np.arange(count))
    np.testing.assert_array_equal(found, np.arange(len(keys)) < count)


def test_threads_that_update_the_same_integers_lose_nothing():
    @numba.njit(nogil=True)
    def update(values, sums, least):
        for index in range(len(values)):
            threads.add(sums, index & 3, values[index])
            threads.lower(least, index & 3, values[index])

    values = np.random.default_rng(0).integers(-(2**40), 2**40, (8, 2**18))
    sums, least = np.zeros(4, np.int64), np.zeros(4, np.int64)
    Threads(4).map(lambda row: update(row, sums, least), list(values))
    np.testing.assert_array_equal(sums, values.reshape(-1, 4).sum(axis=0))
    np.testing.assert_array_equal(least, values.reshape(-1, 4).min(axis=0))
