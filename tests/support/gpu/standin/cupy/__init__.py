"""A stand-in for CuPy, with only what the backend uses. Its arrays refuse to mix with numpy's.

`test_cupy.py` holds every public name and argument here against the real package.

The environment sets the machine: STANDIN_GPUS (1), STANDIN_BYTES (8e9) and CUDA_VISIBLE_DEVICES.
STANDIN_SANITIZE builds with a sanitizer ("address" or "thread"), and STANDIN_EDIT
("old=>new") plants a fault.
"""

import numpy as np

from cupy import _ledger, cuda, fft
from cupy._array import held, ndarray, on_host
from cupy._module import RawKernel, RawModule

__all__ = [
    "RawKernel",
    "RawModule",
    "arange",
    "asarray",
    "ascontiguousarray",
    "asnumpy",
    "cuda",
    "cumsum",
    "empty",
    "fft",
    "flatnonzero",
    "get_default_memory_pool",
    "get_default_pinned_memory_pool",
    "ndarray",
    "ones",
    "zeros",
]


def get_default_memory_pool():
    return cuda.MemoryPool()


def get_default_pinned_memory_pool():
    return cuda.PinnedMemoryPool()


def empty(shape, dtype=float):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0xFF if values.dtype.kind in "fc" else 0x7F
    return held(values)


def zeros(shape, dtype=float):
    return held(np.zeros(shape, dtype))


def ones(shape, dtype=float):
    return held(np.ones(shape, dtype))


def arange(start, stop=None):
    return held(np.arange(start, stop))


def asarray(a):
    if isinstance(a, ndarray):
        return a
    _ledger.note("upload", a.nbytes)
    return held(np.array(a))


def asnumpy(a, *, out=None):
    if not isinstance(a, ndarray):
        return np.asarray(a)
    _ledger.note("download", a.nbytes)
    if out is None:
        return on_host(a).copy()
    assert (out.shape, out.dtype) == (a.shape, a.dtype)
    out[...] = on_host(a)
    return out


def ascontiguousarray(a):
    return a if on_host(a).flags.c_contiguous else held(np.ascontiguousarray(on_host(a)))


def cumsum(a, *, dtype=None):
    return held(np.cumsum(on_host(a), dtype=dtype))


def flatnonzero(a):
    _ledger.note("download", 8)  # the length of the result
    return held(np.flatnonzero(on_host(a)))
