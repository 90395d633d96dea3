"""What Rockstar's names mean for the nodes of a tree: virial masses, and hosts by geometry.

Hosts cross trees, so each epoch is worked out whole, on one rank, and waits in a scratch file.
"""

import itertools
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from nbody.cosmology import CRITICAL_DENSITY, GRAVITATIONAL_CONSTANT
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from onthefly.products.halos.thresholds import virial_overdensity
from onthefly.reading.run import Run
from onthefly.reading.table import FileTable, Table

MAJOR = 0.3
"""The least mass ratio of a major merger."""

_NODE = np.dtype(
    [(name, "i8") for name in ("row", "pid", "upid")]
    + [(name, "f4") for name in ("Mvir", "Rvir", "M200c", "M200m", "rs")]
)
_CENTRAL = 0.5  # of Rvir: how near a halo's centre its own node lies
_AT_ONCE = 2**20


class VirialNodes:
    """For the nodes of `table`, whose `catalogs` go by epoch. Collective.

    Masses are in Msun/h and lengths in comoving Mpc/h. `pid` and `upid` are rows of the table.
    """

    def __init__(
        self,
        ranks: Communicator,
        run: Run,
        table: FileTable,
        catalogs: dict[float, Table],
        scratch: Path,
    ) -> None:
        self._ranks = ranks
        self._run = run
        self._table = table
        self._scratch = scratch
        self._own = range(ranks.rank, len(catalogs), ranks.size)
        with ranks.agreeing_on_input():
            for epoch in self._own:
                nodes = self._of_epoch(epoch, *[*catalogs.items()][epoch])
                np.save(scratch / f"{epoch}.npy", nodes)

    def at(self, rows: Array) -> Array:
        """The records of these rows."""
        found = np.empty(len(rows), _NODE)
        epochs = self._table.read("Snapshot", rows)
        for epoch in np.unique(epochs).tolist():
            nodes = self._stored(epoch)
            mine = epochs == epoch
            found[mine] = nodes[np.searchsorted(nodes["row"], rows[mine])]
        return found

    def satellites(self) -> list[tuple[Array, Array]]:
        """This rank's share of the rows that have a `pid`, each with that."""
        inside = (nodes[nodes["pid"] >= 0] for nodes in map(self._stored, self._own))
        return [(nodes["row"], nodes["pid"]) for nodes in inside]

    def major_mergers(self) -> Array:
        """The rows of the hosts that a like mass has just fallen into, ascending. Collective.

        The ratio is taken before the infall, since a subhalo is stripped long before it merges.
        """
        read = self._table.read
        found = [np.empty(0, np.int64)]
        for nodes in map(self._stored, self._own):
            rows = nodes["row"][nodes["pid"] < 0]
            ahead = read("DescendantIndex", rows)
            rows = rows[ahead >= 0]
            ahead = ahead[ahead >= 0]
            hosts = np.where((outer := self.at(ahead)["upid"]) < 0, ahead, outer)
            mains = read("FirstProgenitorIndex", hosts)
            falls = (mains >= 0) & (mains != rows)
            sizes = np.array([read("NPart", each[falls]) for each in (rows, mains)])
            found.append(hosts[falls][sizes.min(axis=0) > MAJOR * sizes.max(axis=0)])
        return np.unique(self._ranks.gather_rows(np.concatenate(found)))

    def _stored(self, epoch: int) -> Array:
        nodes: Array = np.load(self._scratch / f"{epoch}.npy", mmap_mode="r")
        return nodes

    def _of_epoch(self, epoch: int, redshift: float, catalog: Table) -> Array:
        run = self._run
        read = self._table.read
        box = self._run.box
        parts = range(0, self._table.row_count, _AT_ONCE)
        rows = np.concatenate(
            [p + np.flatnonzero(read("Snapshot", slice(p, p + _AT_ONCE)) == epoch) for p in parts]
        )
        nodes = np.zeros(len(rows), _NODE)
        if not len(rows):
            return nodes
        position = read("Pos", rows).astype(np.float64) * run.cosmology.h % box.size
        sizes = read("NPart", rows)
        is_clear = np.ones(len(rows), bool)
        nodes["row"] = rows
        nodes["Mvir"] = nodes["M200c"] = nodes["M200m"] = np.maximum(sizes, 1) * box.particle_mass
        if has_spheres(run, redshift):
            is_clear = _take_spheres(nodes, position, sizes, run.halos(redshift), box.size)
        if "virial_mass" in catalog:  # of centrals that are too small for a halo
            own = catalog.read("virial_mass", read("HaloIndex", rows))
            nodes["Mvir"] = np.where(is_clear & (own > 0), own, nodes["Mvir"])
        a = 1 / (1 + redshift)
        cosmology = run.cosmology
        critical = CRITICAL_DENSITY * cosmology.expansion_rate(a=a) ** 2 * a**3
        density = virial_overdensity(float(cosmology.matter_fraction(a=a))) * critical
        radii = np.cbrt(3 * nodes["Mvir"] / (4 * np.pi * density))
        nodes["Rvir"] = np.where(nodes["Rvir"] > 0, nodes["Rvir"], radii)
        circular = GRAVITATIONAL_CONSTANT * nodes["Mvir"] / (a * nodes["Rvir"])
        by_speed = nodes["Rvir"] / _concentration(read("Vmax", rows) ** 2 / circular)
        nodes["rs"] = np.where(nodes["rs"] > 0, nodes["rs"], by_speed)
        _find_hosts(nodes, position, box.size)
        return nodes


def has_spheres(run: Run, redshift: float) -> bool:
    """Whether the run measured its halos' overdensities at that epoch."""
    return run.has("halos", redshift, "Halos") and "parent" in run.halos(redshift)


def _take_spheres(nodes: Array, position: Array, sizes: Array, halos: Table, side: float) -> Array:
    """Give each host halo's measures to the largest node at its centre.

    A sphere about a satellite holds its host's mass. Returns which nodes are outside the halos.
    """
    hosts = np.flatnonzero((halos["parent"] < 0) & (halos["Rvir"] > 0))
    if not len(hosts):
        return np.ones(len(nodes), bool)
    centres = halos["x_L2com"][hosts].astype(np.float64) % side
    distances, nearest = KDTree(centres, boxsize=side).query(position)
    nearest = hosts[nearest]
    depths: Array = distances / halos["Rvir"][nearest]
    central = np.flatnonzero((depths < _CENTRAL) & (sizes > 0))
    central = central[np.argsort(-sizes[central].astype(np.int64), kind="stable")]
    owned, first = np.unique(nearest[central], return_index=True)
    owners = central[first]
    for name in ("Mvir", "Rvir", "M200c", "M200m"):
        nodes[name][owners] = halos[name][owned]
    fitted = halos["concentration"][owned]
    nodes["rs"][owners] = halos["R200c"][owned] / np.where(fitted > 0, fitted, np.inf)
    return depths > 1


def _concentration(speed_ratios: Array) -> Array:
    """Of the NFW halo with this (vmax / Vvir)², as Klypin et al. (2011) find it."""
    c = np.geomspace(2.1626, 1e3, 512)
    ratios = c / (np.log1p(c) - c / (1 + c))
    found: Array = np.interp(speed_ratios, ratios / ratios[0], c)
    return found


def _find_hosts(nodes: Array, position: Array, side: float) -> None:
    """`pid` is the lightest heavier node whose Rvir holds a centre; `upid` the top of a chain."""
    order = np.argsort(-nodes["Mvir"], kind="stable")
    mass = nodes["Mvir"][order]
    radii = nodes["Rvir"][order]
    count = len(order)
    tree = KDTree(position[order], boxsize=side)
    wide = np.flatnonzero(tree.query_ball_point(tree.data, radii, return_length=True) > 1)
    lightest = np.full(count, -1)
    heaviest = np.arange(count)
    for some in np.array_split(wide, len(wide) // _AT_ONCE + 1) if len(wide) else ():
        lists = tree.query_ball_point(tree.data[some], radii[some])
        inner = np.fromiter(itertools.chain.from_iterable(lists), np.int64)
        outer = np.repeat(some, np.fromiter(map(len, lists), np.int64))
        holds = mass[outer] > mass[inner]
        np.maximum.at(lightest, inner[holds], outer[holds])
        np.minimum.at(heaviest, inner[holds], outer[holds])
    while ((top := heaviest[heaviest]) != heaviest).any():
        heaviest = top
    rows = nodes["row"][order]
    nodes["pid"][order] = np.where(lightest < 0, -1, rows[lightest])
    nodes["upid"][order] = np.where(lightest < 0, -1, rows[heaviest])
