"""Launch kernels, with each argument given the type that the CUDA source declares.

CuPy passes arguments as raw bytes and checks nothing, so a wrong type or a strided array would
give wrong numbers instead of an error.
"""

import functools
from typing import Any

import cupy
import numpy as np

from nbody.backends.cuda import source

_ROW_THREADS = 256
_RESIDENT_THREADS = 1024  # per multiprocessor; every GPU since Volta holds as many
_TYPES = {
    "float": "float32",
    "float4": "float32",
    "double": "float64",
    "int": "int32",
    "int2": "int32",
    "int4": "int32",
    **{name: name for name in ("bool", "uint8", "uint32", "int64", "uint64")},
}


class Kernels:
    """The compiled kernels of the current device. Launches return at once."""

    def __init__(self, multiprocessors: int) -> None:
        self._multiprocessors = multiprocessors
        module = cupy.RawModule(code=source.text(), options=source.OPTIONS)
        self._functions = {name: module.get_function(name) for name in source.kernels()}

    def resident_blocks(self, threads: int) -> int:
        """How many blocks of this size keep the device busy."""
        return self._multiprocessors * (_RESIDENT_THREADS // threads)

    def for_each(self, count: int, name: str, *arguments: Any) -> None:
        """Run a kernel on at least `count` threads."""
        if count:
            self._launch(name, -(-count // _ROW_THREADS), _ROW_THREADS, arguments)

    def resident(self, threads: int, name: str, *arguments: Any) -> None:
        """Run a kernel whose blocks, of `threads` each, loop over work that the device counts."""
        self._launch(name, self.resident_blocks(threads), threads, arguments)

    def _launch(self, name: str, blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
        typed = zip(source.kernels()[name], arguments, strict=True)
        self._functions[name]((blocks,), (threads,), tuple(_convert(*pair) for pair in typed))


def _convert(declared: source.Declaration, value: Any) -> Any:
    if declared.is_pointer:
        wanted = _TYPES[declared.kind]
        if not isinstance(value, cupy.ndarray) or value.dtype != wanted:
            raise TypeError(f"{declared.name} must be a device array of {wanted}")
        if not value.flags.c_contiguous:
            raise TypeError(f"{declared.name} must be contiguous")
        return value
    if declared.kind in _TYPES:
        return np.dtype(_TYPES[declared.kind]).type(value)
    # CuPy passes a host array of one record by value.
    return np.array([_record(declared.kind, value)], _layout(declared.kind))


def _record(struct: str, holder: Any) -> tuple[Any, ...]:
    """The fields of a struct, from the attributes of the same names."""
    values = []
    for field in source.fields(struct):
        value = getattr(holder, field.name)
        if field.is_pointer:
            value = 0 if value is None else _convert(field, value).data.ptr
        elif field.kind not in _TYPES:
            value = _record(field.kind, value)
        values.append(value)
    return tuple(values)


def dtype_of(declared: source.Declaration) -> np.dtype[Any]:
    """How a parameter, or one element of a field, is laid out."""
    if declared.is_pointer:
        return np.dtype(np.uint64)
    return np.dtype(_TYPES.get(declared.kind) or _layout(declared.kind))


@functools.cache
def _layout(struct: str) -> np.dtype[Any]:
    return np.dtype([(f.name, dtype_of(f), f.shape) for f in source.fields(struct)], align=True)
