"""The seam between the stepper and the hardware: a handful of whole-array operations.

Positions are n × 3 uint32 in fixed point. Arrays with a row for each particle or mesh node are in
the backend's memory; small tables, and results that are said to be so, are on the host.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from nbody.force_split import ForceSplit
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.memory import Memory
from nbody.kernels.threads import Threads

MESH_MARGIN = 4
"""How many nodes a particle's stencil can reach, and so how many a mesh row repeats at each end."""

POINT_REACH = 1.625
"""From this many times as far as its quadrupole will do, a node may be replaced by one point."""

SMOOTHING = 0.25
"""Times the squared spline radius, what is added to the squared distance of a quadrupole."""

FEWEST_STRETCHING, PARTNERS, LEAST_GAP, MOST_STRETCH, MOST_SHIFT, WARM = 9, 3, 0.05, 4.0, 0.7, 3.0
"""See `RungRule`."""


class RungRule(NamedTuple):
    """How many steps a block of neighbours needs in a mesh step. Rung r gives 2^r.

    With an rms pair force g, it needs n = √(g / `limit`), which resolves its close encounters.

    Fast encounters do little, so a hot block need only resolve its orbits. Let u² be the harmonic
    mean, over each row and the next `PARTNERS`, of their squared difference of momentum plus
    `LEAST_GAP` · `hot`. That mean heeds a cold subhalo among its host's particles. A block is hot
    if u² > `hot`, n > 1/2, and it has `FEWEST_STRETCHING` rows. It then needs g · `kick` /
    (`orbit` · u) steps, but at most n, and at least n · `hot` / u² and n / `MOST_STRETCH`.

    A rung that is chosen for the step's start is too shallow on the way in and too deep on the way
    out, which drains an orbit's energy. So each particle of a hot block multiplies that number by
    (2 + s) / (2 - s), where s is the share of its radius that it will have fallen by the step's
    middle. In an isothermal sphere that is 3 `kick` ⟨force⟩·δp / (4 ⟨δp²⟩), with δp its momentum
    less the block's. Encounters still heat a small halo, so s is taken times u² / (u² + `WARM` ·
    `hot`); and it is kept within ±`MOST_SHIFT`.
    """

    limit: float
    last: int  # no rung is deeper
    kick: float  # the momentum that a unit force gives in the mesh step
    block: int  # the most rows in one
    hot: float
    orbit: float


class ShortRange(NamedTuple):
    """The pair force, which ends at one cell side. Lengths are in cell sides.

    It is Δx · (1/r³, or the spline inside `spline_radius`, less the polynomial `mesh_part` in
    r²), times `unit`. A node may be replaced by its quadrupole if its second moment over its
    distance⁴ is under `node_tolerance` times the pull of the strongest dense cell about the
    targets. `refined` asks for roots good to rounding.
    """

    spline_radius: float
    mesh_part: tuple[float, float, float, float, float]
    node_tolerance: float
    refined: bool
    unit: float


class Ghosts(NamedTuple):
    """Other ranks' particles in the planes beside a slab, which may still be on their way."""

    size: int  # how many there are
    inner_planes: range  # of the window: those whose cells touch no ghost
    wait: Callable[[], Array]  # returns their positions; to be called exactly once

    @classmethod
    def none(cls, window: CellWindow, position: Array) -> "Ghosts":
        """For a window that is all a rank's own, and has particles at `position`."""
        return cls(0, range(window.plane_count), lambda: position[:0])


class PowerBins(NamedTuple):
    """For integer wave vectors. Both arrays are on the host."""

    of_square: Array  # int32: the bin of each squared length, or -1. Longer ones have none
    weights: Array  # by a component's size, as far as any bin reaches: 1 over the squared window

    @property
    def bin_count(self) -> int:
        """How many there are."""
        return int(self.of_square.max()) + 1


def folded_range(planes: range, side: int) -> range:
    """The values of |k| among these indices of a transform."""
    waves = [min(plane, side - plane) for plane in planes]
    return range(min(waves), max(waves) + 1) if waves else range(0)


def record_words(column: Array) -> int:
    """The four-byte words that one of its rows takes in a record of `Backend.pack_rows`."""
    return -(-column.dtype.itemsize * math.prod(column.shape[1:]) // 4)


def planes_in_a_batch(side: int) -> int:
    """How many planes a GPU transforms at once: 256 MB, or an eighth of a small mesh."""
    return max(1, min(2**26 // side**2, side // 8))


class MeshTransform(Protocol):
    """A rank's share of a convolution of the mesh, through modes of the backend's own kind.

    It has the same range of planes along x in real space, and along y in Fourier space. A `mesh` is
    one of `Backend.new_mesh`. Transformed in place, a plane is `side` rows of modes, by ky or by
    kz; so a filter must be the same if those two are swapped.

    `copies` is an int32 table on the host, with a row for each plane: the places in `mesh` that
    hold it, and then -1. `rows` has a row for each Fourier plane: by x, where its modes lie among
    all the rows of `mesh`.
    """

    def influence(self, split: ForceSplit, unit: float) -> Array:
        """`unit` times the influence function, with a row for each |ky| of `folded_range`.

        It is even, and the same with kx and kz swapped, so a row has only side/2 ≥ kx ≥ kz ≥ 0, in
        the order of `numpy.tril_indices`.
        """

    def forward(self, mesh: Array, copies: Array) -> None:
        """Add up each plane's integer copies, and put its modes along y and z in the first.

        The margins of a row belong to its other ends.
        """

    def filter(self, mesh: Array, rows: Array, influence: Array, scale: float) -> None:
        """Transform along x, multiply by `scale` times `influence`, and transform back."""

    def bin_power(self, mesh: Array, rows: Array, bins: PowerBins) -> Array:
        """On the host, the unitary transform's squared modes times the weights, by plane and bin.

        Only the sum of the planes at opposite ky is the same on every backend.
        """

    def inverse(self, mesh: Array, copies: Array) -> None:
        """Turn each plane's modes into float32 values, with their margins, in all its copies."""


class Backend(Protocol):
    """What the stepper asks of the hardware. No result may depend on slabs or threads."""

    name: str
    threads: Threads
    array_threads: Threads
    """The threads that may share work on its arrays."""
    mesh_comes_first: bool
    """Whether its trees take less memory than its mesh, and so go better beside both forces."""

    @property
    def memory(self) -> Memory:
        """Where its arrays are."""

    def reusing_memory(self, particles: int) -> AbstractContextManager[None]:
        """A stretch in which the memory of dropped trees may be kept for the next."""

    def order(self, position: Array, ids: Array, window: CellWindow) -> Array:
        """The rows in canonical order."""

    def build_tree(
        self,
        position: Array,
        ids: Array,
        is_target: Array,
        window: CellWindow,
        ghosts: Ghosts,
        is_sorted: bool = False,
    ) -> Any:
        """The backend's own index of the particles within reach of the targets.

        It may put off waiting for the ghosts until a force or a density is asked of it. `is_sorted`
        says that all are targets, and that they and the ghosts are in canonical order.
        """

    def tree_order(self, tree: Any, count: int) -> Array:
        """The first `count` rows, all of them targets of `tree`, in canonical order."""

    def reorder(self, values: Array, order: Array) -> None:
        """Put row `order[i]` of a particles' column at row i."""

    def most_in_a_cell(self, tree: Any) -> int:
        """The greatest number of targets in one cell."""

    def pair_force(self, tree: Any, is_target: Array, law: ShortRange, out: Array) -> Array:
        """Write the targets' forces to `out`.

        Returns the work done in each plane of the window, as three rows: pairs summed, targets,
        and particles sorted. Where 27 cells are all sparse, each of their particles is a pair.
        """

    def kernel_density(
        self, position: Array, ids: Array, window: CellWindow, ghosts: Ghosts, radius: float
    ) -> Array:
        """Σ (1 - r²/radius²) over the others within `radius` cell sides, in float32.

        The particles, and the ghosts of each plane, are in canonical order.
        """

    def new_mesh(self, planes: int, side: int) -> Array:
        """Int32, planes × side × (side + 2 `MESH_MARGIN`), but perhaps with spare rows."""

    def deposit(
        self, position: Array, plane_starts: Array, first_plane: int, scale: float, mesh: Array
    ) -> None:
        """Fill a `new_mesh` with particles of integer mass `scale`.

        They are grouped by cell plane, and `plane_starts` is the least x of each plane.
        """

    def mesh_transform(self, side: int, planes: range) -> MeshTransform:
        """For some planes of a mesh of this even side."""

    def interpolate_gradient(
        self, position: Array, cells: int, first_plane: int, mesh: Array, out: Array
    ) -> None:
        """Write the gradient of a float32 mesh at each particle, per mesh spacing, to `out`.

        It is quickest in the canonical order of so many `cells` to a side. The mesh may be lost.
        """

    def kick(self, momentum: Array, force: Array, factor: float) -> None:
        """Add `factor` · force to every momentum."""

    def kick_rungs(
        self,
        momentum: Array,
        force: Array,
        rung: Array,
        shallowest: int,
        closing: Array,
        opening: Array,
        limits: Array,
    ) -> int:
        """End the steps of the particles on `shallowest` or deeper, and start their next.

        Each moves to the first rung r ≥ `shallowest` with |force| ≤ limits[r], or else the last,
        and is kicked by closing[old rung] + opening[new rung]. Returns the deepest rung in use.
        """

    def share_rungs(
        self,
        position: Array,
        momentum: Array,
        force: Array,
        window: CellWindow,
        rule: RungRule,
        rung: Array,
    ) -> int:
        """Choose the rungs of the particles of `window`, which are in canonical order.

        Each cell is cut into the fewest equal blocks of at most the rule's size, to which it is
        applied. Returns the deepest rung.
        """

    def kick_by_rung(
        self, momentum: Array, force: Array, rung: Array, shallowest: int, factors: Array
    ) -> None:
        """Add factors[rung] · force to the momenta of the particles on `shallowest` or deeper."""

    def drift(self, position: Array, momentum: Array, factor: float) -> None:
        """Add `factor` · momentum, rounded, to every position."""

    def sum_of_squares(self, values: Array, unit: float) -> int:
        """Σ min(⌊(value/unit)²⌋, 2³²), or -1 if a value is not finite."""

    def greatest_length(self, vectors: Array) -> float:
        """The greatest length among n × 3 vectors, or 0 if there are none."""

    def rim_rows(self, position: Array, per_side: int, planes: range) -> tuple[Array, Array]:
        """The int32 rows that are outside these cell planes, or in the first or last of them.

        They ascend by plane. Also returns, on the host, how many are in each plane of the box.
        """

    def pack_rows(self, columns: Sequence[Array], rows: Array) -> Array:
        """A uint32 record for each of some int32 rows: its values, each padded to whole words."""

    def unpack_rows(self, columns: Sequence[Array], records: Array) -> None:
        """Write such records to the columns' first rows."""

    def remove_rows(self, columns: Sequence[Array], rows: Array) -> None:
        """Move the others to the front of the columns, in any order. It copies only a few."""

    def cuda_kernels(self, path: Path) -> Any:
        """On a GPU, the `nbody.backends.cuda.launch.Kernels` of a product's .cu file; else None."""

    def rows_where(self, marks: Array) -> Array:
        """The ascending rows whose value is not 0."""

    def rows_above(self, values: Array, bound: float) -> Array:
        """The ascending rows whose float32 value is greater."""

    def rows_sampled(self, ids: Array, bound: int) -> Array:
        """The ascending rows whose `nbody.kernels.random.hash_of` is less."""

    def rows_among(self, ids: Array, wanted: Array) -> Array:
        """The ascending rows whose ID is one of `wanted`, which ascend and are on the host."""

    def take(self, values: Array, rows: Array) -> Array:
        """On the host, some rows of a column."""

    def cell_offsets(self, position: Array, side: int, first_plane: int, planes: int) -> Array:
        """Where each cell of some planes starts among particles in canonical order, int32."""

    def fullest_cell(self, offsets: Array) -> int:
        """The most particles in one of those cells."""
