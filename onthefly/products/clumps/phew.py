"""PHEW (Bleuler et al. 2015): from dense AMR leaves and their particles to clumps, on one rank."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE, from_fixed_point, to_fixed_point
from nbody.kernels import threaded
from nbody.kernels.arrays import Array, Columns, offsets_of, take_rows
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.threads import Threads
from onthefly.products.clumps.adjacency import connect, locate
from onthefly.products.clumps.amr import Leaves, Shape
from onthefly.products.clumps.geometry import border_distances, peak_positions
from onthefly.products.clumps.unbinding import Family, UnbindingRules, unbind
from onthefly.products.clumps.watershed import find_peaks, merge
from onthefly.products.trees.ordering import preorder
from onthefly.products.trees.pointers import chain_ends, nearest_kept


@dataclass(frozen=True)
class PhewThresholds:
    """PHEW's parameters. Densities are over the mean."""

    density: float = 80.0
    saddle: float = 200.0
    relevance: float = 3.0
    fewest: int = 10


class BoundClumps(NamedTuple):
    """Clumps, each followed by its subhalos. Clump i owns `members` from `offsets[i]` on."""

    columns: Columns
    members: Columns
    offsets: Array


class Segmentation:
    """The relevant peaks of some whole regions, and the peak of each of their particles."""

    def __init__(
        self,
        leaves: Leaves,
        shape: Shape,
        particles: Columns,
        thresholds: PhewThresholds,
        threads: Threads | None = None,
    ) -> None:
        self._threads = threads = threads or Threads()
        self._shape = shape
        self._particles = particles
        self._thresholds = thresholds
        mesh = connect(leaves, shape, threads)  # by far the largest part, so it is not kept
        return_freed_memory(len(leaves.key))
        self.peaks = find_peaks(mesh, leaves, thresholds.density, thresholds.relevance, threads)
        self.heights = leaves.density[self.peaks.peak_leaf]
        self.centres = peak_positions(mesh, leaves, self.peaks, thresholds.density)
        """In finest cells."""
        self._borders = border_distances(mesh, leaves, self.peaks.leaf_peak, self.centres, threads)
        leaf = locate(mesh, particles["position"], particles["level"], threads)
        del mesh
        self.owner = np.append(self.peaks.leaf_peak, -1)[leaf]

    @property
    def ids(self) -> Array:
        """The particles'. Only this and `unbind` need them to have `id` and `velocity`."""
        return self._particles["id"]

    def hierarchy(self, standing: Array) -> tuple[Array, Array]:
        """Each peak's parent (or itself) and level. Of two peaks, the higher `standing` hosts."""
        rank = np.empty(len(standing), np.int64)
        rank[np.argsort(-standing, kind="stable")] = np.arange(len(rank))
        merging = merge(self.peaks.saddles, rank, np.full(len(rank), self._thresholds.saddle))
        return merging.parent, merging.round

    def unbind(
        self, standing: Array, box_size: float, gravity: float, strict: bool = True
    ) -> BoundClumps:
        """The clumps that keep enough particles. `gravity` is G·m/a in (km/s)² Mpc/h.

        If `strict`, a bound particle must also be unable to reach its clump's border.
        """
        thresholds = self._thresholds
        peaks = self.peaks
        cell = FIXED_POINT_RANGE / self._shape.finest
        parent, level = self.hierarchy(standing)
        parent = np.where(parent == np.arange(len(parent)), -1, parent)
        order, place, subtree = preorder(parent, np.argsort(peaks.region, kind="stable"))
        owner = place[self.owner]
        members = self._by_owner(self._particles | {"owner": owner}, owner)
        starts = offsets_of(np.bincount(members["owner"], minlength=len(order)))
        family = Family(
            place[parent[order]],
            starts[:-1],
            starts[np.arange(len(order)) + subtree[order]],
            to_fixed_point(self.centres[order], self._shape.finest),
            self._borders[order] * cell if strict else np.full(len(order), np.inf),
        )
        rules = UnbindingRules(gravity * FIXED_POINT_RANGE / box_size, cell, thresholds.fewest)
        owner, _ = members.pop("owner"), members.pop("level")
        members["energy"], frames = unbind(
            family, members["position"], members["velocity"], owner, rules, self._threads
        )

        sizes = np.bincount(owner[owner >= 0], minlength=len(order))
        kept, host = nearest_kept(family.parent, sizes > 0)
        columns = {
            "N": sizes.astype(np.uint32),
            "N_inclusive": (family.stop - family.first).astype(np.uint32),
            "position": from_fixed_point(family.centre, box_size, np.float32),
            "velocity": frames.astype(np.float32),
            "level": level[order].astype(np.int32),
            "peak_density": self.heights[order].astype(np.float32),
            "relevance": peaks.relevance[order].astype(np.float32),
        }
        columns = take_rows(columns, kept) | {"host": host, "main_halo": chain_ends(host)}
        return BoundClumps(columns, self._by_owner(members, owner), offsets_of(sizes[kept]))

    def _by_owner(self, columns: Columns, owner: Array) -> Columns:
        """The rows that have an owner, by owner and then as they were."""
        owners, rows = threaded.sorted_with_order(self._threads, owner + np.int64(1))
        return threaded.take_rows(self._threads, columns, rows[np.searchsorted(owners, 1) :])
