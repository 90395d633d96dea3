"""A run's trees in pieces, grouped into the least forests that keep subhalos with their hosts.

Only a few numbers for each tree are held, besides the piece in hand.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nbody.cosmology import GRAVITATIONAL_CONSTANT
from nbody.errors import InputError
from nbody.kernels.arrays import Array, Columns, offsets_of, rows_of_runs, run_offsets
from nbody.parallel.communicator import Communicator
from onthefly.exports.virial import VirialNodes, has_spheres
from onthefly.io.directory import write_text
from onthefly.io.format import epoch_name
from onthefly.reading.run import Run
from onthefly.reading.table import FileTable, Table
from onthefly.registry import tree_sources

ROWS_PER_PIECE = 2**16


class Forests:
    """Trees are numbered as in the file. `order` lists them forest by forest. Collective.

    Hosts are those of the finder if it `has_groups`, and else those whose Rvir holds a node.
    """

    def __init__(
        self,
        ranks: Communicator,
        run: Run,
        kind: str,
        scratch: Path,
        has_groups: bool,
        more: Sequence[str] = (),
    ) -> None:
        self.ranks = ranks
        self.run = run
        self.kind = kind
        with ranks.agreeing_on_input():
            self.redshifts = run.trees(kind).redshifts
            self._source = tree_sources()[kind]
            self._table = FileTable(run.directory / "trees" / f"{kind}.hdf5", "MergerTree")
            self.node_count = self._table.row_count
            if self.node_count == 0:
                raise InputError(f"the run has no {kind}, and these formats cannot hold none")
            self._catalogs = [self._catalog(redshift) for redshift in self.redshifts.tolist()]
            for name in (name for name in more if not self.has_column(name)):
                known = ", ".join(filter(self.has_column, self._catalogs[-1]))
                raise InputError(f"--column: the {kind} have no {name}; they have {known}")
        self._more = more
        self.notes = [f"these are the trees of the {kind}"]
        """What the user should know."""
        if absent := [c for c in self._source.exported.values() if c not in self._catalogs[-1]]:
            self.notes.append(f"the run has no {', '.join(absent)}, so those columns are 0")
        if not has_spheres(run, float(self.redshifts[-1])):
            self.notes.append(
                "the run has no halos.structure, so M200c, M200b and Mvir may be the members' mass"
            )
        catalogs = dict(zip(self.redshifts.tolist(), self._catalogs, strict=True))
        self.virial = VirialNodes(ranks, run, self._table, catalogs, scratch)
        roots = [
            first + np.flatnonzero(ahead < 0) for first, ahead in self._scan("DescendantIndex")
        ]
        self.starts = np.append(np.sort(self._gathered(roots)), self.node_count)
        """Each tree's first row, and lastly the number of rows."""
        self.forest = self._join_hosts(
            self._in_groups() if has_groups else self.virial.satellites()
        )
        """Each tree's forest, named by its first tree."""
        self.order = np.argsort(self.forest, kind="stable")
        self._offsets = offsets_of(np.diff(self.starts)[self.order])
        self._new_starts = np.empty(len(self.order), np.int64)
        self._new_starts[self.order] = self._offsets[:-1]
        self.forest_offsets = self._offsets[run_offsets(self.forest[self.order])]
        """Where each forest starts in the new order, and lastly where they end."""

    def tree_of(self, rows: Array) -> Array:
        """The tree of each row of the file."""
        return np.searchsorted(self.starts, rows, side="right") - 1

    def in_forest(self, rows: Array) -> Array:
        """The places of rows of the file within their forests; -1 stays -1."""
        trees = self.tree_of(np.maximum(rows, 0))
        places = (
            rows
            - self.starts[trees]
            + self._new_starts[trees]
            - self._new_starts[self.forest[trees]]
        )
        return np.where(rows < 0, -1, places)

    def follow(self, pointer: str, rows: Array) -> Array:
        """A pointer of these rows; -1 stays -1."""
        return np.where(rows < 0, -1, self._table.read(pointer, np.maximum(rows, 0)))

    def pieces(self) -> Iterator[Columns]:
        """Whole trees in the new order: the file's columns, and more, in Msun/h and Mpc/h.

        All ranks get as many, some of them empty. Each round's follow each other, rank by rank.
        """
        size = self.ranks.size
        marks = np.arange(0, self.node_count, ROWS_PER_PIECE)
        cuts = np.unique([*np.searchsorted(self._offsets, marks), len(self.order)])
        cuts = np.append(cuts, np.full(size, len(self.order)))
        for number in range(self.ranks.rank, -(-(len(cuts) - size - 1) // size) * size, size):
            trees = self.order[cuts[number] : cuts[number + 1]]
            rows = rows_of_runs(self.starts[trees], self.starts[trees + 1] - self.starts[trees])
            nodes = {name: self._table.read(name, rows) for name in self._table} | {"row": rows}
            nodes["main_halo"] = rows
            while ((hosts := self.follow("HostHaloIndex", nodes["main_halo"])) >= 0).any():
                nodes["main_halo"] = np.where(hosts < 0, nodes["main_halo"], hosts)
            yield nodes | self._physical(nodes)

    def has_column(self, name: str) -> bool:
        """Whether every epoch's catalogue has it."""
        return all(name in catalog for catalog in self._catalogs)

    def more_columns(self, nodes: Columns, names: Sequence[str] | None = None) -> Columns:
        """The catalogue's columns for one of the `pieces`: by default, those asked for."""
        columns = {}
        for name in self._more if names is None else names:
            none = self._catalogs[-1].read(name, slice(0))
            columns[name] = np.zeros((len(nodes["row"]), *none.shape[1:]), none.dtype)
            for epoch in np.unique(nodes["Snapshot"]):
                mine = nodes["Snapshot"] == epoch
                columns[name][mine] = self._catalogs[epoch].read(name, nodes["HaloIndex"][mine])
        return columns

    def write_scale_factors(self, path: Path) -> None:
        """The list of epochs that SAGE needs."""
        if self.ranks.rank == 0:
            write_text(path, "".join(f"{1 / (1 + z):.10f}\n" for z in self.redshifts))

    def _catalog(self, redshift: float) -> Table:
        try:
            group = (
                self._source.group
                if self.run.has(self.kind, redshift, self._source.group)
                else "Links"
            )
            return self.run.table(self.kind, redshift, group)
        except InputError as error:
            raise InputError(
                f"the export needs {self.run.directory}/{self.kind}/{epoch_name(redshift)}.hdf5; "
                f"restore it from a copy, or repeat the run from its params.toml ({error})"
            ) from None

    def _scan(self, name: str) -> Iterator[tuple[int, Array]]:
        """This rank's share of a column."""
        step = 16 * ROWS_PER_PIECE
        for first in range(self.ranks.rank * step, self.node_count, self.ranks.size * step):
            yield first, self._table.read(name, slice(first, first + step))

    def _gathered(self, parts: list[Array]) -> Array:
        return self.ranks.gather_rows(np.concatenate([np.empty(0, int), *parts]))

    def _in_groups(self) -> Iterator[tuple[Array, Array]]:
        for first, hosts in self._scan("HostHaloIndex"):
            yield first + np.flatnonzero(hosts >= 0), hosts[hosts >= 0]

    def _join_hosts(self, satellites: Iterable[tuple[Array, Array]]) -> Array:
        count = len(self.starts) - 1
        links = []
        for one, other in (map(self.tree_of, pair) for pair in satellites):
            links.append(np.unique((one * count + other)[one != other]))
        ends = np.divmod(self._gathered(links), count)
        graph = coo_array((np.ones(len(ends[0]), bool), ends), (count, count))
        labels = connected_components(graph, directed=False)[1]
        firsts: Array = np.unique(labels, return_index=True)[1][labels]
        return firsts

    def _physical(self, nodes: Columns) -> Columns:
        run = self.run
        count = len(nodes["row"])
        mass = np.maximum(nodes["NPart"], 1) * run.box.particle_mass  # an orphan is one particle
        redshifts = self.redshifts[nodes["Snapshot"]]
        virial = self.virial.at(nodes["row"])
        columns = {name: virial[name] for name in ("pid", "upid")}
        for name in ("Mvir", "Rvir", "M200c", "M200m", "rs"):
            columns[name] = virial[name].astype(np.float64)
        columns |= {"dispersion": np.zeros(count), "angular_momentum": np.zeros((count, 3))}
        columns["most_bound_id"] = np.zeros(count, np.uint64)
        for epoch in np.unique(nodes["Snapshot"]):
            mine = np.flatnonzero(nodes["Snapshot"] == epoch)
            catalog = self._catalogs[epoch]
            for name, column in self._source.exported.items():
                if column in catalog:
                    columns[name][mine] = catalog.read(column, nodes["HaloIndex"][mine])
        squares = 2 * GRAVITATIONAL_CONSTANT * columns["Mvir"] * columns["Rvir"] / (1 + redshifts)
        position = (nodes["Pos"].astype(np.float64) * run.cosmology.h).astype(
            np.float32
        ) % np.float32(run.box.size)
        spin = np.linalg.norm(columns["angular_momentum"], axis=1) / np.sqrt(squares)
        return columns | {"mass": mass, "position": position, "spin": spin}
