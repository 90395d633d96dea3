import numpy as np
import pytest

from nbody.kernels.gathering import gather


@pytest.mark.parametrize("row_type", [np.int32, np.uint32, np.int64])
@pytest.mark.parametrize("kind", ["?", "f4", ">u8", "3f4", "3f8", "S4"])
def test_rows_are_those_of_numpy(kind, row_type):
    rng = np.random.default_rng(0)
    values = np.empty(1000, kind)
    values[:] = rng.integers(0, 2 if kind == "?" else 9999, values.shape)
    rows = rng.integers(0, 500, 700).astype(row_type)
    for given, chosen in ((values, rows), (values[::2], rows[::3]), (values, rows[:0])):
        out = np.empty_like(given[chosen])
        gather(given, chosen, out)
        np.testing.assert_array_equal(out, given[chosen])
