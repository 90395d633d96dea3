"""Columns with units, each read when it is asked for."""

import math
import pickle
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nbody.io import make_readable
from nbody.kernels.arrays import Array, Columns, offsets_of
from nbody.parallel.hdf5 import described
from onthefly.io.format import text_of
from onthefly.reading.unchanged import UnchangedFile


class Table(Mapping[str, Array]):
    """Columns with units: a mapping from names to numpy arrays, each read when it is asked for.

    The methods of `Run` make them. `dict(table)` reads all the columns.

    Attributes
    ----------
    units, descriptions : dict of str
        Each column's unit and meaning.
    attributes : dict
        Those of the file, such as `Redshift` and `BoxSize`.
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
        self.units = {name: text_of(words.get("Units")) for name, words in descriptions.items()}
        self.descriptions = {
            n: text_of(words.get("Description")) for n, words in descriptions.items()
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

    def __getstate__(self) -> dict[str, Any]:
        try:  # a method of this table is left to the caller's own pickler
            pickle.dumps(getattr(self._load, "func", getattr(self._load, "__func__", self._load)))
        except (pickle.PicklingError, AttributeError):  # a closure: its columns go instead
            return vars(self) | {"_load": dict(self).__getitem__}
        return vars(self)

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
        """Some rows of one column, without reading the rest.

        Parameters
        ----------
        name : str
            The column's name.
        rows : slice or array_like of int
            A range of rows, or their indices in any order.

        Returns
        -------
        ndarray
            The values, in the column's unit.
        """
        return self[name][rows]

    def reader(self, rows: Array | slice) -> Callable[[str], Array]:
        """A function that reads the same rows of any column.

        Parameters
        ----------
        rows : slice or array_like of int
            A range of rows, or their indices in any order.

        Returns
        -------
        callable
            It takes a column's name, and returns those rows.
        """
        return lambda name: self.read(name, rows)

    def to_astropy(self, columns: Sequence[str] | None = None) -> Any:
        """The same as an astropy table, with units.

        Parameters
        ----------
        columns : sequence of str, optional
            The columns to take. The default is all that are as long as the first.

        Returns
        -------
        astropy.table.Table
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
        self._file = UnchangedFile(path)
        self._group = group
        with self._file.opened() as file:
            # Through h5py's low level, which opens a hundred columns several times faster.
            parent = file[group]
            found = ((name, h5py.h5o.open(parent.id, name.encode())) for name in parent)
            datasets = {name: d for name, d in found if isinstance(d, h5py.h5d.DatasetID)}
            descriptions = {name: _words_of(dataset) for name, dataset in datasets.items()}
            super().__init__(self._whole, descriptions, file.attrs)
            self._places = {name: _place_of(dataset) for name, dataset in datasets.items()}

    @property
    def row_count(self) -> int:
        return next((int(shape[0]) for _, _, shape in self._places.values()), 0)

    def read(self, name: str, rows: Array | slice) -> Array:
        if name not in self:
            return self[name]  # which says what there is
        kind, offset, shape = self._places[name]
        if offset is None:
            with self._file.opened() as file:  # empty, or compressed by its owner
                dataset = file[self._group][name]
                make_readable(dataset)
                is_direct = isinstance(rows, slice) and dataset.size and (rows.step or 1) > 0
                values: Array = dataset[rows if is_direct else ...]
            return values if is_direct else values[rows]
        # HDF5 is slow to open a file, and very slow at scattered rows. As bytes, since numpy
        # would first copy all of a column that is not aligned.
        width = kind.itemsize * math.prod(shape[1:])
        mapped = self._file.mapped(offset, (shape[0], width))
        if not isinstance(rows, slice) and (rows := np.asarray(rows)).dtype == bool:
            taken = mapped[rows]
        else:
            taken = (
                mapped[rows].copy()
                if isinstance(rows, slice)
                else mapped.take(rows.astype(np.intp, copy=False), axis=0)
            )
        found: Array = taken.view(kind).reshape((*taken.shape[:-1], *shape[1:]))[()]
        return found

    def _whole(self, name: str) -> Array:
        return self.read(name, slice(None))


def _words_of(dataset: Any) -> dict[str, Any]:
    """The unit and the description of one of h5py's low-level datasets."""
    words = {}
    for name in ("Units", "Description"):
        if h5py.h5a.exists(dataset, name.encode()):
            attribute = h5py.h5a.open(dataset, name.encode())
            attribute.read(value := np.empty(attribute.shape, attribute.dtype))
            words[name] = value[()]
    return words


def _place_of(dataset: Any) -> tuple[Any, int | None, tuple[int, ...]]:
    """Its type, the byte at which it starts if its rows lie plainly in the file, and its shape."""
    shape = dataset.shape
    return dataset.dtype, dataset.get_offset() if math.prod(shape) else None, shape


class JoinedTable(Table):
    """The rows of several tables, one after another. `read` takes only those asked for."""

    def __init__(self, parts: Sequence[Table], attributes: Mapping[str, Any]) -> None:
        super().__init__(self._whole, parts[0].column_attributes, attributes)
        self._parts = parts
        self._offsets = offsets_of(np.array([part.row_count for part in parts]))

    @property
    def row_count(self) -> int:
        return int(self._offsets[-1])

    def read(self, name: str, rows: Array | slice) -> Array:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            wanted = (
                np.arange(*rows.indices(self.row_count))
                if isinstance(rows, slice)
                else np.asarray(rows)
            )
            return self._scattered(name, np.flatnonzero(wanted) if wanted.dtype == bool else wanted)
        first, stop, _ = rows.indices(self.row_count)
        pieces = (
            part.read(name, slice(max(0, first - start), max(0, stop - start)))
            for part, start in zip(self._parts, self._offsets.tolist(), strict=False)
        )
        return np.concatenate(list(pieces))

    def _scattered(self, name: str, rows: Array) -> Array:
        if rows.size and not -self.row_count <= rows.min() <= rows.max() < self.row_count:
            raise IndexError(f"there are only {self.row_count} rows")
        empty = self._parts[0].read(name, slice(0))
        rows = rows.astype(np.int64) % max(1, self.row_count)
        values = np.empty((*rows.shape, *empty.shape[1:]), empty.dtype)
        owners = np.searchsorted(self._offsets, rows, "right") - 1
        for owner in np.unique(owners):
            mine = owners == owner
            values[mine] = self._parts[owner].read(name, rows[mine] - self._offsets[owner])
        return values[()]

    def _whole(self, name: str) -> Array:
        return np.concatenate([part[name] for part in self._parts])


def _unit(text: str) -> Any:
    """Counts, and multiples of the mean or critical density, are pure numbers."""
    from astropy import units
    from astropy.cosmology.units import littleh

    if text in ("", "1", "particles") or text.endswith("density"):
        return None
    with units.add_enabled_units([littleh]):
        return units.Unit(re.sub(r"\bh\b", "littleh", text), parse_strict="silent")
