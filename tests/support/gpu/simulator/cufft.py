"""cuFFT's transforms, by scipy's. Like cuFFT's, they are not normalised."""

import ctypes
import math

import numpy as np
import scipy.fft

_FORWARD, _INVERSE, _REAL_TO_COMPLEX, _COMPLEX_TO_REAL = -1, 1, 2, 3  # as in driver.cpp
_Int, _Address = ctypes.c_int, ctypes.c_void_p


@ctypes.CFUNCTYPE(None, _Int, _Int, ctypes.POINTER(_Int), _Int, _Address, _Address)
def execute(kind, rank, lengths, batch, source, target):
    full, axes = (batch, *lengths[:rank]), range(1, rank + 1)
    real, half = (full, np.float32), ((*full[:-1], full[-1] // 2 + 1), np.complex64)
    whole = full, np.complex64
    transform, given, result = {
        _FORWARD: (lambda x: scipy.fft.fftn(x, axes=axes), whole, whole),
        _INVERSE: (lambda x: scipy.fft.ifftn(x, None, axes, "forward"), whole, whole),
        _REAL_TO_COMPLEX: (lambda x: scipy.fft.rfftn(x, axes=axes), real, half),
        _COMPLEX_TO_REAL: (lambda x: scipy.fft.irfftn(x, full[1:], axes, "forward"), half, real),
    }[kind]
    values, out = _array_at(source, *given), _array_at(target, *result)
    # cuFFT does not promise the same bits at every place in a batch, so here they differ.
    out[::2] = transform(values[::2])
    out[1::2] = transform(values[1::2].astype(np.result_type(values, np.float64)))
    if kind == _COMPLEX_TO_REAL:
        values[:] = np.nan  # cuFFT may overwrite it


def _array_at(address, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)
