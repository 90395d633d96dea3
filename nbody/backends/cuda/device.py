"""One GPU: opening it, and moving arrays to it, from it, and through MPI."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import numpy as np

from nbody.arrays import Array
from nbody.backends.cuda.launch import Kernels
from nbody.errors import DeviceError
from nbody.memory import Memory
from nbody.text import size_text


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
        cupy.fft.fft(cupy.zeros(8, np.complex64))  # cuFFT is loaded on first use, and may be absent

    def upload(self, values: Array) -> Array:
        uploaded: Array = cupy.asarray(np.ascontiguousarray(values))
        return uploaded

    def download(self, values: Array) -> Array:
        downloaded: Array = cupy.asnumpy(values)
        return downloaded

    def outbox(self, values: Array) -> Array:
        if self._cuda_aware_mpi:
            return values
        pinned: Array = cupyx.empty_pinned(values.shape, values.dtype)
        cupy.asnumpy(values, out=pinned)
        return pinned

    def inbox(self, values: Array) -> Array:
        return values if self._cuda_aware_mpi else cupyx.empty_pinned(values.shape, values.dtype)

    def deliver(self, inbox: Array, values: Any) -> None:
        if not self._cuda_aware_mpi:
            values.set(inbox)
            self.synchronize()  # before the pinned memory can be used again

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
