"""The stand-in's device array: numpy's values behind a wall."""

import operator
import weakref
from types import SimpleNamespace

import numpy as np

from cupy import _ledger, cuda


def held(values):
    """A new allocation on the device."""
    size = values.nbytes
    if _ledger.live_bytes + size > cuda._capacity():
        raise cuda.memory.OutOfMemoryError(size, _ledger.live_bytes)
    _count(size)
    owner = values if values.base is None else values.base
    weakref.finalize(owner, _count, -size)
    _ledger.is_busy = True
    return ndarray(values)


def _count(size):
    _ledger.live_bytes += size
    _ledger.peak_bytes = max(_ledger.peak_bytes, _ledger.live_bytes)


def on_host(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._values


def _operand(value):
    return value if isinstance(value, int | float | np.generic) else on_host(value)


def _index(key):
    """Stricter than CuPy, which would quietly copy a numpy index to the device."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    return key if isinstance(key, int | slice | type(...)) else on_host(key)


def _binary(operation):
    return lambda self, other: held(operation(self._values, _operand(other)))


def _in_place(operation):
    def method(self, other):
        operation(self._values, _operand(other))
        _ledger.is_busy = True
        return self

    return method


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._values.flags.c_contiguous))
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))

    @property
    def __cuda_array_interface__(self):
        """What mpi4py reads. The address is really the host's, so any MPI can use it."""
        if _ledger.is_busy:
            raise RuntimeError("MPI was handed device memory while work was still queued")
        return {**self._values.__array_interface__, "version": 3}

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._values)

    def __int__(self):
        _ledger.note("download", self.nbytes)
        return int(self._values)

    def __bool__(self):
        return bool(int(self))

    def __getitem__(self, key):
        key = _index(key)
        if any(isinstance(part, np.ndarray) for part in (key if type(key) is tuple else (key,))):
            return held(self._values[key])
        return ndarray(np.asarray(self._values[key]))

    def __setitem__(self, key, value):
        self._values[_index(key)] = _operand(value)
        _ledger.is_busy = True

    __add__, __mul__, __ge__ = map(_binary, (operator.add, operator.mul, operator.ge))
    __iadd__, __imul__ = map(_in_place, (operator.iadd, operator.imul))

    def astype(self, dtype, *, copy=True):
        return self if not copy and self.dtype == dtype else held(self._values.astype(dtype))

    def max(self):
        return held(np.array(self._values.max()))

    def reshape(self, *shape):
        values = self._values.reshape(*shape)
        is_view = values.size == 0 or np.may_share_memory(values, self._values)
        return ndarray(values) if is_view else held(values)

    def set(self, arr):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert self._values.flags.c_contiguous
        _ledger.note("upload", arr.nbytes)
        self._values[...] = arr

    def take(self, indices, axis=None):
        return held(self._values.take(on_host(indices), axis=axis))

    def view(self, dtype=None):
        return ndarray(self._values.view(dtype))
