"""Log once for all ranks."""

import logging
import os
import time

from nbody.errors import InputError
from nbody.parallel.communicator import world
from onthefly.io.log import logger

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


def report_once(message: str, level: int = logging.INFO) -> None:
    """Log what every rank has just found, before any of them leaves and ends the job."""
    try:
        communicator = world()
    except InputError:  # MPI itself is at fault, so only the launcher knows who is first
        if next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0":
            logger.log(level, message)
        else:
            time.sleep(2)
        return
    if communicator.rank == 0:
        logger.log(level, message)
    communicator.barrier()
