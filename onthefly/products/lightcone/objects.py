"""What is made from an epoch's catalogues, in the box and on the cones back to the epoch before.

A run and `onthefly mock` both come through here, so they give the same files.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing
from functools import cached_property

import numpy as np

from nbody.hooks import BuiltInHook, State
from nbody.kernels.arrays import Array, Columns, even_edges, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.hdf5 import RowSource, write_hdf5
from nbody.parallel.routing import Route
from onthefly.io.catalogs import Catalogs, CatalogTable
from onthefly.io.columns import ColumnTable, datasets_of
from onthefly.io.format import INTERIM_LINKS
from onthefly.products.catalog_cache import CachedRows
from onthefly.products.context import Context
from onthefly.products.lightcone.estimates import has_interims
from onthefly.products.lightcone.schema import SKY_COLUMNS
from onthefly.products.lightcone.shells import Interval, Shell, Worldlines
from onthefly.products.lightcone.spool import Spool
from onthefly.products.trees.acacia import MAIN


class Epoch:
    """One epoch of `run`, of which each rank takes a share of the rows. Collective."""

    def __init__(
        self, communicator: Communicator, run: Catalogs, context: Context, redshift: float
    ) -> None:
        self.communicator = communicator
        self.run = run
        self.redshift = redshift
        self.parameters = context.parameters
        self._output = context.output
        known = *run.parameters["output"]["redshifts"], *context.output.interims
        self.earlier = min((z for z in known if z > redshift), default=redshift)
        self.interval = Interval(run.cosmology, run.box.size, self.earlier, redshift)

    @cached_property
    def shells(self) -> dict[int, Shell]:
        """By cone, the parts that the interval covers."""
        cones = self.parameters.cones.items()
        shells = {number: Shell(self.interval, cone) for number, cone in cones}
        return {number: shell for number, shell in shells.items() if not shell.is_empty}

    def share(self, table: CatalogTable) -> slice:
        """This rank's rows."""
        if isinstance(table, CachedRows):
            return table.own_rows
        edges = even_edges(table.row_count, self.communicator.size).tolist()
        return slice(*edges[self.communicator.rank :][:2])

    def halo_tracks(self, now: Columns, before: Columns) -> list[Worldlines]:
        """Along the main links of the trees, which give no two halos one progenitor."""
        folder = INTERIM_LINKS if self.earlier in self._output.interims else "halos"
        table = self.run.table(folder, self.redshift, "Links")
        keys = now["HaloIndex"]
        links = {name: table.read(name, self.share(table)) for name in table}
        links = take_rows(links, links["kind"] == MAIN)
        links = Route.to_holders(self.communicator, keys, links["descendant"]).send_columns(links)
        links = take_rows(links, np.isin(links["descendant"], keys))
        progenitors = np.full(len(keys), -1)
        progenitors[np.searchsorted(keys, links["descendant"])] = links["progenitor"]
        return self.interval.tracks(
            self.communicator,
            before | {"key": before["HaloIndex"]},
            now | {"key": keys, "progenitor": progenitors},
        )

    def write_cones(
        self,
        folder: str,
        group: str,
        table: ColumnTable,
        tracks: list[Worldlines],
        describe: Callable[[Shell, int, Columns], Columns],
        weights: Sequence[Array | None] = (None, None),
    ) -> None:
        """`describe` gets the crossings of this epoch's objects as 0, and of the earlier as 1.

        It gets them in batches, for which see `Shell.crossings`.
        """
        table = {**table, **SKY_COLUMNS}
        for number, shell in self.shells.items():
            with closing(Spool(self._output.directory)) as spool:
                sections = np.zeros((2, 2), np.int64)
                for which, redshift in enumerate((self.redshift, self.earlier)):
                    for found in shell.crossings(tracks[which], weights[which]):
                        rows = describe(shell, which, found)
                        rows["catalog_redshift"] = np.full(len(rows["position"]), redshift, "f4")
                        spool.append(rows)
                        sections[which] += _sections(rows)
                where = {"Observer": self.parameters.lightcone[number].observer, **shell.edges}
                self._write(
                    f"lightcone/{number}/{folder}",
                    group,
                    table,
                    spool.columns(),
                    sections.ravel(),
                    where,
                )

    def write(self, folder: str, group: str, table: ColumnTable, rows: Columns) -> None:
        """Write objects in the box."""
        self._write(folder, group, table, rows, _sections(rows), {})

    def _write(
        self,
        folder: str,
        group: str,
        table: ColumnTable,
        columns: Mapping[str, RowSource],
        sections: Array,
        more: dict[str, object],
    ) -> None:
        datasets = datasets_of(group, columns, table, sections)
        attributes = self._output.attributes_of(self.run.box, self.redshift, **more)
        path = self._output.epoch_file(folder, self.redshift)
        write_hdf5(self.communicator, path, datasets, attributes)


def _sections(rows: Columns) -> Array:
    """A rank's orphans follow its other rows, and in the file they follow all ranks' others."""
    orphans = int(np.count_nonzero(rows.get("is_orphan", ())))
    return np.array([len(rows["position"]) - orphans, orphans])


class FromCatalogs(BuiltInHook):
    """A hook whose files follow from an epoch's catalogues alone."""

    reads: Mapping[str, Collection[str]]
    """The columns that it takes from them, for `CatalogCache.want`."""

    def __init__(self, context: Context) -> None:
        self._context = context
        context.cache.want(self.reads)
        parameters = context.parameters
        if has_interims(parameters) and parameters.halos.enabled and parameters.trees.enabled:
            self.needs = ("interim links",)

    def on_epoch(self, state: State) -> None:
        self.write(Epoch(state.communicator, self._context.cache, self._context, state.redshift))

    def write(self, epoch: Epoch) -> None:
        """Write the epoch's files. Collective."""
        raise NotImplementedError
