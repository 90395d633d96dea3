"""One GPU: opening it, and moving arrays to it, from it, and through MPI."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import cupy
import cupyx
import numpy as np

from nbody.backends.cuda.launch import Kernels, KernelTimes
from nbody.backends.cuda.source import STEPPER
from nbody.backends.cuda.staging import Bus, Direct, ThroughHost
from nbody.errors import DeviceError, size_text
from nbody.kernels.arrays import Array
from nbody.kernels.memory import DEVICE_ROUNDS, Memory, Staged

_MOST_QUEUED = 2**22  # bytes of an upload that the host does not wait for
_PINNED_DOWNLOADS = range(2**12, 2**28)  # bytes. CuPy's pool keeps such memory once it has had it
_LINE_THREADS = 256


class Device(Memory):
    """The GPU of the `local_rank`-th rank on a node, among those that CUDA lets it see.

    With `cuda_aware_mpi`, MPI is handed device addresses. Otherwise messages pass through pinned
    host memory. Whatever CuPy raises here means that there is no usable GPU.
    """

    arrays: Any = cupy
    round_limits = DEVICE_ROUNDS

    def __init__(self, local_rank: int, cuda_aware_mpi: bool) -> None:
        number = local_rank % cupy.cuda.runtime.getDeviceCount()
        device = cupy.cuda.Device(number)
        device.use()
        properties = cupy.cuda.runtime.getDeviceProperties(number)
        self.name: str = properties["name"].decode()
        self.address: str = device.pci_bus_id
        self.capacity: int = properties["totalGlobalMem"]
        """Bytes."""
        self.kernels = Kernels(properties["multiProcessorCount"], STEPPER)
        self.stages_messages = not cuda_aware_mpi
        from cupy.cuda import cufft  # it may be absent, but a missing driver is named first

        cufft.Plan1d(8, cufft.CUFFT_C2C, 1)

    def limit(self, size: int) -> None:
        """Never let CuPy's pool hold more bytes: it then gives back its free blocks first."""
        cupy.get_default_memory_pool().set_limit(size)

    def reserve(self, size: int) -> None:
        """The pool cuts arrays from its smallest free block that fits, and joins the parts again.

        With one large block, the trees, the mesh and the analyses thus take turns in the same
        memory.
        """
        self.empty_pool()
        with suppress(cupy.cuda.memory.OutOfMemoryError):  # the run may yet fit without it
            cupy.empty(size, np.uint8)

    @property
    def pool_bytes(self) -> int:
        """What CuPy's pool holds, in use or not."""
        return int(cupy.get_default_memory_pool().total_bytes())

    def empty_pool(self) -> None:
        cupy.fft.config.get_plan_cache().clear()  # each plan has its scratch space
        cupy.get_default_memory_pool().free_all_blocks()

    def time_kernels(self) -> KernelTimes:
        """Time every launch from now on, in a new record."""
        self.kernels.times = KernelTimes()
        return self.kernels.times

    def upload(self, values: Array) -> Array:
        # `cupy.asarray` queues the copy from a pinned twin of the array, which its pool keeps.
        uploaded: Any
        if values.nbytes <= _MOST_QUEUED:
            uploaded = cupy.asarray(values, order="C")
        else:
            uploaded = cupy.empty(values.shape, values.dtype)
            with self.waiting():
                uploaded.set(np.ascontiguousarray(values))
        result: Array = uploaded
        return result

    def download(self, values: Array) -> Array:
        is_pinned = isinstance(values, cupy.ndarray) and values.nbytes in _PINNED_DOWNLOADS
        out = cupyx.empty_pinned(values.shape, values.dtype) if is_pinned else None
        with self.waiting():
            downloaded: Array = cupy.asnumpy(values, out=out)
        return downloaded

    def pack_lines(self, table: Array, places: Array) -> Array:
        width = table.shape[1]
        lines: Array = cupy.empty((len(places), width), table.dtype)
        self.kernels.blocks(len(places), _LINE_THREADS, "pack_lines", table, places, width, lines)
        return lines

    def unpack_lines(self, table: Array, places: Array, lines: Array) -> None:
        width = table.shape[1]
        self.kernels.blocks(len(places), _LINE_THREADS, "unpack_lines", table, places, width, lines)

    def stage(self, leaving: Sequence[Array], arriving: Sequence[Array], ready: Any) -> Staged:
        if self.stages_messages:
            return ThroughHost(self._bus, leaving, arriving, ready)
        return Direct(self._wait_for, leaving, arriving, ready)

    @cached_property
    def _bus(self) -> Bus:
        return Bus(self._wait_for)

    def _wait_for(self, event: Any) -> None:
        with self.waiting():
            event.synchronize()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds_waited += time.perf_counter() - started

    def now(self) -> Any:
        event = cupy.cuda.Event()
        event.record()
        return event

    def has_passed(self, moment: Any) -> bool:
        return bool(moment.done)

    def seconds_between(self, first: Any, second: Any) -> float:
        return float(cupy.cuda.get_elapsed_time(first, second)) / 1000

    def synchronize(self) -> None:
        with self.waiting():
            cupy.cuda.get_current_stream().synchronize()

    @contextmanager
    def explaining_exhaustion(self) -> Iterator[None]:
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            sizes = [int(n.replace(",", "")) for n in re.findall(r"([\d,]+) bytes", str(error))]
            need = (
                f"at least {size_text(sum(sizes[:2]))} was needed" if sizes else "more was needed"
            )
            raise DeviceError(
                f"the GPU ({self.name}, {size_text(self.capacity)}) ran out of memory: {need} "
                f"({str(error).rstrip('.')}). Resume on more GPUs, with one rank on each"
            ) from None
