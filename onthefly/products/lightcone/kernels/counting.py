"""Count a drift's crossings with the kernels of either back end."""

import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbody.backends.interface import Backend
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, read_only
from nbody.kernels.random import murmur_hash
from onthefly.products.lightcone.kernels import cpu
from onthefly.products.lightcone.kernels.sky import Cone

_CUDA = Path(__file__).with_name("sky.cu")
_ROWS_PER_TASK = 2**10
_PIXELS_PER_CALL = 2**17
_FEWEST_CROSSINGS = 2**16


class _Tally(NamedTuple):
    """`Tally` of sky.cu."""

    counts: Array | None
    capacity: int
    found: Array | None
    pixels: Array | None


class ConeKernels:
    """Arrays are in the back end's memory, unless they are said to be on the host."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._gpu = backend.cuda_kernels(_CUDA)
        self._capacity = _FEWEST_CROSSINGS

    def count(
        self, position: Array, momentum: Array, ids: Array, shifts: Array, sky: Cone, counts: Array
    ) -> tuple[Array, Array]:
        """Add 1 to the uint32 `counts`, by `sky.bins`, for each seen image, position + shift.

        Returns the ascending rows of the sampled particles among them; and, if `counts` is empty,
        all their places, on the host and in any order. `shifts` are on the host, in float64.
        """
        count = self._count_on_gpu if self._gpu else self._count_on_cpu
        return count(position, momentum, ids, shifts, sky, counts)

    def _count_on_cpu(
        self, position: Array, momentum: Array, ids: Array, shifts: Array, sky: Cone, counts: Array
    ) -> tuple[Array, Array]:
        listed = [np.empty(0, np.int64)]
        lock = threading.Lock()

        def work(first: int, stop: int) -> Array:
            part = slice(first * _ROWS_PER_TASK, stop * _ROWS_PER_TASK)
            pixels = np.empty(_PIXELS_PER_CALL, np.int64)
            is_met = np.zeros(len(ids[part]), bool)
            place = 0
            while place >= 0:
                place, count = cpu.count_on_cone(
                    position[part], momentum[part], shifts, sky, place, pixels, is_met
                )
                with lock:
                    if len(counts):
                        cpu.add_pixels(pixels[:count], counts)
                    else:
                        listed.append(pixels[:count].copy())
            rows = part.start + np.flatnonzero(is_met)
            sampled: Array = rows[murmur_hash(read_only(ids[rows])) < sky.sampled_below]
            return sampled

        pieces = np.arange(-(-len(ids) // _ROWS_PER_TASK) + 1) * _ROWS_PER_TASK
        rows = threaded.joined(self._backend.threads.over_runs(work, pieces))
        return rows, np.concatenate(listed)

    def _count_on_gpu(
        self, position: Array, momentum: Array, ids: Array, shifts: Array, sky: Cone, counts: Array
    ) -> tuple[Array, Array]:
        memory = self._backend.memory
        marks = memory.arrays.zeros(len(ids), bool)
        own_shifts = memory.upload(shifts)
        threads = self._gpu.source.constant("CONE_THREADS")

        def launch(tally: _Tally) -> None:
            if len(shifts):
                self._gpu.resident(
                    threads,
                    "count_on_cone",
                    position,
                    momentum,
                    ids,
                    len(ids),
                    own_shifts,
                    len(shifts),
                    sky,
                    tally,
                    marks,
                )

        if len(counts):
            launch(_Tally(counts, 0, None, None))
            return self._backend.rows_where(marks), np.empty(0, np.int64)
        while True:
            found = memory.arrays.zeros(1, np.uint64)
            listed = memory.arrays.empty(self._capacity, np.int64)
            launch(_Tally(None, len(listed), found, listed))
            count = int(memory.download(found)[0])
            if count <= len(listed):
                return self._backend.rows_where(marks), memory.download(listed[:count])
            self._capacity = count + count // 4
