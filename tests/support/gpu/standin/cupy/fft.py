"""The stand-in's cuFFT. As with CuPy, a result along the first axis is not C-contiguous."""

import numpy as _numpy
import scipy.fft as _fft  # not numpy's, which the CPU backend uses

from cupy import _array


def _along_axis(transform, a, axis, norm):
    return _array.held(_numpy.asfortranarray(transform(_array.on_host(a), axis=axis, norm=norm)))


def fft(a, *, axis=-1, norm=None):
    return _along_axis(_fft.fft, a, axis, norm)


def ifft(a, *, axis=-1, norm=None):
    return _along_axis(_fft.ifft, a, axis, norm)


def rfft2(a, *, norm=None):
    return _array.held(_fft.rfft2(_array.on_host(a), norm=norm))


def irfft2(a, s=None, *, norm=None):
    return _array.held(_fft.irfft2(_array.on_host(a), s, norm=norm))
