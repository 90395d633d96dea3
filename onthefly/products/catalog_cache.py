"""The catalogues of this epoch and the last, as the ranks that made them still hold them."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns, offsets_of
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import Dataset
from nbody.parallel.routing import Route
from onthefly.io.catalogs import Catalogs, CatalogTable, members_of


class CachedRows:
    """One group's columns, each the ranks' rows in turn. Making it and `read` are collective."""

    def __init__(self, communicator: Communicator, columns: Columns, redshift: float) -> None:
        self.attributes: dict[str, Any] = {"Redshift": redshift}
        self._communicator = communicator
        self._columns = columns
        lengths = np.array(communicator.gather_all([len(values) for values in columns.values()]))
        self._edges = dict(zip(columns, map(offsets_of, lengths.T), strict=True))
        self.own_rows = slice(*next(iter(self._edges.values()))[communicator.rank :][:2].tolist())

    @property
    def row_count(self) -> int:
        return int(next(iter(self._edges.values()))[-1])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def read(self, name: str, rows: Array | slice) -> Array:
        """Any rows. A slice must be of this rank's own, and then needs no other rank."""
        values = self._columns[name]
        edges = self._edges[name]
        first = int(edges[self._communicator.rank])
        if isinstance(rows, slice):
            own = (
                values[:0]
                if rows.start == rows.stop
                else values[rows.start - first : rows.stop - first]
            )
            assert len(own) == rows.stop - rows.start
            return own.copy()
        rows = rows.astype(np.int64)
        route = Route(self._communicator, np.searchsorted(edges, rows, "right") - 1)
        return route.reply(values.take(route.send(rows) - first, axis=0))


class CatalogCache:
    """A `Catalogs` run. Only an epoch from before a resume comes from its `files`."""

    def __init__(
        self, parameters: Callable[[], dict[str, Any]], files: Callable[[], Catalogs]
    ) -> None:
        self.wanted: dict[str, set[str]] = {}
        """By folder and then group, as in "halos/Links", the columns to hold."""
        self._parameters = parameters
        self._files = files
        self._tables: dict[float, dict[str, CachedRows]] = {}

    @property
    def parameters(self) -> dict[str, Any]:
        return self._parameters()

    def want(self, columns: Mapping[str, Collection[str]]) -> None:
        """Add to `wanted`."""
        for group, names in columns.items():
            self.wanted.setdefault(group, set()).update(names)

    def hold(self, state: State, folder: str, datasets: Mapping[str, Dataset]) -> None:
        """Keep what is wanted of a file; of a subsample, its halos' members. Collective."""
        self.box = state.box
        self.cosmology = state.cosmology
        tables = self._tables.setdefault(state.redshift, {})
        self._tables = dict(list(self._tables.items())[-2:])
        groups: dict[str, Columns] = {}
        for path, dataset in datasets.items():
            group, _, name = f"{folder}/{path}".rpartition("/")
            if name in self.wanted.get(group, ()):
                stop = len(dataset.rows) if dataset.sections is None else dataset.sections[0]
                groups.setdefault(group, {})[name] = dataset.rows[0:stop].copy()
        for group, columns in groups.items():
            tables[group] = CachedRows(state.communicator, columns, state.redshift)

    def table(self, folder: str, redshift: float, group: str) -> CatalogTable:
        if redshift in self._tables:
            return self._tables[redshift][f"{folder}/{group}"]
        return self._files().table(folder, redshift, group)

    def members(
        self, redshift: float, rows: slice, names: Sequence[str], samples: str, cleaned: bool
    ) -> tuple[Array, Columns]:
        return members_of(self, redshift, rows, names, samples, cleaned)
