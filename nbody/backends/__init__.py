"""The implementations of the operations that touch every particle."""

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Backend
from nbody.errors import InputError
from nbody.threads import Threads


def choose_backend(name: str, threads: int) -> Backend:
    """The backend for `name`, which is "auto", "cpu" or "cuda"."""
    if name not in ("auto", "cpu"):
        raise InputError(f'backend "{name}" is not part of this version; use "cpu" or "auto"')
    return CpuBackend(Threads(threads))
