"""Print once for all ranks."""

import os
import time
from typing import TextIO

from nbody.errors import InputError
from nbody.parallel.communicator import world

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


def report_once(message: str, file: TextIO) -> None:
    """Print what every rank has just found, before any of them leaves and ends the job."""
    try:
        communicator = world()
    except InputError:  # MPI itself is at fault, so only the launcher knows who is first
        if next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0":
            print(message, file=file, flush=True)
        else:
            time.sleep(2)
        return
    if communicator.rank == 0:
        print(message, file=file, flush=True)
    communicator.barrier()
