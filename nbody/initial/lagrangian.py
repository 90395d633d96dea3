"""Second-order Lagrangian perturbation theory on a cubic lattice, spread over the ranks."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array
from nbody.backends.interface import Backend
from nbody.box import Box, to_fixed_point
from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.initial.modes import unit_modes
from nbody.initial.spectrum import LinearSpectrum
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import SlabTransform
from nbody.particles import Particles

Waves = tuple[Array, Array, Array]


@dataclass(frozen=True)
class RandomField:
    """Which realisation of a linear spectrum to make."""

    spectrum: LinearSpectrum
    seed: int
    fixed_amplitude: bool = False
    invert_phases: bool = False


def wavenumber_range(box: Box) -> tuple[float, float]:
    """The least and greatest wavenumbers (h/Mpc) that the lattice carries."""
    fundamental = 2 * np.pi / box.size
    return fundamental, fundamental * np.sqrt(3) * max(1, (round(box.particles_per_side) - 1) // 2)


def make_particles(
    communicator: Communicator,
    backend: Backend,
    box: Box,
    cosmology: Cosmology,
    field: RandomField,
    redshift: float,
) -> Particles:
    """This rank's planes of the displaced lattice. Collective.

    The particle from lattice site (i, j, k), at (i, j, k) spacings, has Abacus's ID,
    i + 2¹⁶ j + 2³² k.
    """
    side = round(box.particles_per_side)
    potential = _Potentials(SlabTransform(communicator, backend, side), box.size)
    first = potential.linear_density(field)
    second = potential.second_order_source(first)
    scale_factor = 1 / (1 + redshift)
    growth = cosmology.growth(scale_factor)
    rate = scale_factor**2 * HUBBLE_CONSTANT * float(cosmology.expansion_rate(scale_factor))
    sites = np.ix_(np.array(potential.planes, np.int64), np.arange(side), np.arange(side))
    ids = (sites[0] | sites[1] << 16 | sites[2] << 32).ravel().view(np.uint64)
    position, momentum = np.empty((len(ids), 3), np.uint32), np.empty((len(ids), 3), np.float32)
    for axis in range(3):
        # With ∇²φ₁ = δ and ∇²φ₂ the source, the displacement is -D₁∇φ₁ + D₂∇φ₂.
        linear = -growth.first * potential.gradient(first, axis)
        quadratic = growth.second * potential.gradient(second, axis)
        places = sites[axis] * box.spacing + linear + quadratic
        position[:, axis] = to_fixed_point(places, box.size).ravel()
        motion = growth.first_rate * linear + growth.second_rate * quadratic
        momentum[:, axis] = rate * motion.ravel()
    return Particles({"position": position, "momentum": momentum, "id": ids})


class _Potentials:
    """Derivatives of ∇⁻² of fields that are held as this rank's Fourier planes."""

    def __init__(self, transform: SlabTransform, box_size: float) -> None:
        self.planes = transform.planes
        self._transform = transform
        self._box_size = box_size
        side = transform.side
        self._signed = (np.arange(side) + side // 2) % side - side // 2

    def linear_density(self, field: RandomField) -> Array:
        """The modes of the linear density contrast today."""
        side = self._transform.side
        modes = np.empty((len(self.planes), side, side // 2 + 1), np.complex64)
        scale = (-1 if field.invert_phases else 1) * (side / self._box_size) ** 1.5
        for index in range(len(modes)):
            x, y, z = self._indices(index)
            length = 2 * np.pi / self._box_size * np.sqrt(np.maximum(1, x * x + y * y + z * z))
            unit = unit_modes(field.seed, x, y, z, field.fixed_amplitude)
            modes[index] = scale * np.sqrt(field.spectrum(length)) * unit
        return modes

    def second_order_source(self, density: Array) -> Array:
        """The modes of the sum over i < j of φ,ii φ,jj - φ,ij²."""
        xx, yy = self._curvature(density, 0, 0), self._curvature(density, 1, 1)
        source = xx * yy + (xx + yy) * self._curvature(density, 2, 2)
        del xx, yy
        for i, j in itertools.combinations(range(3), 2):
            source -= self._curvature(density, i, j) ** 2
        return self._transform.forward(source)

    def gradient(self, modes: Array, axis: int) -> Array:
        """One component of ∇φ on the lattice, where ∇²φ has these modes."""
        return self._derivative(modes, lambda k: 1j * k[axis])

    def _curvature(self, modes: Array, i: int, j: int) -> Array:
        return self._derivative(modes, lambda k: -k[i] * k[j])

    def _derivative(self, modes: Array, operator: Callable[[Waves], Array]) -> Array:
        def plane(index: int) -> Array:
            x, y, z = self._indices(index)
            # The mean has no potential, and the Nyquist planes have no sign of k.
            highest = np.maximum(np.maximum(abs(x), abs(y)), z)
            kept = (highest > 0) & (2 * highest < self._transform.side)
            unit = 2 * np.pi / self._box_size
            square = unit**2 * np.maximum(1, x * x + y * y + z * z)
            result: Array = modes[index] * operator((unit * x, unit * y, unit * z)) * kept / -square
            return result

        return self._transform.inverse(plane)

    def _indices(self, index: int) -> Waves:
        """The integer wave vectors of this rank's `index`-th Fourier plane."""
        y = self._signed[self.planes[index]].reshape(1, 1)
        return self._signed[:, None], y, np.arange(self._transform.side // 2 + 1)[None, :]
