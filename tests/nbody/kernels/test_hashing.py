import numba
import numpy as np
import pytest

from nbody.kernels import threads
from nbody.kernels.hashing import as_keys, find_rows, index_of_distinct, rows_of
from nbody.kernels.threads import Threads


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("count", [0, 1, 300, 2**19 - 1])
def test_an_index_built_on_threads_finds_every_key_and_no_other(threads, count):
    keys = as_keys(np.random.default_rng(count).permutation(2 * count + 1) << 20)
    known, found = keys[:count], np.empty(len(keys), bool)
    slots = index_of_distinct(Threads(threads), known)
    np.testing.assert_array_equal(find_rows(slots, known, keys, found), np.arange(count))
    np.testing.assert_array_equal(found, np.arange(len(keys)) < count)


@pytest.mark.parametrize(("known", "sought"), [(0, 5), (5, 0), (3000, 1), (3000, 5000)])
def test_rows_are_those_that_a_dictionary_gives(known, sought):
    rng = np.random.default_rng(known + sought)
    keys, wanted = (as_keys(rng.integers(-2000, 2000, count)) for count in (known, sought))
    rows = {key: row for row, key in enumerate(keys.tolist())}
    assert rows_of(keys, wanted).tolist() == [rows.get(key, -1) for key in wanted.tolist()]


def test_each_place_is_claimed_by_one_thread_alone():
    @numba.njit(nogil=True)
    def claim_all(places, name):
        won = 0
        for index in range(len(places)):
            won += threads.claim(places, index, name) == -1
        return won

    places = np.full(2**20, -1, np.int64)
    won = Threads(4).map(lambda name: claim_all(places, name), range(8))
    np.testing.assert_array_equal(np.bincount(places, minlength=8), won)
