"""What a job should know of its nodes: whether they compute alike, and how its ranks are bound."""

import contextlib
import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding
from numba.core.registry import cpu_target

from nbody.parallel.communicator import Communicator


def arithmetic() -> str:
    """A name for all that decides this process's rounding: its processor and its libraries."""
    _, target, features = cpu_target.target_context.codegen().magic_tuple()
    loops = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found")
    digest = hashlib.sha256(f"{target} {features} {loops}".encode()).hexdigest()[:6]
    versions = f"numpy {np.__version__}, numba {numba.__version__}"
    return f"{binding.get_host_cpu_name()} (features {digest}, {versions})"


def note_on_mixture(everyone: list[tuple[str, str]]) -> str | None:
    """Given each rank's host and `arithmetic`, a warning if they differ."""
    hosts = {kind: host for host, kind in reversed(everyone)}
    if len(hosts) == 1:
        return None
    return (
        "the ranks' processors or libraries differ: "
        + "; ".join(f"{host} has {kind}" for kind, host in sorted(hosts.items()))
        + ". The run is valid, but its bits depend on where each rank runs. To be able to repeat "
        "it, ask for one type of node"
    )


def note_on_binding(communicator: Communicator, threads: int | None) -> str | None:
    """A warning if a rank is held to far fewer cores than it could have. Collective.

    `threads` is the number that the user asked for, if any.
    """
    cause = None
    if hasattr(os, "sched_getaffinity"):
        allowed = os.sched_getaffinity(0)
        mine = _count_cores(allowed)
        share = _cores_of_the_job() // communicator.ranks_on_node
        if 2 * mine <= share and (threads is None or threads > len(allowed)):
            cause = (
                f"rank {communicator.rank} on {os.uname().nodename} is bound to {mine} of the "
                f"{share} cores that are its share of the node. With Open MPI pass `--map-by "
                f"ppr:{communicator.ranks_on_node}:node:pe={share}` or `--bind-to none`, and with "
                f"srun `--cpus-per-task={share}`"
            )
    return next(filter(None, communicator.gather_all(cause)), None)


def _cores_of_the_job() -> int:
    def widest() -> set[int]:
        # The system cuts the request down to the job's control group. It binds only this thread.
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, range(os.sysconf("SC_NPROCESSORS_CONF")))
        return os.sched_getaffinity(0)

    with ThreadPoolExecutor(1) as thread:
        cores = _count_cores(thread.submit(widest).result())
    granted = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cores, int(granted)) if granted.isdecimal() else cores


def _count_cores(processors: set[int]) -> int:
    """The hardware threads of one core count once."""

    def core_of(number: int) -> str:
        path = Path(f"/sys/devices/system/cpu/cpu{number}/topology/thread_siblings_list")
        return path.read_text() if os.access(path, os.R_OK) else str(number)

    return len(set(map(core_of, processors)))
