"""The names of a run's files, their format version, and opening files that carry one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nbody.errors import InputError
from nbody.io import DAMAGE, open_to_read
from onthefly import __version__

EPOCH_FILE = r"z-?\d+\.\d{3}\.hdf5"
"""Matches the name of any epoch's file."""

ORIGIN = "origin.txt"
"""In a folder of mocks, it has the way to the run that they were made from."""

HOOK_TABLES = "hooks"
"""Has the tables that users' hooks store at each epoch."""

MEASURED, FAILURE = "measured.npz", "failure.txt"
"""In a member of a suite: what the user's function returned, and why it did not finish."""

DRIVER_FILES = (
    f"{HOOK_TABLES}/{EPOCH_FILE}",
    r"checkpoints/(step\d+\.checkpoint|rehearsal)",
    r"(summary|progress)\.json|report\.html|(linear_spectrum|origin)\.txt",
    r"measured\.npz|failure\.txt",
)
"""Match the paths of a run's files that belong to no product."""

INTERIMS = "lightcone/interims"
"""Has the same folders as a run, for the catalogues of its interim epochs."""

INTERIM_LINKS = "lightcone/links"
"""Has the links that end at each epoch or interim which follows an interim."""

TRACERS = ("lrg", "elg", "qso")
"""The galaxies of one draw, in the order in which they claim a halo's centre or a particle."""

FORMAT_VERSION = 5
PARAMETERS_HEADING = "# The resolved parameters of an onthefly run."


def epoch_name(redshift: float) -> str:
    """The stem of an epoch's files, such as z0.500."""
    return f"z{round(redshift, 3) + 0.0:.3f}"


def check_version(path: Path, version: int) -> None:
    """Refuse a file that a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and onthefly {__version__} reads up to version "
            f"{FORMAT_VERSION}; upgrade onthefly"
        )


def parameters_version(path: Path, text: str) -> int:
    """The format version of a parameter file, after `check_version`. A user's own is current."""
    stated = re.match(rf"{re.escape(PARAMETERS_HEADING)}\n# Format version (\d{{1,9}})", text)
    version = int(stated[1]) if stated else FORMAT_VERSION
    check_version(path, version)
    return version


def text_of(value: Any) -> str:
    """An HDF5 attribute as text; empty if it is missing."""
    return value.decode() if isinstance(value, bytes) else str(value or "")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file to be read. One of ours from a later release is refused."""
    try:
        file = open_to_read(path)
    except DAMAGE as error:
        cause = "there is no such file" if not path.exists() else f"not readable as HDF5 ({error})"
        raise InputError(f"{path}: {cause}") from None
    try:
        with file:
            if text_of(file.attrs.get("Creator")).startswith("onthefly"):
                check_version(path, int(np.ravel(file.attrs["FormatVersion"])[0]))
            yield file
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
