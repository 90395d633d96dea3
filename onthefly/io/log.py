"""The logger "onthefly", through which every message to the user goes.

Progress is at the level INFO and goes to the standard output. Notes are at WARNING and errors at
ERROR, and both go to the standard error. Only rank 0 logs. To send them elsewhere, replace the
logger's handlers.
"""

import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from nbody.errors import InputError, InputWarning
from nbody.parallel.communicator import world

_PREFIXES = {logging.WARNING: "note: ", logging.ERROR: "error: "}
_OUR_WARNING = re.compile(rf": {InputWarning.__name__}: (.*)")

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


class _Terminal(logging.Handler):
    """Prints to the streams as they are now, since a progress bar replaces them."""

    def emit(self, record: logging.LogRecord) -> None:
        text = _PREFIXES.get(record.levelno, "") + record.getMessage()
        if record.name == "py.warnings":
            ours = _OUR_WARNING.search(text)
            text = f"note: {ours[1]}" if ours else record.getMessage().rstrip()
        stream = sys.stdout if record.levelno < logging.WARNING else sys.stderr
        print(text, file=stream, flush=True)


logger = logging.getLogger("onthefly")
logger.addHandler(_Terminal())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Log Python's warnings meanwhile, and ours without the place in the code."""
    handler = _Terminal()
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        logging.getLogger("py.warnings").addHandler(handler)
        logging.captureWarnings(True)
        try:
            yield
        finally:
            logging.captureWarnings(False)
            logging.getLogger("py.warnings").removeHandler(handler)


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
