import numpy as np

from nbody.backends.cpu.scratch import Scratch


def test_memory_is_lent_again_only_when_no_view_of_it_is_left():
    scratch = Scratch()
    with scratch.holding(10_000):
        first = scratch.empty((10, 3), np.float32)
        address, view = first.ctypes.data, first.T[1:].view(np.int32)
        del first
        second = scratch.empty(100, np.int64)
        assert not np.shares_memory(view, second)
        assert address % 64 == second.ctypes.data % 64 == 0
        del view, second
        assert scratch.empty(7, np.uint8).ctypes.data == address


def test_arrays_outgrow_and_outlive_the_block():
    scratch, arrays = Scratch(), []
    for _ in range(2):
        with scratch.holding(1000):
            arrays += [scratch.empty(shape, np.int32) for shape in (100, (0, 3), 200, (5, 5))]
        arrays.append(scratch.empty(3, np.int32))
    for number, array in enumerate(arrays):
        array[...] = number
    assert [array.size for array in arrays] == [100, 0, 200, 25, 3] * 2
    assert all((array == number).all() for number, array in enumerate(arrays))
