"""Trees in the Sussing format, from this code or another: read, walk, cut and write them."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns
from nbody.parallel.partial_files import whole_file
from onthefly.products.trees.pointers import (
    POINTERS,
    PROPERTY_FIELDS,
    SPATIAL_TWINS,
    Described,
    chain_ends,
    nearest_kept,
)
from onthefly.reading import snapshot_tables
from onthefly.reading.table import Table
from onthefly.reading.unchanged import UnchangedFile

_REQUIRED = ("Snapshot", "DescendantIndex", "FirstProgenitorIndex", "NextSiblingIndex")
_OTHER_NAMES = {"NextNeighbourIndex": "NeighbourIndex"}  # the paper has both
_WALKS = {
    "temporal": ("FirstProgenitorIndex", "NextSiblingIndex"),
    "spatial": ("FirstSubhaloIndex", "NeighbourIndex"),
}


class MergerTrees(Table):
    """Merger trees in the Sussing format (Thomas et al. 2015), as a `Table` with one row for each
    halo.

    Pointers count from 0, and -1 is null. Our own trees are in comoving Mpc, Msun and km/s, with no
    h.

    Attributes
    ----------
    snapshots, snapshot_properties : ndarray
        The format's tables Snap and SnapProp.
    """

    def __init__(
        self,
        load: Callable[[str], Array],
        descriptions: Mapping[str, Mapping[str, str]],
        attributes: Mapping[str, Any],
        epochs: tuple[Array, Array],
    ) -> None:
        super().__init__(load, descriptions, attributes, keep=True)
        self.snapshots, self.snapshot_properties = epochs

    @classmethod
    def of(
        cls, arrays: Described, attributes: Mapping[str, Any], epochs: tuple[Array, Array]
    ) -> "MergerTrees":
        """Trees from columns that are in memory.

        Parameters
        ----------
        arrays : mapping
            By name, each column's values and its attributes.
        attributes : mapping
            The attributes of the file's root.
        epochs : tuple of ndarray
            The tables Snap and SnapProp.

        Returns
        -------
        MergerTrees
            They share the arrays.
        """
        descriptions = {name: description for name, (_, description) in arrays.items()}
        columns = {name: values for name, (values, _) in arrays.items()}
        return cls(columns.__getitem__, descriptions, attributes, epochs)

    @classmethod
    def open(cls, path: str | os.PathLike[str], most: int | None = None) -> "MergerTrees":
        """Open any code's file, in the array or the table form and with any index offset.

        Parameters
        ----------
        path : str or path
            An HDF5 file in the Sussing format.
        most : int, optional
            Take only the whole trees within this many rows of a depth-first file.

        Returns
        -------
        MergerTrees
            Columns are read when they are asked for.
        """
        path = Path(path).expanduser().absolute()
        source = UnchangedFile(path)
        with source.opened() as file:
            if "MergerTree" not in file or "Snapshots/Snap" not in file:
                raise InputError(f"{path} is not a Sussing file: it lacks MergerTree or Snapshots")
            group = file["MergerTree"]
            is_table = bool(np.any(group.attrs.get("TableFlag", "Halo" in group)))
            offset = int(np.ravel(group.attrs.get("HaloIndexOffset", 0))[0])
            stored = (
                snapshot_tables.table_columns(group, "Halo") if is_table else _array_columns(group)
            )
            if missing := [name for name in _REQUIRED if name not in stored]:
                raise InputError(f"{path}: MergerTree has no {missing[0]}")
            count = len(group["Halo" if is_table else "Snapshot"])
            if most is not None and most < count:
                ahead = (
                    group["Halo"].fields("DescendantIndex")
                    if is_table
                    else group["DescendantIndex"]
                )[: most + 1]
                count = int(np.flatnonzero((ahead < offset) | (ahead >= offset + count))[-1])
            total = len(group["Halo" if is_table else "Snapshot"])
            properties = file.get("Snapshots/SnapProp", np.empty(0, PROPERTY_FIELDS))
            epochs = (file["Snapshots/Snap"][...], properties[...])
            attributes = dict(file.attrs)
            apart = snapshot_tables.columns_of(file) if "HaloIndex" in stored else {}
        names = {_OTHER_NAMES.get(name, name): name for name in stored}

        load = functools.partial(_load, source, names, (is_table, count, total), offset)
        words = {name: stored[own] for name, own in names.items()}
        trees = cls(load, words, attributes, epochs)
        if not (apart := {name: text for name, text in apart.items() if name not in words}):
            return trees
        load = functools.partial(_load_either, source, trees, offset)
        return cls(load, words | apart, attributes, epochs)

    def write(
        self,
        path: str | os.PathLike[str],
        form: Literal["arrays", "table"] = "arrays",
        index_offset: int = 0,
        by_snapshot: bool = False,
    ) -> None:
        """Save the trees in the Sussing format.

        Parameters
        ----------
        path : str or path
            An HDF5 file in the Sussing format.
        form : {"arrays", "table"}, default "arrays"
            One dataset for each column, or one compound table.
        index_offset : int, default 0
            The index of the first halo. The null pointer is one less.
        by_snapshot : bool, default False
            Put the properties that the format does not require into a table for each epoch.
            `HaloIndex` is then the place in that table, and `CatalogRow` what it was.
        """
        if form not in ("arrays", "table"):
            raise InputError(f'form must be "arrays" or "table", not {form!r}')
        columns = {n: self[n] + index_offset if n in POINTERS else self[n] for n in self}
        words = dict(self.column_attributes)
        target = whole_file(Path(path).expanduser())
        with target as partial, h5py.File(partial, "w") as file:
            file.attrs.update(self.attributes)
            file["Snapshots/Snap"] = self.snapshots
            file["Snapshots/SnapProp"] = self.snapshot_properties
            file["Snapshots"].attrs["NSnap"] = np.int32(len(self.snapshots))
            if by_snapshot:
                snapshot_tables.write(file, columns, words, self.epochs, index_offset)
            group = file.create_group("MergerTree")
            group.attrs.update(NHalo=self.row_count, HaloIndexOffset=index_offset)
            group.attrs["TableFlag"] = np.int32(form == "table")
            if form == "table":
                group["Halo"], group["HaloProp"] = snapshot_tables.as_tables(columns, words)
                return
            for name, values in columns.items():
                group[name] = values
                group[name].attrs.update(words[name])

    @property
    def epochs(self) -> Array:
        """Each halo's row of `snapshots`, however the file numbers them."""
        numbers = self["Snapshot"].astype(np.int64)
        count = len(self.snapshots)
        listed = self.epoch_column("snapshot", "snap", "snapnum", "number")
        if listed is None:
            return numbers - 1 if numbers.max(initial=0) == count else numbers
        return np.searchsorted(listed, numbers)

    def epoch_column(self, *names: str) -> Array | None:
        """A column of `snapshots`, whose names differ between codes.

        Parameters
        ----------
        *names : str
            The names that it may have, in lower case.

        Returns
        -------
        ndarray or None
            A value for each epoch, if there is such a column.
        """
        found = [name for name in self.snapshots.dtype.names or () if name.lower() in names]
        return self.snapshots[found[0]] if found else None

    @property
    def redshifts(self) -> Array:
        """The redshift of each epoch."""
        redshifts = self.epoch_column("redshift", "z")
        factors = self.epoch_column("expansionfactor", "scalefactor", "a", "aexp")
        if redshifts is not None:
            return redshifts
        if factors is None:
            raise InputError(f"Snap has no redshift, only {self.snapshots.dtype.names}")
        return 1 / factors - 1

    @property
    def main_progenitors(self) -> Array:
        """Each halo's main progenitor, or -1."""
        return np.where(self.get("MainProgenitorFlag", 1), self["FirstProgenitorIndex"], -1)

    def main_branch(self, halo: int) -> Array:
        """A halo and its main progenitors.

        Parameters
        ----------
        halo : int
            A row of the trees.

        Returns
        -------
        ndarray
            Their rows, latest first.
        """
        first = self["FirstProgenitorIndex"]
        flags = self.get("MainProgenitorFlag")
        rows = [self._checked(halo)]
        while first[rows[-1]] >= 0 and (flags is None or flags[rows[-1]]):
            rows.append(int(first[rows[-1]]))
        return np.array(rows)

    def traverse(
        self, halo: int, along: Literal["temporal", "spatial", "combined"] = "combined"
    ) -> Array:
        """A halo and, depth first, its progenitors or its subhalos.

        Parameters
        ----------
        halo : int
            A row of the trees.
        along : {"temporal", "spatial", "combined"}, default "combined"
            "combined" gives the temporal tree of the halo, and then that of each subhalo in turn.

        Returns
        -------
        ndarray
            The rows, starting with the halo's own.
        """
        halo = self._checked(halo)
        if along == "combined":
            rows = (self._walk(row, "temporal") for row in self._walk(halo, "spatial"))
            return np.array([row for tree in rows for row in tree])
        if along not in _WALKS:
            raise InputError(f'along must be "temporal", "spatial" or "combined", not {along!r}')
        return np.array(list(self._walk(halo, along)))

    def extract(self, halo: int) -> "MergerTrees":
        """The tree of one halo, with those of its subhalos.

        Parameters
        ----------
        halo : int
            A row of the trees.

        Returns
        -------
        MergerTrees
            That halo is row 0.
        """
        return self.subset(self.traverse(halo))

    def pruned(self) -> "MergerTrees":
        """The same without the dead trees.

        Returns
        -------
        MergerTrees
            Only the trees that reach the last epoch.
        """
        ends = chain_ends(self["DescendantIndex"])
        return self.subset(np.flatnonzero(self.epochs[ends] == len(self.snapshots) - 1))

    def subset(self, rows: ArrayLike) -> "MergerTrees":
        """Any of the halos, as trees of their own.

        Links to the other halos are cut, and a host's host stands in for one that is left out.

        Parameters
        ----------
        rows : array_like of int
            The halos to keep, in their new order.

        Returns
        -------
        MergerTrees
            With the pointers renumbered.
        """
        rows = np.asarray(rows, np.int64)
        place = np.full(self.row_count + 1, -1)
        place[rows] = np.arange(len(rows))
        columns = {name: self[name][rows] for name in self if name not in POINTERS}
        first = place[self["FirstProgenitorIndex"][rows]]
        columns |= _pointers(place[self["DescendantIndex"][rows]], first)
        if "MainProgenitorFlag" in columns:
            columns["MainProgenitorFlag"] = columns["MainProgenitorFlag"] * (first >= 0)
        if "HostHaloIndex" in self:
            kept, hosts = nearest_kept(self["HostHaloIndex"], place[:-1] >= 0)
            hosts = np.append(place[kept], -1)[hosts[np.searchsorted(kept, rows)]]
            spatial = _pointers(hosts, place[self["FirstSubhaloIndex"][rows]])
            columns |= {twin: spatial[name] for name, twin in SPATIAL_TWINS.items()}
            flags = columns.get("MainSubhaloFlag", np.zeros(len(rows)))
            columns["EndMainRootIndex"] = chain_ends(
                np.where(flags, columns["FirstSubhaloIndex"], -1)
            )
            hosts = columns["HostHaloIndex"]
            is_main = (columns["FirstSubhaloIndex"][hosts] == np.arange(len(rows))) & (
                flags[hosts] > 0
            )
            columns["StartMainRootIndex"] = chain_ends(np.where(is_main, hosts, -1))
        arrays = {name: (columns[name], words) for name, words in self.column_attributes.items()}
        return MergerTrees.of(arrays, self.attributes, (self.snapshots, self.snapshot_properties))

    def _checked(self, halo: int) -> int:
        if not 0 <= halo < self.row_count:
            raise InputError(f"there is no halo {halo}; the trees have {self.row_count}")
        return int(halo)

    def _walk(self, halo: int, along: str) -> Iterator[int]:
        yield halo
        if _WALKS[along][0] not in self:
            return
        first, following = (self[name] for name in _WALKS[along])
        waiting = [int(first[halo])]
        for _ in range(2 * len(first) + 1):
            if not waiting:
                return
            if (row := waiting.pop()) >= 0:
                yield row
                waiting += [int(following[row]), int(first[row])]
        raise InputError(f"the {along} pointers from halo {halo} run in a circle")


def _pointers(parent: Array, first_children: Array) -> Columns:
    """A tree's pointers in the rows' own order, with those that were first still first."""
    from onthefly.products.trees.ordering import (
        depth_first,  # a kernel, which mere reading does without
    )

    was_first = np.zeros(len(parent) + 1, bool)
    was_first[first_children] = True
    order, pointers = depth_first(parent, np.argsort(~was_first[:-1], kind="stable"))
    place = np.argsort(order)
    return {name: np.append(order, -1)[rows][place] for name, rows in pointers.items()}


def _load(
    source: UnchangedFile,
    names: Mapping[str, str],
    layout: tuple[bool, int, int],
    offset: int,
    name: str,
) -> Array:
    with source.opened() as file:
        values: Array = _rows(file["MergerTree"], names[name], *layout)
    if name in POINTERS:  # any value out of range is a null
        values = values.astype(np.int64) - offset
        values[(values < 0) | (values >= layout[1])] = -1
    return values


def _load_either(source: UnchangedFile, trees: MergerTrees, offset: int, name: str) -> Array:
    if name in trees:
        return trees[name]
    epochs = trees.epochs
    places = trees["HaloIndex"].astype(np.int64) - offset
    with source.opened() as file:
        return snapshot_tables.read(file, name, epochs, places)


def _rows(group: Any, name: str, is_table: bool, count: int, total: int) -> Any:
    if is_table:
        return group["Halo"].fields(name)[:count]
    is_by_row = len(group[name]) == total  # Fortran writes vectors the other way round
    return group[name][:count] if is_by_row else group[name][..., :count].T


def _array_columns(group: Any) -> dict[str, dict[str, str]]:
    return {
        name: dict(item.attrs) for name, item in group.items() if isinstance(item, h5py.Dataset)
    }
