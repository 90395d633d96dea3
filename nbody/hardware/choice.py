"""Choose the backend, the same on every rank, and give each rank its GPU."""

import ctypes
import os
import sys
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Backend
from nbody.errors import DeviceError, InputError
from nbody.hardware.reference import check_forces
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import AgreedInputError, Communicator

if TYPE_CHECKING:
    from nbody.backends.cuda.device import Device


class Choice(NamedTuple):
    """A backend, why it was chosen, and the bytes of device memory that this rank can count on."""

    backend: Backend
    reason: str
    device_bytes: int | None = None


def choose_backend(
    communicator: Communicator,
    name: str,
    threads: int,
    cuda_aware_mpi: bool = False,
    checked: bool = True,
) -> Choice:
    """The backend for "auto", "cpu" or "cuda". Collective.

    If `checked`, a GPU has to reproduce the forces in a small box.
    """
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f'backend must be "auto", "cpu" or "cuda", not {name!r}')
    cpu = CpuBackend(Threads(threads))
    if name == "cpu":
        return Choice(cpu, "as asked")
    device, fault = _open_device(communicator.local_rank, cuda_aware_mpi, wanted=name == "cuda")
    node = os.uname().nodename
    faults = communicator.gather_all((node, fault))
    for rank, (place, cause) in enumerate(faults):
        if cause is None:
            continue
        if any(other != cause for _, other in faults):
            cause = f"on rank {rank} ({place}), {cause}"
        if name == "cuda":
            raise AgreedInputError(f'backend "cuda" has no usable GPU: {cause}')
        return Choice(cpu, f"since {cause}")

    from nbody.backends.cuda.backend import CudaBackend

    assert device is not None
    backend = CudaBackend(device, cpu.threads)
    if checked:
        with device.explaining_exhaustion():
            fault = check_forces(backend)
        if fault is not None:
            raise DeviceError(
                f"the GPU ({device.name} at {device.address} on {node}) gives {fault}. Run "
                '`onthefly selftest` to find the kernel at fault, or set gravity.backend = "cpu"'
            )
    users = Counter(communicator.gather_all((node, device.address)))
    reason = "as asked" if name == "cuda" else "since every rank has a GPU"
    reason += f": {len(users)} x {device.name}"
    if len(users) < communicator.size:
        reason += f", shared by {communicator.size} ranks (one rank to a GPU is best)"
    share = device.capacity // users[node, device.address]
    device.limit(share)
    return Choice(backend, reason, share)


def _open_device(
    local_rank: int, cuda_aware_mpi: bool, wanted: bool
) -> tuple["Device | None", str | None]:
    """This rank's GPU, or else why there is none."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None and visible.strip() in ("", "-1", "NoDevFiles"):
        return None, f'CUDA_VISIBLE_DEVICES is "{visible}"'
    # Importing CuPy takes a second, which a machine with no driver need not spend.
    if not wanted and "cupy" not in sys.modules and not _has_driver():
        return None, "there is no NVIDIA driver"
    try:
        from nbody.backends.cuda.device import Device

        return Device(local_rank, cuda_aware_mpi), None
    except Exception as error:  # CuPy has a class for each of CUDA's libraries
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return None, "CuPy is not installed (add the extra cuda12 or cuda13)"
        if not _has_driver() and "InsufficientDriver" in str(error):
            return None, "there is no NVIDIA driver"
        return None, f"CuPy fails with {type(error).__name__}: {' '.join(str(error).split())}"


def _has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True
