"""Trees in the Sussing format, from this code or another: read, walk, cut and write them."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import ArrayLike

from nbody.arrays import Array, Columns
from nbody.errors import InputError
from nbody.parallel.communicator import Communicator
from nbody.parallel.files import described, whole_file
from onthefly.tables import Table, opened
from onthefly.trees.ordering import chain_ends, depth_first, nearest_kept
from onthefly.trees.spatial import SPATIAL_TWINS
from onthefly.trees.sussing import POINTERS, PROPERTY_FIELDS, Described

_REQUIRED = ("Snapshot", "DescendantIndex", "FirstProgenitorIndex", "NextSiblingIndex")
_OTHER_NAMES = {"NextNeighbourIndex": "NeighbourIndex"}  # the paper has both
_WALKS = {
    "temporal": ("FirstProgenitorIndex", "NextSiblingIndex"),
    "spatial": ("FirstSubhaloIndex", "NeighbourIndex"),
}


class MergerTrees(Table):
    """The columns of the group MergerTree, read on demand. Pointers count from 0, and -1 is null.

    `attributes` are the file's own, and `snapshots` and `snapshot_properties` are its tables
    Snap and SnapProp.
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
        """Trees whose columns are in memory."""
        descriptions = {name: description for name, (_, description) in arrays.items()}
        return cls(lambda name: arrays[name][0], descriptions, attributes, epochs)

    @classmethod
    def open(cls, path: str | os.PathLike[str], most: int | None = None) -> "MergerTrees":
        """Open a file in the array or the table form, with any index offset.

        With `most`, only the whole trees in that many rows of a depth-first file are taken.
        """
        path = Path(path).expanduser().absolute()
        with opened(path) as file:
            if "MergerTree" not in file or "Snapshots/Snap" not in file:
                raise InputError(f"{path} is not a Sussing file: it lacks MergerTree or Snapshots")
            group = file["MergerTree"]
            is_table = bool(np.any(group.attrs.get("TableFlag", "Halo" in group)))
            offset = int(np.ravel(group.attrs.get("HaloIndexOffset", 0))[0])
            stored = _table_columns(group) if is_table else _array_columns(group)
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
            epochs, attributes = (file["Snapshots/Snap"][...], properties[...]), dict(file.attrs)
        names = {_OTHER_NAMES.get(name, name): name for name in stored}

        def load(name: str) -> Array:
            with opened(path) as file:
                group = file["MergerTree"]
                values: Array = _rows(group, names[name], is_table, count, total)
            if name in POINTERS:  # any value out of range is a null
                values = values.astype(np.int64) - offset
                values[(values < 0) | (values >= count)] = -1
            return values

        return cls(load, {name: stored[own] for name, own in names.items()}, attributes, epochs)

    def write(
        self,
        path: str | os.PathLike[str],
        form: Literal["arrays", "table"] = "arrays",
        index_offset: int = 0,
    ) -> None:
        """Save them. The first halo has index `index_offset`, and the null pointer is one less."""
        if form not in ("arrays", "table"):
            raise InputError(f'form must be "arrays" or "table", not {form!r}')
        columns = {n: self[n] + index_offset if n in POINTERS else self[n] for n in self}
        target = whole_file(Communicator(), Path(path).expanduser())
        with target as partial, h5py.File(partial, "w") as file:
            file.attrs.update(self.attributes)
            file["Snapshots/Snap"], file["Snapshots/SnapProp"] = (
                self.snapshots,
                self.snapshot_properties,
            )
            file["Snapshots"].attrs["NSnap"] = np.int32(len(self.snapshots))
            group = file.create_group("MergerTree")
            group.attrs.update(NHalo=self.row_count, HaloIndexOffset=index_offset)
            group.attrs["TableFlag"] = np.int32(form == "table")
            if form == "table":
                kinds = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
                group["Halo"] = np.rec.fromarrays(list(columns.values()), dtype=kinds)
                words = [(n, self.descriptions[n].encode(), self.units[n].encode()) for n in self]
                group["HaloProp"] = np.array(words, PROPERTY_FIELDS)
                return
            for name, values in columns.items():
                group[name] = values
                group[name].attrs.update(described(self.units[name], self.descriptions[name]))

    @property
    def epochs(self) -> Array:
        """Each halo's row of `snapshots`, however the file numbers them."""
        numbers, count = self["Snapshot"].astype(np.int64), len(self.snapshots)
        listed = self.epoch_column("snapshot", "snap", "snapnum", "number")
        if listed is None:
            return numbers - 1 if numbers.max(initial=0) == count else numbers
        return np.searchsorted(listed, numbers)

    def epoch_column(self, *names: str) -> Array | None:
        """The column of `snapshots` that has one of these lower-case names, if any does."""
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
        """A halo and its main progenitors, latest first."""
        first, flags = self["FirstProgenitorIndex"], self.get("MainProgenitorFlag")
        rows = [self._checked(halo)]
        while first[rows[-1]] >= 0 and (flags is None or flags[rows[-1]]):
            rows.append(int(first[rows[-1]]))
        return np.array(rows)

    def traverse(
        self, halo: int, along: Literal["temporal", "spatial", "combined"] = "combined"
    ) -> Array:
        """A halo and, depth first, its progenitors or its subhalos.

        "combined" gives the temporal tree of the halo and of each subhalo in turn. From all the
        halos that have no descendant and no host, that reaches each of their trees' halos once.
        """
        halo = self._checked(halo)
        if along == "combined":
            rows = (self._walk(row, "temporal") for row in self._walk(halo, "spatial"))
            return np.array([row for tree in rows for row in tree])
        if along not in _WALKS:
            raise InputError(f'along must be "temporal", "spatial" or "combined", not {along!r}')
        return np.array(list(self._walk(halo, along)))

    def extract(self, halo: int) -> "MergerTrees":
        """The combined tree of one halo, with that halo first."""
        return self.subset(self.traverse(halo))

    def pruned(self) -> "MergerTrees":
        """Without the dead trees: those that end before the last epoch."""
        ends = chain_ends(self["DescendantIndex"])
        return self.subset(np.flatnonzero(self.epochs[ends] == len(self.snapshots) - 1))

    def subset(self, rows: ArrayLike) -> "MergerTrees":
        """These halos, in this order. Links to the others are cut, and a host's host stands in."""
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
    was_first = np.zeros(len(parent) + 1, bool)
    was_first[first_children] = True
    order, pointers = depth_first(parent, np.argsort(~was_first[:-1], kind="stable"))
    place = np.argsort(order)
    return {name: np.append(order, -1)[rows][place] for name, rows in pointers.items()}


def _rows(group: Any, name: str, is_table: bool, count: int, total: int) -> Any:
    if is_table:
        return group["Halo"].fields(name)[:count]
    is_by_row = len(group[name]) == total  # Fortran writes vectors the other way round
    return group[name][:count] if is_by_row else group[name][..., :count].T


def _array_columns(group: Any) -> dict[str, dict[str, str]]:
    return {
        name: dict(item.attrs) for name, item in group.items() if isinstance(item, h5py.Dataset)
    }


def _table_columns(group: Any) -> dict[str, dict[str, str]]:
    listed = {bytes(row[0]).decode(): row for row in group.get("HaloProp", ())}
    return {
        name: described(listed[name][2], listed[name][1]) if name in listed else {}
        for name in group["Halo"].dtype.names
    }
