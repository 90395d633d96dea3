"""The seam between the halo finder and the hardware, and its side for CPUs.

The finder is written once, against `HaloKernels`. Arrays with a row for each particle are in the
back end's memory. Those with a row for each group, halo or sphere, such as `offsets`, are on the
host.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nbody.kernels import threaded
from nbody.kernels.arrays import Array, offsets_of, rows_of_runs
from nbody.kernels.cells import CellWindow
from nbody.kernels.memory import HOST, Memory
from nbody.kernels.threads import Threads
from onthefly.products.halos import compaso, fof, kinematics, nfw, properties, sphere_search
from onthefly.products.halos.compaso import Assignment, Rules
from onthefly.products.halos.properties import Sums

Result = TypeVar("Result")

_FEWEST_IN_PARTS = 2**21  # particles
_PARTS = 8


class HaloKernels:
    """On a team of threads. `device.DeviceKernels` overrides them for a GPU."""

    memory: Memory = HOST

    def __init__(self, threads: Threads) -> None:
        self.threads = threads

    def alone(self) -> "HaloKernels":
        """Those to be used inside one of `over_batches`."""
        return HaloKernels(Threads())

    def parts_for(self, particles: int) -> int:
        """In how many parts to do work whose memory goes with a rank's particles."""
        return 1 if particles < _FEWEST_IN_PARTS else _PARTS

    def over_parts(self, work: Callable[[int, "HaloKernels"], Result], parts: int) -> list[Result]:
        """The results of `work` on each of those parts, with the kernels that it is to use.

        A few threads do better with a part each. Many would hold the memory of all the parts.
        """
        if 1 < self.threads.count <= parts // 4:
            return self.threads.map(lambda part: work(part, self.alone()), range(parts))
        return [work(part, self) for part in range(parts)]

    def over_batches(self, work: Callable[[int, int], Result], offsets: Array) -> list[Result]:
        """The results of `work(first, stop)` on ranges of runs, which are at least one."""
        return self.threads.over_batches(work, offsets)

    def take(self, values: Array, rows: Array) -> Array:
        """`values[rows]`, with both in memory."""
        return threaded.take(self.threads, values, rows)

    def fetch(self, values: Array, rows: Array) -> Array:
        """The same, with the rows and the result on the host."""
        return self.memory.download(self.take(values, self.memory.upload(rows)))

    def rows_where(self, flags: Array) -> Array:
        """The ascending rows that are true."""
        return threaded.rows_where(self.threads, len(flags), lambda part: flags[part])

    def fof_labels(self, position: Array, linking_length: float) -> Array:
        """See `fof.fof_labels`."""
        return fof.fof_labels(position, linking_length, self.threads)

    def count_labels(self, labels: Array) -> Array:
        """How often each row's number occurs among int32 labels, as int32. Negative is none."""
        return fof.count_labels(labels)

    def group_by_label(self, labels: Array, fewest: int) -> tuple[Array, Array]:
        """The int32 rows of the labels that `fewest` or more share, and each label's offset.

        The labels ascend, and so do the rows of each.
        """
        return fof.group_by_label(labels, fof.count_labels(labels), fewest)

    def compaso(self, position: Array, density: Array, offsets: Array, rules: Rules) -> Assignment:
        """Share out the particles of each group among spheres."""
        return compaso.compaso_assign(position, density, offsets, rules, self.threads)

    def rank_members(
        self, density: Array, ids: Array, offsets: Array, leading: int
    ) -> tuple[Array, Array]:
        """The rows of `kinematics.ranked_rows`, and whether each is one of its halo's first few."""
        is_leading = np.zeros(len(ids), bool)
        is_leading[rows_of_runs(offsets[:-1], np.minimum(np.diff(offsets), leading))] = True
        return kinematics.ranked_rows(density, ids, offsets), is_leading

    def sum_halos(
        self, position: Array, velocity: Array, defines_centre: Array, offsets: Array
    ) -> Sums:
        """On the host, about the mean position and velocity of each halo's flagged members."""
        return properties.sum_halos(position, velocity, defines_centre, offsets)

    def angular_momenta(
        self, position: Array, velocity: Array, offsets: Array, centres: Array, frames: Array
    ) -> Array:
        """On the host, each halo's mean of x × v, in fixed-point units times km/s."""
        return kinematics.sum_motions(position, velocity, offsets, centres, frames)[0]

    def radii_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        """The float32 distances within each sphere, in any order; and on the host their counts.

        Lengths are in fixed point. `cells` are the `Backend.cell_offsets` of `window`.
        """

        def work(first: int, stop: int) -> tuple[Array, Array]:
            spheres = slice(first, stop)
            return sphere_search.radii_within(
                position, cells, window, centres[spheres], reaches[spheres]
            )

        costs = offsets_of(np.rint((reaches * window.per_side / 2**29) ** 3).astype(np.int64) + 1)
        radii, counts = zip(*self.threads.over_runs(work, costs), strict=True)
        return threaded.joined(list(radii), self.threads), np.concatenate(counts)

    def most_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> Array:
        """On the host, at least the counts of `rows_within`, and quickly."""
        return sphere_search.rows_within(position, cells, window, centres, reaches, 0)[1]

    def rows_within(
        self, position: Array, cells: Array, window: CellWindow, centres: Array, reaches: Array
    ) -> tuple[Array, Array]:
        """As `radii_within`, but each sphere's ascending int32 rows. A reach may be any."""
        tried = offsets_of(self.most_within(position, cells, window, centres, reaches))

        def work(first: int, stop: int) -> tuple[Array, Array]:
            spheres, room = slice(first, stop), int(tried[stop] - tried[first])
            return sphere_search.rows_within(
                position, cells, window, centres[spheres], reaches[spheres], room
            )

        rows, counts = zip(*self.threads.over_runs(work, tried), strict=True)
        return threaded.joined(list(rows)), np.concatenate(counts)

    def separations(self, position: Array, centres: Array, offsets: Array, unit: float) -> Array:
        """The float64 vectors from each centre to its run of positions, times `unit`."""
        return sphere_search.separations(position, centres, offsets, unit)

    def sorted_radii(self, radii: Array, spheres: Array, starts: Array, counts: Array) -> Array:
        """Some runs of distances, of spheres whose numbers ascend, by sphere and distance."""
        return sphere_search.sorted_radii(radii, spheres, starts, counts)

    def enclosed(self, radii: Array, starts: Array, stops: Array, need: float) -> Array:
        """For each run of ascending radii, the greatest count that is at least `need` r³."""
        return sphere_search.enclosed(radii, starts, stops, need)

    def nfw_sums(self, radii: Array, starts: Array, counts: Array, inverse_scales: Array) -> Array:
        """See `nfw.nfw_sums`."""
        return nfw.nfw_sums(radii, starts, counts, inverse_scales)
