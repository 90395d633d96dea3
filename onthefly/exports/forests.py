"""A run's trees in pieces, grouped into the least forests that keep subhalos with their hosts.

Only a few numbers for each tree are held, besides the piece in hand.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from nbody.arrays import Array, Columns, offsets_of, rows_of_runs, run_offsets
from nbody.cosmology import CRITICAL_DENSITY, GRAVITATIONAL_CONSTANT
from nbody.errors import InputError
from onthefly.catalogs import Run
from onthefly.halos.thresholds import Thresholds
from onthefly.tables import FileTable
from onthefly.trees.ordering import chain_ends

ROWS_PER_PIECE = 2**16

_FROM_CATALOGS = {
    "halos": {
        "dispersion": "sigmav3d_L2com",
        "angular_momentum": "angular_momentum",
        "M200c": "M200c",
        "M200m": "M200m",
        "R200c": "R200c",
        "concentration": "concentration",
    },
    "clumps": {
        "dispersion": "sigmav3d",
        "angular_momentum": "angular_momentum",
        "most_bound_id": "most_bound_id",
    },
}


class Forests:
    """Trees are numbered as in the file. `order` lists them forest by forest."""

    def __init__(self, run: Run, kind: Literal["halos", "clumps"]) -> None:
        self.run, self.kind = run, kind
        self.redshifts = run.trees(kind).redshifts
        self._table = FileTable(run.directory / "trees" / f"{kind}.hdf5", "MergerTree")
        self.node_count = self._table.row_count
        if self.node_count == 0:
            raise InputError(f"the run has no {kind}, and these formats cannot hold none")
        roots = [
            first + np.flatnonzero(ahead < 0) for first, ahead in self._scan("DescendantIndex")
        ]
        self.starts = np.concatenate([*roots, [self.node_count]])
        """Each tree's first row, and lastly the number of rows."""
        self.forest = self._join_hosts()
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
        """Whole trees in the new order: the file's columns, and more, in Msun/h and Mpc/h."""
        cuts = np.unique(
            np.searchsorted(self._offsets, np.arange(0, self.node_count, ROWS_PER_PIECE))
        )
        for trees in np.split(self.order, cuts[1:]):
            if len(trees):
                rows = rows_of_runs(self.starts[trees], self.starts[trees + 1] - self.starts[trees])
                nodes = {name: self._table.read(name, rows) for name in self._table} | {"row": rows}
                nodes["main_halo"] = rows
                while ((hosts := self.follow("HostHaloIndex", nodes["main_halo"])) >= 0).any():
                    nodes["main_halo"] = np.where(hosts < 0, nodes["main_halo"], hosts)
                yield nodes | self._physical(nodes)

    def _scan(self, name: str) -> Iterator[tuple[int, Array]]:
        for first in range(0, self.node_count, 16 * ROWS_PER_PIECE):
            yield first, self._table.read(name, slice(first, first + 16 * ROWS_PER_PIECE))

    def _join_hosts(self) -> Array:
        forest = np.arange(len(self.starts) - 1)
        for first, hosts in self._scan("HostHaloIndex"):
            one, other = (
                self.tree_of(first + np.flatnonzero(hosts >= 0)),
                self.tree_of(hosts[hosts >= 0]),
            )
            while (forest[one] != forest[other]).any():
                ends = np.sort([forest[one], forest[other]], axis=0)
                np.minimum.at(forest, ends[1], ends[0])
                forest = chain_ends(forest)
        return forest

    def _physical(self, nodes: Columns) -> Columns:
        run, count = self.run, len(nodes["row"])
        mass, redshifts = nodes["NPart"] * run.box.particle_mass, self.redshifts[nodes["Snapshot"]]
        # What a catalogue lacks is 0, but for the masses that galaxy models cannot do without.
        columns = {
            name: np.zeros(count) for name in ("dispersion", "R200c", "concentration", "density")
        }
        columns |= {
            "M200c": mass.copy(),
            "M200m": mass.copy(),
            "angular_momentum": np.zeros((count, 3)),
        }
        columns["most_bound_id"] = np.zeros(count, np.uint64)
        for epoch in np.unique(nodes["Snapshot"]):
            mine, redshift = (
                np.flatnonzero(nodes["Snapshot"] == epoch),
                float(self.redshifts[epoch]),
            )
            columns["density"][mine] = Thresholds.at(
                run.cosmology.omega_m, redshift
            ).l1.enclosed_density
            if run.has(self.kind, redshift, self.kind.title()):
                table = run.halos(redshift) if self.kind == "halos" else run.clumps(redshift)
                for name, column in _FROM_CATALOGS[self.kind].items():
                    if column in table:
                        columns[name][mine] = table.read(column, nodes["HaloIndex"][mine])
        density = columns.pop("density") * CRITICAL_DENSITY * run.cosmology.omega_particles
        radius = np.cbrt(3 * mass / (4 * np.pi * density))
        circular = np.sqrt(2 * GRAVITATIONAL_CONSTANT * mass * radius / (1 + redshifts))
        position = (nodes["Pos"].astype(np.float64) * run.cosmology.h).astype(
            np.float32
        ) % np.float32(run.box.size)
        spin = np.linalg.norm(columns["angular_momentum"], axis=1) / circular
        return columns | {"mass": mass, "radius": radius, "position": position, "spin": spin}
