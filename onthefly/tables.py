"""Columns with units, each read when it is asked for."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nbody.arrays import Array, Columns
from nbody.errors import InputError
from nbody.hdf5 import open_to_read
from nbody.parallel.files import described
from onthefly.output import check_version


class Table(Mapping[str, Array]):
    """A mapping from names to numpy arrays, with their `units` and `descriptions`.

    `attributes` are those of the file. With `keep`, a column is read once and then held.
    """

    def __init__(
        self,
        load: Callable[[str], Array],
        descriptions: Mapping[str, Mapping[str, Any]],
        attributes: Mapping[str, Any],
        keep: bool = False,
    ) -> None:
        self._load = load
        self._kept: Columns | None = {} if keep else None
        self.units = {name: _text(words.get("Units")) for name, words in descriptions.items()}
        self.descriptions = {
            n: _text(words.get("Description")) for n, words in descriptions.items()
        }
        self.attributes = dict(attributes)

    def __getitem__(self, name: str) -> Array:
        if name not in self.units:
            raise KeyError(f"no column {name}; there are {', '.join(self)}")
        if self._kept is None:
            return self._load(name)
        if name not in self._kept:
            self._kept[name] = self._load(name)
        return self._kept[name]

    def __contains__(self, name: object) -> bool:
        return name in self.units

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of the columns {', '.join(self)}>"

    @property
    def row_count(self) -> int:
        """The length of the first column; `len` gives the number of columns."""
        return len(self[next(iter(self))]) if self.units else 0

    @property
    def column_attributes(self) -> dict[str, dict[str, str]]:
        """Each column's `Units` and `Description`, as a file has them."""
        return {name: described(self.units[name], self.descriptions[name]) for name in self}

    def read(self, name: str, rows: Array | slice) -> Array:
        """Some rows (a slice, or indices in any order) of a column."""
        return self[name][rows]

    def reader(self, rows: Array | slice) -> Callable[[str], Array]:
        """`read`, for the same rows of any column."""
        return lambda name: self.read(name, rows)

    def to_astropy(self, columns: Sequence[str] | None = None) -> Any:
        """An `astropy.table.Table` with units, of these columns or else all that fit the first.

        An h in a unit becomes `astropy.cosmology.units.littleh`.
        """
        from astropy.table import Column
        from astropy.table import Table as AstropyTable

        count = self.row_count
        arrays = {name: self[name] for name in (self if columns is None else columns)}
        return AstropyTable(
            [
                Column(
                    values, name, unit=_unit(self.units[name]), description=self.descriptions[name]
                )
                for name, values in arrays.items()
                if columns is not None or len(values) == count
            ]
        )


class FileTable(Table):
    """The datasets of one group of a file. `read` takes from the disk only the rows asked for."""

    def __init__(self, path: Path, group: str) -> None:
        self._path, self._group = path.absolute(), group
        with opened(path) as file:
            datasets = dict(file[group].items())
            descriptions = {name: dict(dataset.attrs) for name, dataset in datasets.items()}
            super().__init__(lambda name: self.read(name, slice(None)), descriptions, file.attrs)
            self._places = {
                name: (
                    dataset.dtype,
                    dataset.id.get_offset() if dataset.size else None,
                    dataset.shape,
                )
                for name, dataset in datasets.items()
            }
            self._version = _version_of(self._path)

    @property
    def row_count(self) -> int:
        return next((int(shape[0]) for _, _, shape in self._places.values()), 0)

    def read(self, name: str, rows: Array | slice) -> Array:
        if name not in self:
            return self[name]  # which says what there is
        kind, offset, shape = self._places[name]
        if offset is None or _version_of(self._path) != self._version:
            with opened(self._path) as file:  # empty, or compressed or replaced since
                dataset = file[self._group][name]
                is_direct = isinstance(rows, slice) and dataset.size
                values: Array = dataset[rows] if is_direct else dataset[...][rows]
            return values
        # HDF5 is slow to open a file, and very slow at scattered rows.
        mapped = np.asarray(np.memmap(self._path, kind, "r", offset, shape))
        return mapped[rows].copy() if isinstance(rows, slice) else mapped.take(rows, axis=0)


def _version_of(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value or "")


def _unit(text: str) -> Any:
    """Counts, and multiples of the mean or critical density, are pure numbers."""
    from astropy import units
    from astropy.cosmology.units import littleh

    if text in ("", "1", "particles") or text.endswith("density"):
        return None
    with units.add_enabled_units([littleh]):
        return units.Unit(re.sub(r"\bh\b", "littleh", text), parse_strict="silent")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file to be read. One of ours from a later release is refused."""
    try:
        file = open_to_read(path)
    except OSError as error:
        cause = "there is no such file" if not path.exists() else f"not readable as HDF5 ({error})"
        raise InputError(f"{path}: {cause}") from None
    with file:
        if _text(file.attrs.get("Creator")).startswith("onthefly"):
            check_version(path, int(np.ravel(file.attrs["FormatVersion"])[0]))
        yield file
