"""The stand-in's devices."""

import os
import time
from types import SimpleNamespace

from cupy import _ledger


def _visible():
    present = [str(number) for number in range(int(os.environ.get("STANDIN_GPUS", 1)))]
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return present if listed is None else [name for name in listed.split(",") if name in present]


def _capacity():
    return int(float(os.environ.get("STANDIN_BYTES", 8e9)))


def _device_count():
    if not _visible():
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return len(_visible())


def _properties(device):
    return {"name": b"Emulator", "totalGlobalMem": _capacity(), "multiProcessorCount": 1}


class _OutOfMemoryError(MemoryError):
    def __init__(self, size, total):
        super().__init__(
            f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes)."
        )


class Device:
    def __init__(self, device=None):
        self._name = _visible()[device]

    def use(self):
        _ledger.events.append(("use", int(self._name)))

    @property
    def pci_bus_id(self):
        return f"0000:{self._name:0>2}:00.0"


class Stream:
    def synchronize(self):
        _ledger.is_busy = False


class Event:
    def record(self):
        self._moment, self._is_done = time.perf_counter(), False

    def synchronize(self):
        self._is_done = True


def get_elapsed_time(start_event, end_event):
    if not end_event._is_done:
        raise RuntimeError("cudaErrorNotReady: device not ready")
    return 1000 * (end_event._moment - start_event._moment)


class MemoryPool:
    def set_limit(self, size=None):
        _ledger.events.append(("limit", size))

    def total_bytes(self):
        return _ledger.live_bytes

    def free_all_blocks(self):
        _ledger.events.append(("trim", _ledger.live_bytes))


class PinnedMemoryPool:
    def free_all_blocks(self):
        pass


def get_current_stream():
    return Stream()


runtime = SimpleNamespace(getDeviceCount=_device_count, getDeviceProperties=_properties)
memory = SimpleNamespace(OutOfMemoryError=_OutOfMemoryError)
