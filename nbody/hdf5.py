"""Open HDF5 files for reading."""

from pathlib import Path
from typing import Any

import h5py


def open_to_read(path: Path) -> Any:
    """Without a lock, which some cluster file systems refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # the user's own code has it open, and the flags must match
