"""The potentials of Lagrangian perturbation theory, as each rank's Fourier planes of their ∇².

With H₁ and H₂ the Hessians of φ₁ and φ₂:

    ∇²φ₁ = δ
    ∇²φ₂ = [(tr H₁)² - tr H₁²] / 2
    ∇²φ₃ = det H₁ - (5/7) [tr H₁ tr H₂ - tr H₁H₂]
    ∇²A  = Σ_l ∇(∂_l φ₂) × ∇(∂_l φ₁)
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError
from nbody.initial.dealiasing import Family, dealiased_products, modes_of
from nbody.initial.noise import open_noise
from nbody.initial.spectrum import LinearSpectrum, primordial_shape
from nbody.kernels.arrays import Array
from nbody.kernels.random import uniform
from nbody.parallel.fft import Batch, Planes, SlabTransform

Waves = tuple[Array, Array, Array]

_MATTER_ERA = 0.01  # a scale factor

_INDEX_BITS = 20


@dataclass(frozen=True)
class RandomField:
    """Which realisation of a linear spectrum to make, and how to turn it into particles.

    With a `lattice_redshift`, waves are corrected so as to have the fluid's amplitude then.
    """

    spectrum: LinearSpectrum
    seed: int
    fixed_amplitude: bool = False
    invert_phases: bool = False
    order: int = 2
    lattice_redshift: float | None = None
    f_nl: float = 0.0
    white_noise: Path | None = None  # in place of the seed


class Potentials:
    """On a transform's lattice, and in its memory. The methods that return modes are collective."""

    def __init__(self, transform: SlabTransform, box_size: float) -> None:
        self._transform = transform
        self._box_size = box_size
        side = transform.side
        upload = transform.memory.upload
        signed = (np.arange(side) + side // 2) % side - side // 2
        x = signed[:, None]
        y = signed[transform.planes][:, None, None]
        z = np.arange(side // 2 + 1)
        self._x, self._y, self._z = map(upload, (x, y, z))
        self._squares = upload((x * x + z * z).astype(np.float32))
        self._is_inside = upload(2 * np.maximum(abs(x), z) < side)
        self._y_squares = upload((y * y).astype(np.float32))
        self._is_y_inside = upload(2 * abs(y) < side)
        squares = np.arange(3 * (side // 2) ** 2 + 1)
        self._wavenumbers = 2 * np.pi / box_size * np.sqrt(np.maximum(1, squares))
        """By the square of the integer wave vector."""

    def linear_density(self, field: RandomField, cosmology: Cosmology) -> Array:
        """The modes of the linear density contrast today."""
        side = self._transform.side
        shape = len(self._transform.planes), side, side // 2 + 1
        modes: Array = (
            self._modes_of_noise(field.white_noise)
            if field.white_noise
            else self._transform.memory.arrays.empty(shape, np.complex64)
        )
        scale = (-1 if field.invert_phases else 1) * (side / self._box_size) ** 1.5
        amplitude = self._tabulated(lambda k: scale * np.sqrt(field.spectrum(k)))

        def fill(batch: Batch) -> None:
            unit = modes[batch.planes]
            if not field.white_noise:
                unit = unit_modes(field.seed, *self.indices(batch.planes), field.fixed_amplitude)
            elif field.fixed_amplitude:
                unit = unit / np.maximum(abs(unit), np.float32(1e-30))
            modes[batch.planes] = amplitude(batch.planes) * unit

        self._transform.each_batch(fill)
        if field.f_nl:
            self._add_local_skew(modes, field, cosmology)
        return modes

    def second_order(self, first: Array) -> Array:
        """∇²φ₂, from products on the lattice itself."""
        side = self._transform.side
        hessian = self._hessian(first)
        return dealiased_products(self._transform, side, hessian, lambda *h: [_minors(*h)], 1)[0]

    def second_and_third_order(self, first: Array) -> tuple[Array, Array, list[Array]]:
        """∇²φ₂, ∇²φ₃ and the components of ∇²A, with no aliases."""
        second, third = dealiased_products(
            self._transform,
            self._grid_for(3),
            self._hessian(first),
            lambda *h: [_minors(*h), _determinant(*h)],
            2,
        )
        both = self._hessian(first) + self._hessian(second)
        mixed, *curls = dealiased_products(
            self._transform, self._grid_for(2), both, _mixed_terms, 4
        )
        third += mixed
        return second, third, curls

    def derivative(self, modes: Array, operator: Callable[[Waves], Array]) -> Planes:
        """That operator, a function of the wave vector, on the φ whose ∇² has these modes."""

        def planes_of(planes: slice) -> Array:
            x, y, z = self.indices(planes)
            unit = 2 * np.pi / self._box_size
            factor = operator((unit * x, unit * y, unit * z)) / -(unit**2)
            factor = factor.astype(np.complex64 if factor.dtype.kind == "c" else np.float32)
            squares = np.maximum(self._squares + self._y_squares[planes], np.float32(1))
            result: Array = modes[planes] * (factor * (self.is_kept(planes) / squares))
            return result

        return planes_of

    def indices(self, planes: slice) -> Waves:
        """The integer wave vectors of some of this rank's Fourier planes. They broadcast."""
        return self._x, self._y[planes], self._z

    def _modes_of_noise(self, path: Path) -> Array:
        transform = self._transform
        faults: list[slice] = []

        def read(planes: slice) -> Array:
            values = own[planes].astype(np.float32, order="C")
            if not np.isfinite(values).all():
                faults.append(planes)
                values[:] = 0
            return transform.memory.upload(values)

        with transform.communicator.agreeing_on_input():
            own = open_noise(path, transform.side)[transform.planes.start : transform.planes.stop]
        modes = modes_of(transform, read)
        with transform.communicator.agreeing_on_input():
            if faults:
                raise InputError(f"initial.white_noise: {path} has numbers that are not finite")
        return modes

    def _add_local_skew(self, modes: Array, field: RandomField, cosmology: Cosmology) -> None:
        """Bardeen's potential in the matter era becomes Φ + f_NL (Φ² - ⟨Φ²⟩)."""
        ratio = self._tabulated(density_over_potential(field.spectrum, cosmology))

        def potential(planes: slice) -> Array:
            values: Array = modes[planes] * self.is_kept(planes) / ratio(planes)
            return values

        fine = self._grid_for(2)
        (square,) = dealiased_products(
            self._transform, fine, [Family(potential)], lambda phi: [phi * phi], 1
        )

        def add(batch: Batch) -> None:
            modes[batch.planes] += field.f_nl * ratio(batch.planes) * square[batch.planes]

        self._transform.each_batch(add)

    def _hessian(self, modes: Array) -> list[Family]:
        """Its components xx, xy, xz, yy, yz and zz."""
        unit = 2 * np.pi / self._box_size
        y, z = ((unit * k).astype(np.float32) for k in (self._x, self._z))  # all ky, as of kx

        return [
            Family(self.derivative(modes, lambda k: -k[0] * k[0])),
            Family(self.derivative(modes, lambda k: -k[0]), [y, z]),
            Family(self.derivative(modes, lambda _: np.array(-1.0)), [y * y, y * z, z * z]),
        ]

    def _grid_for(self, factors: int) -> int:
        """A side on which no product of so many fields aliases onto the lattice's waves."""
        side = max(self._transform.side, (factors + 1) * ((self._transform.side - 1) // 2) + 1)
        while math.gcd(side, 30**15) != side:  # until its FFT is fast
            side += 1
        return side

    def is_kept(self, planes: slice) -> Array:
        """The mean has no potential, and the Nyquist planes have no sign of k."""
        kept: Array = self._is_inside & self._is_y_inside[planes]
        if self._transform.planes[planes.start] == 0:
            kept[0, 0, 0] = False
        return kept

    def _tabulated(self, function: Callable[[Array], Array]) -> Planes:
        """A function of the wavenumber, which the host works out for each that there can be."""
        table = self._transform.memory.upload(function(self._wavenumbers))
        return lambda planes: table.take(sum(along * along for along in self.indices(planes)))


def density_over_potential(
    spectrum: LinearSpectrum, cosmology: Cosmology
) -> Callable[[Array], Array]:
    """δ today over Φ, by wavenumber. The transfer function is 1 at the spectrum's first row."""
    # On those scales neutrinos cluster too, and the potential is constant in the matter era.
    clustering = dataclasses.replace(cosmology, omega_smooth=0.0, radiation=False)
    decay = _MATTER_ERA / clustering.growth(a=_MATTER_ERA).first
    unit = 2 / 3 * decay * (SPEED_OF_LIGHT / HUBBLE_CONSTANT) ** 2 / cosmology.omega_m
    level = spectrum.power[0] / primordial_shape(cosmology, spectrum.wavenumbers[:1])[0]
    return lambda k: unit * k**2 * np.sqrt(spectrum(k) / (level * primordial_shape(cosmology, k)))


def _minors(xx: Array, xy: Array, xz: Array, yy: Array, yz: Array, zz: Array) -> Array:
    minors: Array = xx * yy + (xx + yy) * zz - xy * xy - xz * xz - yz * yz
    return minors


def _determinant(xx: Array, xy: Array, xz: Array, yy: Array, yz: Array, zz: Array) -> Array:
    product: Array = xx * (yy * zz - yz * yz) - xy * (xy * zz - 2 * xz * yz) - yy * (xz * xz)
    return product


def _mixed_terms(*both: Array) -> list[Array]:
    one, two = (
        ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))
        for xx, xy, xz, yy, yz, zz in (both[:6], both[6:])
    )

    def product(i: int, j: int) -> Array:
        entry: Array = two[i][0] * one[0][j] + two[i][1] * one[1][j] + two[i][2] * one[2][j]
        return entry

    traces = (one[0][0] + one[1][1] + one[2][2]) * (two[0][0] + two[1][1] + two[2][2])
    scalar = np.float32(-5 / 7) * (traces - product(0, 0) - product(1, 1) - product(2, 2))
    return [scalar, *(product(i, j) - product(j, i) for i, j in ((1, 2), (2, 0), (0, 1)))]


def unit_modes(seed: int, x: Array, y: Array, z: Array, fixed_amplitude: bool) -> Array:
    """Complex modes of unit mean square at integer wave vectors with z ≥ 0.

    A mesh of any size sees the same value at the same wave vector, so a box keeps its large-scale
    phases at every resolution.
    """
    # The field is real: in the plane z = 0, half the modes are the conjugates of the other half.
    mirrored = (z == 0) & ((y < 0) | ((y == 0) & (x < 0)))
    sign = np.where(mirrored, -1, 1)
    mask = (1 << _INDEX_BITS) - 1
    identity = ((sign * x & mask) << _INDEX_BITS | (sign * y & mask)) << _INDEX_BITS | z
    identity = identity.astype(np.uint64)
    modes: Array = np.exp(2j * np.pi * sign * uniform(seed, "mode phase", identity))
    if not fixed_amplitude:
        modes *= np.sqrt(-np.log(uniform(seed, "mode amplitude", identity)))
    return modes
