"""Open HDF5 files and users' text."""

import json
from pathlib import Path
from typing import Any

import h5py

from nbody.errors import InputError, is_installed, require, size_text

DAMAGE = (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError, OverflowError)
"""What h5py, or code that trusts what it returns, raises on a damaged file."""


def read_text(path: Path, errors: str = "strict", most_bytes: int = 10**6) -> str:
    """The text of a UTF-8 file, or of one with a byte-order mark, with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: such a file may have at most {size_text(most_bytes)}")
    try:
        text = data.decode(json.detect_encoding(data), errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def open_to_read(path: Path) -> Any:
    """Without a lock, which some cluster file systems refuse."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # the user's own code has it open, and the flags must match


def make_readable(dataset: Any) -> None:
    """Load the filters that a dataset needs, and refuse one whose rows are in an absent file."""
    if dataset.is_virtual:  # HDF5 would fill in zeros
        own = Path(dataset.file.filename)
        for name in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            part = next((p for p in (own.parent / name, Path(name)) if p.is_file()), None)
            if part is None:
                raise InputError(f"part of {dataset.name} is in {name}, which is not there")
        _load_filters()  # its parts may have any
    layout = dataset.id.get_create_plist()
    for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            require("hdf5plugin", f"the compression of {dataset.name}", extra="compression")
            _load_filters()
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.name} is compressed with HDF5 filter {code} "
                f"({name.decode(errors='replace')[:40]}), which neither h5py nor hdf5plugin has; "
                "name its folder in HDF5_PLUGIN_PATH"
            )


def _load_filters() -> None:
    if is_installed("hdf5plugin"):
        import hdf5plugin  # noqa: F401  (slow to import, and seldom needed)
