"""Particles from Lagrangian perturbation theory (LPT) on a cubic lattice, spread over the ranks.

The displacement is -D₁∇φ₁ + D₂∇φ₂ + D₁³ (∇φ₃/3 + ∇×A/7); `potentials` defines those.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from nbody.backends.interface import Backend
from nbody.box import Box, wrap_to_fixed_point
from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.gravity.accuracy import Grids
from nbody.gravity.lattice import LatticeForce
from nbody.gravity.lattice_response import remainders
from nbody.initial.lattice import LatticeModes
from nbody.initial.potentials import Potentials, RandomField
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import Batch, Planes, SlabTransform
from nbody.particles import Particles


class _Term(NamedTuple):
    """A vector field that moves the particles by `size` times itself, at this d ln / d ln a."""

    components: list[Planes]
    size: float
    rate: float
    moves: bool = True  # or else it adds only to the velocities


def wavenumber_range(box: Box) -> tuple[float, float]:
    """The least and greatest wavenumbers (h/Mpc) that the lattice carries."""
    fundamental = 2 * np.pi / box.size
    return fundamental, fundamental * np.sqrt(3) * max(1, (round(box.particles_per_side) - 1) // 2)


def lpt_particles(
    communicator: Communicator,
    backend: Backend,
    box: Box,
    cosmology: Cosmology,
    field: RandomField,
    redshift: float,
    grids: Grids | None = None,
    lattice: LatticeForce | None = None,
) -> Particles:
    """This rank's planes of the displaced lattice, in the back end's memory. Collective.

    The particle from lattice site (i, j, k), at (i, j, k) spacings, has Abacus's ID,
    i + 2¹⁶ j + 2³² k. The lattice's growing modes are those under the forces of a run's `grids`,
    and its `lattice` term.
    """
    side = round(box.particles_per_side)
    scale_factor = 1 / (1 + redshift)
    memory = backend.memory
    transform = SlabTransform(communicator, backend.threads, side, memory)
    modes = None
    if lattice is not None:
        corrected = lattice.remainders(lattice.shares(cosmology, scale_factor))
        modes = LatticeModes(backend, cosmology, redshift, redshift, corrected)
    elif (target := field.lattice_redshift) is not None:
        modes = LatticeModes(backend, cosmology, redshift, target, remainders(side, grids))
    terms = _terms(transform, box, cosmology, field, redshift, modes)
    speed = scale_factor**2 * HUBBLE_CONSTANT * float(cosmology.expansion_rate(a=scale_factor))
    shape = (len(transform.planes), side, side)
    memory.empty_pool()
    along = memory.upload(np.arange(side))
    sites = along[transform.planes.start : transform.planes.stop, None, None], along[:, None], along
    position = memory.arrays.empty((*shape, 3), np.uint32)
    momentum = memory.arrays.empty((*shape, 3), np.float32)

    def displace(axis: int, fields: list[Array], batch: Batch) -> None:
        places: Any = (sites[axis] if axis else sites[0][batch.planes]) * box.spacing
        motion: Any = 0.0
        for term, values in zip(terms, fields, strict=True):
            part = term.size * values[batch.planes]
            places = places + part * term.moves
            motion = motion + term.rate * part
        position[batch.planes, ..., axis] = wrap_to_fixed_point(places / box.size)
        momentum[batch.planes, ..., axis] = speed * motion

    for axis in range(3):
        fields = [transform.inverse(term.components[axis]) for term in terms]
        transform.each_batch(functools.partial(displace, axis, fields))
        del fields
    terms.clear()
    memory.empty_pool()
    ids = (sites[0] | (sites[1] << 16 | sites[2] << 32)).view(np.uint64)
    columns = {"position": position.reshape(-1, 3), "momentum": momentum.reshape(-1, 3)}
    return Particles(columns | {"id": ids.ravel()}, memory)


def _terms(
    transform: SlabTransform,
    box: Box,
    cosmology: Cosmology,
    field: RandomField,
    redshift: float,
    lattice_modes: LatticeModes | None,
) -> list[_Term]:
    potentials = Potentials(transform, box.size)
    growth = cosmology.growth(z=redshift)

    def slope(modes: Array, axis: int) -> Planes:
        return potentials.derivative(modes, lambda k: 1j * k[axis])

    def gradient(modes: Array) -> list[Planes]:
        return [slope(modes, axis) for axis in range(3)]

    def with_curl(axis: int) -> Planes:
        j, k = (axis + 1) % 3, (axis + 2) % 3
        parts = slope(third, axis), slope(curls[k], j), slope(curls[j], k)
        return lambda planes: parts[0](planes) / 3 + (parts[1](planes) - parts[2](planes)) / 7

    first = potentials.linear_density(field, cosmology)
    higher = []
    if field.order == 2:
        second = potentials.second_order(first)
    if field.order == 3:
        second, third, curls = potentials.second_and_third_order(first)
        higher = [_Term(list(map(with_curl, range(3))), growth.first**3, 3 * growth.first_rate)]
    if field.order > 1:
        higher.insert(0, _Term(gradient(second), growth.second, growth.second_rate))
    if lattice_modes is None:
        return [_Term(gradient(first), -growth.first, growth.first_rate), *higher]
    moves, speeds = _corrected(transform, potentials, first, lattice_modes, box.spacing)
    return [_Term(moves, -growth.first, 0.0), _Term(speeds, -growth.first, 1.0, False), *higher]


def _corrected(
    transform: SlabTransform,
    potentials: Potentials,
    first: Array,
    lattice_modes: LatticeModes,
    spacing: float,
) -> tuple[list[Planes], list[Planes]]:
    """What stands for ∇φ₁ on the lattice, and the same times each wave's growth rate."""
    vectors = transform.memory.arrays.empty((*first.shape, 3), np.float32)
    rates = transform.memory.arrays.empty(first.shape, np.float32)

    def fill(batch: Batch) -> None:
        indices = np.broadcast_arrays(*potentials.indices(batch.planes))
        found = lattice_modes(
            np.stack(indices, axis=-1).reshape(-1, 3) * (2 * np.pi / transform.side)
        )
        vectors[batch.planes].reshape(-1, 3)[:] = found[0] / spacing
        rates[batch.planes].reshape(-1)[:] = found[1]

    transform.each_batch(fill)
    plain = potentials.derivative(first, lambda _: np.array(1j))

    def component(axis: int, is_rate: bool) -> Planes:
        return lambda i: plain(i) * (vectors[i, ..., axis] * (rates[i] if is_rate else 1))

    return [component(n, False) for n in range(3)], [component(n, True) for n in range(3)]
