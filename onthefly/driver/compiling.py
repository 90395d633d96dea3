"""Fill the cache of compiled kernels: at the start of a first run, or ahead of it."""

import functools
import os
from contextlib import AbstractContextManager
from pathlib import Path

from nbody.backends.interface import Backend
from nbody.errors import InputError
from nbody.kernels import ahead, compilation
from onthefly.config.schema import Parameters
from onthefly.driver.progress import Messages
from onthefly.parameters.settling import products_on

KERNELS = Path(__file__).with_name("kernels.jsonl")
"""The types with which runs call each kernel. `python -m tests.support.list_kernels` writes it."""


def compiling_together(
    parameters: Parameters, backend: Backend, messages: Messages
) -> AbstractContextManager[None]:
    """A stretch in which the first kernel that the cache lacks has all the run's compiled.

    The ranks miss that kernel at about the same time, so they share the work with no message.
    """
    tables = {product.table.partition(".")[0] for product in products_on(parameters)}
    groups = {"steps", *tables, *["report"] * parameters.report.enabled}

    @functools.cache
    def on_miss() -> None:
        messages.say("compiling kernels; later runs will find them in the cache")
        if backend.name == "cpu":  # a GPU needs few of them
            ahead.compile_listed(KERNELS, groups, backend.threads.count)

    return compilation.calling_on_a_miss(on_miss)


def compile_all(processes: int) -> str:
    """Compile every kernel for this type of processor. Returns a line for the user."""
    entries = ahead.listed(KERNELS)
    if not all(kernel.lock for kernel, _ in entries):
        raise InputError("the kernels cannot be stored; set NUMBA_CACHE_DIR to a writable folder")
    ahead.compile_listed(KERNELS, (), processes)
    for kernel, signature in entries:
        kernel.compile(signature)  # which waits for any that another rank has in hand
    folder = os.path.commonpath([kernel.lock.parent for kernel, _ in entries])
    if not all(compilation.is_cached(*entry) for entry in entries):
        raise InputError(f"the kernels could not all be stored under {folder}; is its disk full?")
    return f"{len(entries)} kernels are in the cache, under {folder}"
