"""From dense leaves and their particles to clumps. Nothing here depends on the other ranks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nbody.arrays import Array, Columns, offsets_of, take_rows
from nbody.box import FIXED_POINT_RANGE, from_fixed_point, to_fixed_point
from onthefly.clumps.adjacency import connect, locate
from onthefly.clumps.geometry import border_distances, peak_positions
from onthefly.clumps.mesh import Leaves, Shape
from onthefly.clumps.unbinding import Family, Rules, unbind
from onthefly.clumps.watershed import find_peaks, merge
from onthefly.trees.ordering import chain_ends, nearest_kept, preorder


@dataclass(frozen=True)
class Thresholds:
    """PHEW's parameters. Densities are over the mean."""

    density: float = 80.0
    saddle: float = 200.0
    relevance: float = 3.0
    fewest: int = 10


class Found(NamedTuple):
    """Clumps, each followed by its subhalos. Clump i owns `members` from `offsets[i]` on."""

    columns: Columns
    members: Columns
    offsets: Array


class Segmentation:
    """The relevant peaks of some whole regions, and the peak of each of their particles."""

    def __init__(
        self, leaves: Leaves, shape: Shape, particles: Columns, thresholds: Thresholds
    ) -> None:
        self._leaves, self._shape = leaves, shape
        self._particles, self._thresholds = particles, thresholds
        self._mesh = connect(leaves, shape)
        self.peaks = find_peaks(self._mesh, leaves, thresholds.density, thresholds.relevance)
        self.heights = leaves.density[self.peaks.peak_leaf]
        self.centres = peak_positions(self._mesh, leaves, self.peaks, thresholds.density)
        """In finest cells."""
        leaf = locate(self._mesh, particles["position"], particles["level"])
        self.ids = particles["id"]
        self.owner = np.append(self.peaks.leaf_peak, -1)[leaf]

    @cached_property
    def _borders(self) -> Array:
        return border_distances(self._mesh, self._leaves, self.peaks.leaf_peak, self.centres)

    def hierarchy(self, standing: Array) -> tuple[Array, Array]:
        """Each peak's parent (or itself) and level. Of two peaks, the higher `standing` hosts."""
        rank = np.empty(len(standing), np.int64)
        rank[np.argsort(-standing, kind="stable")] = np.arange(len(rank))
        merging = merge(self.peaks.saddles, rank, np.full(len(rank), self._thresholds.saddle))
        return merging.parent, merging.round

    def unbind(
        self, standing: Array, box_size: float, gravity: float, strict: bool = True
    ) -> Found:
        """The clumps that keep enough particles. `gravity` is G·m/a in (km/s)² Mpc/h.

        If `strict`, a bound particle must also be unable to reach its clump's border.
        """
        thresholds, peaks, cell = (
            self._thresholds,
            self.peaks,
            FIXED_POINT_RANGE / self._shape.finest,
        )
        parent, level = self.hierarchy(standing)
        parent = np.where(parent == np.arange(len(parent)), -1, parent)
        order, place, subtree = preorder(parent, np.argsort(peaks.region, kind="stable"))
        owner = place[self.owner]
        members = take_rows(self._particles | {"owner": owner}, _sorted_rows(owner))
        starts = offsets_of(np.bincount(members["owner"], minlength=len(order)))
        family = Family(
            place[parent[order]],
            starts[:-1],
            starts[np.arange(len(order)) + subtree[order]],
            to_fixed_point(self.centres[order], self._shape.finest),
            self._borders[order] * cell if strict else np.full(len(order), np.inf),
        )
        rules = Rules(gravity * FIXED_POINT_RANGE / box_size, cell, thresholds.fewest)
        owner, _ = members.pop("owner"), members.pop("level")
        members["energy"], frames = unbind(
            family, members["position"], members["velocity"], owner, rules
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
        return Found(columns, take_rows(members, _sorted_rows(owner)), offsets_of(sizes[kept]))


def _sorted_rows(owner: Array) -> Array:
    """The rows that have an owner, by owner and then as they were."""
    rows = np.flatnonzero(owner >= 0)
    return np.sort(owner[rows] << 32 | rows) & 0xFFFFFFFF
