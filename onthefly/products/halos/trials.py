"""The inputs on which the self-test tries the halo finder's kernels."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from nbody.backends.cpu import CpuBackend
from nbody.backends.interface import Backend, Ghosts
from nbody.hardware.trials import Finish, Trials
from nbody.kernels.arrays import Array, offsets_of
from onthefly.products.halos.compaso import Rules
from onthefly.products.halos.device import kernels_for
from onthefly.products.halos.kernels import HaloKernels
from onthefly.products.halos.thresholds import KERNEL_RADIUS, Level

_LINKING_LENGTH = 0.5  # spacings. The thresholds are low too, so that spheres are many and compete
_LEVEL = Level(40.0, 5.0)
_FEWEST = 8


class HaloTrials(Trials):
    """From the same particles and densities, both back ends must find the very same members."""

    tolerances: ClassVar = {
        "friends_of_friends": 0.0,
        "compaso": 0.0,
        "halo_columns": 1e-5,
        "tracers": 0.0,
        "spheres": 0.0,
        "concentrations": 1e-9,
    }

    def __init__(self, backend: Backend, position: Array) -> None:
        super().__init__(backend, position)
        self._kernels = kernels_for(backend)
        self._length = _LINKING_LENGTH * self._box.spacing

    def friends_of_friends(self) -> Finish:
        kernels = self._kernels

        def finish() -> tuple[Array, ...]:
            labels = kernels.fof_labels(self._position, self._length)
            return labels, *kernels.group_by_label(labels, _FEWEST)

        return finish

    def compaso(self) -> Finish:
        position, density, offsets = self._groups
        rules = Rules.of(_LEVEL, 0.8, self._box.particles_per_side / 2**32)
        return lambda: tuple(self._kernels.compaso(position, density, offsets, rules))

    def halo_columns(self) -> Finish:
        kernels = self._kernels
        position, _, offsets = self._groups
        velocity = self._noise((len(position), 3))
        flags = np.arange(len(position)) % 3 > 0
        defines_centre = kernels.memory.upload(flags)
        centres = kernels.fetch(position, offsets[:-1])
        frames = np.ones((len(centres), 3), np.float32)
        return lambda: (
            *kernels.sum_halos(position, velocity, defines_centre, offsets),
            kernels.angular_momenta(position, velocity, offsets, centres, frames),
        )

    def tracers(self) -> Finish:
        _, density, offsets = self._groups
        return lambda: self._kernels.rank_members(density, self._ids[: len(density)], offsets, 20)

    def spheres(self) -> Finish:
        """From a point to five spacings, some across the box's edge."""
        kernels = self._kernels
        position = self._ordered()
        cells = self._backend.cell_offsets(position, *self._window)
        centres = self._host_position[::50].copy()
        reaches = np.linspace(0, 2**32 * min(0.5, 5 * self._box.spacing), len(centres))
        need = 9 / (2**32 * self._box.spacing) ** 3

        def finish() -> tuple[Array, ...]:
            radii, counts = kernels.radii_within(position, cells, self._window, centres, reaches)
            offsets = offsets_of(counts)
            radii = kernels.sorted_radii(radii, np.arange(len(counts)), offsets[:-1], counts)
            inside = kernels.enclosed(radii, offsets[:-1], offsets[1:], need)
            rows, found = kernels.rows_within(position, cells, self._window, centres, reaches)
            vectors = kernels.separations(
                kernels.take(position, rows), centres, offsets_of(found), 0.3
            )
            return counts, radii, inside, found, rows, vectors

        return finish

    def concentrations(self) -> Finish:
        _, radii, offsets = self._groups
        scales = np.linspace(0.1, 1, len(offsets) - 1)
        return lambda: self._kernels.nfw_sums(radii, offsets[:-1], np.diff(offsets), scales)

    @cached_property
    def _groups(self) -> tuple[Array, Array, Array]:
        """The positions and densities of some groups' members, and their offsets, by the CPU."""
        cpu = CpuBackend(self._backend.threads)
        ids = np.arange(self._count, dtype=np.uint64)
        position = self._host_position[cpu.order(self._host_position, ids, self._window)]
        radius = KERNEL_RADIUS * self._box.spacing * self._window.per_side
        none = Ghosts.none(self._window, position)
        weights = cpu.kernel_density(position, ids, self._window, none, radius)
        density = np.maximum(weights, 0) * np.float32(15 / (8 * np.pi * KERNEL_RADIUS**3))
        host = HaloKernels(cpu.threads)
        rows, offsets = host.group_by_label(host.fof_labels(position, self._length), _FEWEST)
        upload = self._backend.memory.upload
        return upload(position[rows]), upload(density[rows]), offsets
