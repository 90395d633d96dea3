"""Launch kernels, with each argument given the type that the CUDA source declares.

CuPy passes arguments as raw bytes and checks nothing, so a wrong type or a strided array would
give wrong numbers instead of an error.
"""

import functools
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from nbody.backends.cuda.source import OPTIONS, Declaration, Source
from nbody.kernels.arrays import Array, offsets_of

_ROW_THREADS = 256
_WARP = 32
_TILE_ROWS = 1024
_RESIDENT_THREADS = 1024  # per multiprocessor; every GPU since Volta holds as many
_TYPES = {
    kind: np.dtype(name)
    for kind, name in {
        "float": "float32",
        "float2": "complex64",
        "float4": "float32",
        "double": "float64",
        "int": "int32",
        "int2": "int32",
        "int4": "int32",
        **{name: name for name in ("bool", "uint8", "uint32", "int64", "uint64")},
    }.items()
}


class KernelTimes:
    """The device's seconds in each kernel, from an event on either side of every launch."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        """Of those that had ended at the last `collect`."""
        self.launches: defaultdict[str, int] = defaultdict(int)
        self._unread: deque[tuple[str, Any, Any]] = deque()

    def add(self, name: str, start: Any, end: Any) -> None:
        """Note a launch."""
        self.launches[name] += 1
        self._unread.append((name, start, end))

    def collect(self) -> None:
        """Read the launches that have ended, without waiting for the others."""
        while self._unread and self._unread[0][2].done:
            name, start, end = self._unread.popleft()
            self.seconds[name] += cupy.cuda.get_elapsed_time(start, end) / 1000


class Kernels:
    """The compiled kernels of the current device. Launches return at once."""

    def __init__(self, multiprocessors: int, unit: Source, owner: "Kernels | None" = None) -> None:
        self.source = unit
        self._multiprocessors = multiprocessors
        module = cupy.RawModule(code=unit.text, options=OPTIONS)
        self._functions = {name: module.get_function(name) for name in unit.kernels}
        self._owner = owner
        self._others: dict[Path, Kernels] = {}
        self.times: KernelTimes | None = None
        """Set this to have every launch timed, those of `of_file` too."""

    def of_file(self, path: Path) -> "Kernels":
        """Those of another .cu file, which is compiled when it is first asked for."""
        if path not in self._others:
            self._others[path] = Kernels(self._multiprocessors, Source(path), owner=self)
        return self._others[path]

    def resident_blocks(self, threads: int) -> int:
        """How many blocks of this size keep the device busy."""
        return self._multiprocessors * (_RESIDENT_THREADS // threads)

    def for_each(self, count: int, name: str, *arguments: Any) -> None:
        """Run a kernel on at least `count` threads."""
        self.blocks(-(-count // _ROW_THREADS), _ROW_THREADS, name, *arguments)

    def resident(self, threads: int, name: str, *arguments: Any) -> None:
        """Run a kernel whose blocks, of `threads` each, loop over work that the device counts."""
        self.blocks(self.resident_blocks(threads), threads, name, *arguments)

    def blocks(self, count: int, threads: int, name: str, *arguments: Any) -> None:
        """Run a kernel on `count` blocks, which may be none."""
        if count:
            typed = zip(self.source.kernels[name], arguments, strict=True)
            converted = tuple(_convert(*pair) for pair in typed)
            with self.timed(name):
                self._functions[name]((int(count),), (threads,), converted)

    def tiles(
        self, starts: Array, stops: Array, names: Array | None = None, length: int = _TILE_ROWS
    ) -> "Tiles":
        """Those of some runs of rows. Kernels know a run by its number, or else by its name."""
        return Tiles(self, starts, stops, names, length)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Charge to `name`, in `times`, the device's work that the enclosed block queues."""
        times = (self._owner or self).times
        if times is None:
            yield
            return
        stream = cupy.cuda.get_current_stream()
        start = stream.record()
        yield
        times.add(name, start, stream.record())


class Tiles:
    """`Tiles` of common.cu: runs of rows, each cut from its own start into tiles for one warp."""

    def __init__(
        self, kernels: Kernels, starts: Array, stops: Array, names: Array | None, length: int
    ) -> None:
        self._kernels = kernels
        self._offsets = offsets_of(-(-(stops - starts) // length))
        runs = np.repeat(np.arange(len(starts)), np.diff(self._offsets))
        firsts = starts[runs] + length * (np.arange(len(runs)) - self._offsets[runs])
        table = (
            runs if names is None else names[runs],
            firsts,
            np.minimum(firsts + length, stops[runs]),
        )
        self.runs, self.firsts, self.stops = cupy.asarray(np.array(table, np.int32))

    def run(self, name: str, *arguments: Any) -> None:
        """Run a kernel whose first parameter is the tiles."""
        self._kernels.blocks(len(self.runs), _WARP, name, self, *arguments)

    def sums(self, name: str, width: int, *arguments: Any) -> Any:
        """By run, the sums of a kernel that ends with `store_part` to its last parameter."""
        parts = cupy.empty((len(self.runs), width), np.float64)
        sums = cupy.empty((len(self._offsets) - 1, width), np.float64)
        self.run(name, *arguments, parts)
        starts = cupy.asarray(self._offsets)
        self._kernels.for_each(sums.size, "add_parts", parts, starts, len(sums), width, sums)
        return sums


def dtype_of(declared: Declaration) -> np.dtype[Any]:
    """How a parameter, or one element of a field, is laid out."""
    if declared.is_pointer:
        return np.dtype(np.uint64)
    return _TYPES[declared.kind] if declared.kind in _TYPES else _layout(declared.fields)


def _convert(declared: Declaration, value: Any) -> Any:
    if declared.is_pointer and value is None:
        return np.uint64(0)
    if declared.is_pointer:
        wanted = _TYPES.get(declared.kind)  # none for void
        if not isinstance(value, cupy.ndarray) or (wanted is not None and value.dtype != wanted):
            raise TypeError(f"{declared.name} must be a device array of {wanted or 'any type'}")
        if not value.flags.c_contiguous:
            raise TypeError(f"{declared.name} must be contiguous")
        return value
    if declared.kind in _TYPES:
        return _TYPES[declared.kind].type(value)
    # CuPy passes a host array of one record by value.
    return np.array([_record(declared.fields, value)], _layout(declared.fields))


def _record(fields: tuple[Declaration, ...], holder: Any) -> tuple[Any, ...]:
    """The fields of a struct, from the attributes of the same names."""
    values = []
    for field in fields:
        value = getattr(holder, field.name)
        if field.is_pointer:
            value = [_address(field, v) for v in value] if field.shape else _address(field, value)
        elif field.kind not in _TYPES:
            value = _record(field.fields, value)
        values.append(value)
    return tuple(values)


def _address(field: Declaration, value: Any) -> int:
    return 0 if value is None else int(_convert(field, value).data.ptr)


@functools.cache
def _layout(fields: tuple[Declaration, ...]) -> np.dtype[Any]:
    return np.dtype([(f.name, dtype_of(f), f.shape) for f in fields], align=True)
