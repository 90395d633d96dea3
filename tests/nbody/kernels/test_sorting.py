import numba
import numpy as np
import pytest

from nbody.kernels.sorting import SORT_WORKSPACE, sort_words


@numba.njit
def sort(words):
    sort_words(words, np.empty_like(words), np.empty(SORT_WORKSPACE, np.int64))


@pytest.mark.parametrize("count", [0, 1, 20, 21, 1000, 200_000])
def test_sorts_even_uneven_and_repeated_words(count):
    rng = np.random.default_rng(count)
    even = rng.integers(0, 2**63, count)
    for words in (even, even >> rng.integers(0, 63, count), even % 3):
        ours = words.copy()
        sort(ours)
        np.testing.assert_array_equal(ours, np.sort(words))
