"""One statement of a column, from which its files, the reader and the manual all follow."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nbody.kernels.arrays import Array
from nbody.parallel.hdf5 import Dataset, RowSource, described


@dataclass(frozen=True)
class Column:
    """A column of a product's files.

    Parameters
    ----------
    dtype : str
        The type that is stored, by numpy's name. A row may be a vector of these.
    unit : str
        As astropy parses it, but with `h` for the Hubble parameter. "1" is no unit.
    meaning : str
        One line, for the file and the manual.
    """

    dtype: str
    unit: str
    meaning: str

    @property
    def attributes(self) -> dict[str, str]:
        """Those of its HDF5 dataset."""
        return described(self.unit, self.meaning)

    def dataset(self, rows: RowSource, sections: Array | None = None) -> Dataset:
        """One rank's rows, ready to be written. For `sections`, see `Dataset`."""
        if isinstance(rows, np.ndarray):
            rows = rows.astype(self.dtype, casting="same_kind", copy=False)
        return Dataset(rows, self.attributes, sections)


ColumnTable = Mapping[str, Column]


def datasets_of(
    group: str, values: Mapping[str, RowSource], table: ColumnTable, sections: Array | None = None
) -> dict[str, Dataset]:
    """Some of a table's columns, by their paths in a file. `group` is empty for its root."""
    prefix = f"{group}/" if group else ""
    return {prefix + name: table[name].dataset(rows, sections) for name, rows in values.items()}


def attributes_of(table: ColumnTable) -> dict[str, dict[str, str]]:
    """By name, the attributes that the columns' datasets have."""
    return {name: column.attributes for name, column in table.items()}
