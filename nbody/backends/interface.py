"""The seam between the stepper and the hardware: a handful of whole-array operations.

Positions are n × 3 uint32 in fixed point. Arrays with a row for each particle or mesh node are in
the backend's memory; small tables, and results that are said to be so, are on the host.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from nbody.force_split import ForceSplit
from nbody.kernels.arrays import Array
from nbody.kernels.cells import CellWindow
from nbody.kernels.memory import Memory
from nbody.kernels.sky import Cone
from nbody.kernels.threads import Threads

MESH_MARGIN = 4
"""How many nodes a particle's stencil can reach, and so how many a mesh row repeats at each end."""

POINT_REACH = 1.625
"""From this many times as far as its quadrupole will do, a node may be replaced by one point."""

SHARING_A_RUNG = 32
"""The most particles in one block of `Backend.share_rungs`."""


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


class PowerBins(NamedTuple):
    """For integer wave vectors. Both arrays are in the backend's memory."""

    of_square: Array  # int32: the bin of each squared length, or -1. Longer ones have none
    weights: Array  # by a component's size, as far as any bin reaches: 1 over the squared window


class PlaneTransform(Protocol):
    """A convolution of the mesh, plane by plane, through modes of the backend's own kind.

    A mesh plane is side × (side + 2 `MESH_MARGIN`). Transformed in place, it is `side` rows of
    modes, by ky or by kz; so a filter must be the same if those two are swapped.
    """

    def forward(self, plane: Array) -> None:
        """Replace an int32 mesh plane, whose margins belong to its other ends, by its modes."""

    def filter(self, table: Array, rows: Array, octant: Array, scale: float) -> None:
        """Convolve along x, in place, the `rows` of a float32 table: one from each mesh plane.

        The multiplier is `scale` times `octant`, which is that of `Backend.influence`.
        """

    def power(self, table: Array, rows: Array) -> Array:
        """On the host, an octant of the squared modes that `filter` would multiply.

        Each is summed over the signs of kx and kz. Added to those of the opposite ky, they are the
        unitary Fourier transform's.
        """

    def bin_power(self, table: Array, rows: Array, y: int, bins: PowerBins, out: Array) -> None:
        """Sum that octant, of this |ky|, by bin and with the window divided out, into `out`."""

    def inverse(self, plane: Array) -> None:
        """Replace a plane of modes by the float32 mesh plane, with its margins, that has them."""


class Backend(Protocol):
    """What the stepper asks of the hardware. No result may depend on slabs or threads."""

    name: str
    threads: Threads
    plane_threads: Threads
    """The threads that may share work on its arrays, such as the planes of an FFT."""
    fft: Any
    """A namespace with the functions of `numpy.fft`."""

    @property
    def memory(self) -> Memory:
        """Where its arrays are."""

    def reusing_memory(self, particles: int) -> AbstractContextManager[None]:
        """A stretch in which the memory of dropped trees may be kept for the next."""

    def order(self, position: Array, ids: Array, window: CellWindow) -> Array:
        """The rows in canonical order."""

    def build_tree(
        self, position: Array, ids: Array, is_target: Array, window: CellWindow, ghosts: Ghosts
    ) -> Any:
        """The backend's own index of the particles within reach of the targets.

        It may put off waiting for the ghosts until a force or a density is asked of it.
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
        """Int32 zeros, planes × side × (side + 2 `MESH_MARGIN`), but perhaps with spare rows."""

    def deposit(
        self, position: Array, plane_starts: Array, first_plane: int, scale: float, mesh: Array
    ) -> None:
        """Add particles of integer mass `scale`, to an int32 mesh.

        They are grouped by cell plane, and `plane_starts` is the least x of each plane.
        """

    def plane_transform(self, side: int) -> PlaneTransform:
        """For a mesh of this even side."""

    def influence(self, split: ForceSplit, side: int, y: int, unit: float) -> Array:
        """`unit` times the influence function at one ky, for kx and kz from 0 to side/2."""

    def interpolate_gradient(
        self, position: Array, first_plane: int, mesh: Array, out: Array
    ) -> None:
        """Write the gradient of a float32 mesh at each particle, per mesh spacing, to `out`."""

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
        self, position: Array, force: Array, window: CellWindow, limits: Array, rung: Array
    ) -> int:
        """Put neighbours on one rung, for the particles of `window` in canonical order.

        Each cell is cut into the fewest equal blocks of at most `SHARING_A_RUNG`. A block takes
        the first rung r with an rms force ≤ limits[r], or else the last. Returns the deepest.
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

    def rows_in(self, position: Array, start: int, length: int) -> Array:
        """The ascending rows whose x is less than `length` past `start`, round the box."""

    def rows_above(self, values: Array, bound: float) -> Array:
        """The ascending rows whose float32 value is greater."""

    def rows_sampled(self, ids: Array, bound: int) -> Array:
        """The ascending rows whose `nbody.kernels.sampling.hash_of` is less."""

    def rows_among(self, ids: Array, wanted: Array) -> Array:
        """The ascending rows whose ID is one of `wanted`, which ascend and are on the host."""

    def take(self, values: Array, rows: Array) -> Array:
        """On the host, some rows of a column."""

    def cell_offsets(self, position: Array, side: int, first_plane: int, planes: int) -> Array:
        """Where each cell of some planes starts among particles in canonical order, int32."""

    def fullest_cell(self, offsets: Array) -> int:
        """The most particles in one of those cells."""

    def radii_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        """The float32 distances within each sphere, in any order, and their counts.

        `cells` are the `cell_offsets` of `window`. The spheres and the results are on the host.
        """

    def count_slice(self, position: Array, depth: int, pixels: int) -> Array:
        """On the host, a flat picture by x and y of the particles with z under `depth`."""

    def count_on_cone(
        self, position: Array, momentum: Array, ids: Array, shifts: Array, sky: Cone, counts: Array
    ) -> tuple[Array, Array]:
        """Add 1 to the uint32 map `counts` for each image, position + shift, that the cone sees.

        Returns the ascending rows of the sampled particles among them; and, if the map is empty,
        all their pixels, on the host and in any order. `shifts` are on the host, in float64.
        """

    def nonzero(self, counts: Array) -> tuple[Array, Array]:
        """On the host, the places and values of what is not 0 in a map."""
