"""One GPU: opening it, and moving arrays to it, from it, and through MPI."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import cupy
import cupyx
import numpy as np

from nbody.backends.cuda.launch import Kernels
from nbody.errors import DeviceError
from nbody.files.text import size_text
from nbody.kernels.arrays import Array, offsets_of
from nbody.kernels.memory import MOST_PINNED_BYTES, Memory

_FEWEST_TRIMMED = 2**29  # bytes


class _Staging:
    """Two pinned buffers that take turns, since one message is staged while another travels."""

    def __init__(self) -> None:
        self._buffers: list[Array] = [np.empty(0, np.uint8)] * 2

    def take(self, size: int) -> Array:
        if size > MOST_PINNED_BYTES:
            return np.empty(size, np.uint8)
        self._buffers.reverse()
        if len(self._buffers[0]) < size:
            cupy.cuda.get_current_stream().synchronize()  # a copy may still be reading the old one
            self._buffers[0] = cupyx.empty_pinned(1 << (size - 1).bit_length(), np.uint8)
            cupy.get_default_pinned_memory_pool().free_all_blocks()
        return self._buffers[0][:size]


def _spans_of(blocks: Sequence[Array]) -> list[slice]:
    ends = offsets_of(np.array([block.nbytes for block in blocks])).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


class Device(Memory):
    """The GPU of the `local_rank`-th rank on a node, among those that CUDA lets it see.

    With `cuda_aware_mpi`, MPI is handed device addresses. Otherwise messages pass through pinned
    host memory. Whatever CuPy raises here means that there is no usable GPU.
    """

    arrays: Any = cupy

    def __init__(self, local_rank: int, cuda_aware_mpi: bool) -> None:
        number = local_rank % cupy.cuda.runtime.getDeviceCount()
        device = cupy.cuda.Device(number)
        device.use()
        properties = cupy.cuda.runtime.getDeviceProperties(number)
        self.name: str = properties["name"].decode()
        self.address: str = device.pci_bus_id
        self.capacity: int = properties["totalGlobalMem"]
        """Bytes."""
        self.kernels = Kernels(properties["multiProcessorCount"])
        self._cuda_aware_mpi = cuda_aware_mpi
        self._out, self._in = _Staging(), _Staging()
        cupy.fft.fft(cupy.zeros(8, np.complex64))  # cuFFT is loaded on first use, and may be absent

    def limit(self, size: int) -> None:
        """Never let CuPy's pool hold more bytes: it then gives back its free blocks first."""
        cupy.get_default_memory_pool().set_limit(size)

    def trim(self, size: int) -> None:
        """Give back the pool's free blocks, if it holds more bytes than this."""
        pool = cupy.get_default_memory_pool()
        if pool.total_bytes() > max(size, _FEWEST_TRIMMED):
            pool.free_all_blocks()

    def upload(self, values: Array) -> Array:
        # `cupy.asarray` would pin a copy of the whole array, and its pool would keep that.
        uploaded: Any = cupy.empty(values.shape, values.dtype)
        if values.size:
            uploaded.set(np.ascontiguousarray(values))
        result: Array = uploaded
        return result

    def download(self, values: Array) -> Array:
        downloaded: Array = cupy.asnumpy(values)
        return downloaded

    def outboxes(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if self._cuda_aware_mpi or not blocks:
            return blocks
        spans = _spans_of(blocks)
        packed, staged = cupy.empty(spans[-1].stop, np.uint8), self._out.take(spans[-1].stop)
        for block, span in zip(blocks, spans, strict=True):
            packed[span] = block.reshape(-1).view(np.uint8)
        cupy.asnumpy(packed, out=staged)
        return [staged[span] for span in spans]

    def inboxes(self, blocks: Sequence[Array]) -> tuple[Sequence[Array], Callable[[], None]]:
        if self._cuda_aware_mpi or not blocks:
            return blocks, lambda: None
        spans = _spans_of(blocks)
        staged = self._in.take(spans[-1].stop)

        def deliver() -> None:
            # Every transfer begins by waiting for the device, so the buffer is free by its next.
            packed = self.upload(staged)
            for block, span in zip(blocks, spans, strict=True):
                block.reshape(-1).view(np.uint8)[:] = packed[span]

        return [staged[span] for span in spans], deliver

    def now(self) -> Any:
        event = cupy.cuda.Event()
        event.record()
        return event

    def seconds_between(self, first: Any, second: Any) -> float:
        second.synchronize()
        return float(cupy.cuda.get_elapsed_time(first, second)) / 1000

    def synchronize(self) -> None:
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
