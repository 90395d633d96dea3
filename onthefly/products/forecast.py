"""What a run is expected to hold, from which products estimate their memory and disk."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from nbody.box import Box
from nbody.initial.spectrum import LinearSpectrum, eisenstein_hu
from nbody.kernels.arrays import Array
from nbody.stepper import Physics
from onthefly.config.schema import Parameters
from onthefly.products.declaration import Product

_HEAVIEST, _BINS_PER_DECADE, _KNOTS = 4e15, 50, 48


@dataclass(frozen=True)
class Forecast:
    """A run with settled parameters. Arrays go by epoch."""

    parameters: Parameters
    physics: Physics
    ranks: int = 1

    @property
    def checkpoints_kept(self) -> int:
        """How many are left at the end. Over ten million particles outlast the interval."""
        settings = self.parameters.checkpoint
        is_long = settings.every_minutes and self.physics.box.particle_count > 1e7
        return 2 if settings.every_steps or is_long else int(settings.at_end)

    @cached_property
    def with_interims(self) -> "Forecast":
        """The same run, with its light cones' likely interims among its epochs."""
        output, cones = self.parameters.output, self.parameters.cones.values()
        if not cones or not output.cone_interval:
            return self
        far = max(cone.max_redshift for cone in cones)
        near = max(min(cone.min_redshift for cone in cones), output.final_redshift)
        ends = np.log1p(sorted({far, near, *(z for z in output.redshifts if near < z < far)}))
        interims = {
            round(math.expm1(log), 9)
            for low, high in pairwise(ends)
            for log in np.linspace(low, high, math.ceil((high - low) / output.cone_interval) + 1)
        }
        redshifts = tuple(sorted(interims | set(output.redshifts), reverse=True))
        return replace(self, parameters=self.parameters.changed(output={"redshifts": redshifts}))

    @cached_property
    def halos(self) -> Array:
        """The halos in each catalogue."""
        return self.halos_above(self.parameters.halos.min_particles)

    def halos_above(self, fewest: int) -> Array:
        """The halos of `fewest` particles up."""
        counts: Array = self.halos_by_size(fewest)[1].sum(axis=1)
        return counts

    def halos_by_size(self, fewest: float) -> tuple[Array, Array]:
        """`expected_halos` at each epoch."""
        return expected_halos(self.physics.box, self._spectrum, fewest, self._growth)

    @cached_property
    def _growth(self) -> Array:
        """By epoch. Among many it is interpolated, since each costs an integration."""
        logs = -np.log1p(self.parameters.output.redshifts)
        knots = np.sort(logs) if len(logs) <= _KNOTS else np.linspace(min(logs), max(logs), _KNOTS)
        exact = [self.physics.cosmology.growth(math.exp(knot)).first for knot in knots]
        growth: Array = np.exp(np.interp(logs, knots, np.log(exact))) if exact else logs
        return growth

    @cached_property
    def _spectrum(self) -> LinearSpectrum:
        return eisenstein_hu(self.physics.cosmology.with_guesses())


def expected_halos(
    box: Box, spectrum: LinearSpectrum, fewest: float, growths: Array
) -> tuple[Array, Array]:
    """Sizes in particles, and by growth factor the halos about each (Sheth and Tormen 1999)."""
    if fewest >= box.particle_count:
        return np.ones(1), np.zeros((len(growths), 1))
    # No halo is heavier than a few times 1e15 Msun/h, however large the box.
    most = min(box.particle_count, max(2 * fewest, _HEAVIEST / box.particle_mass))
    edges = np.geomspace(fewest, most, round(_BINS_PER_DECADE * math.log10(most / fewest)) + 2)
    knots = np.geomspace(fewest, most, 12)
    spreads = [spectrum.rms_contrast(box.spacing * np.cbrt(3 * n / (4 * np.pi))) for n in knots]
    today = np.exp(np.interp(np.log(edges), np.log(knots), np.log(spreads)))
    heights = math.sqrt(0.707) * 1.686 / np.outer(growths, today)
    height, sizes = np.sqrt(heights[:, 1:] * heights[:, :-1]), np.sqrt(edges[1:] * edges[:-1])
    share = 0.322 * math.sqrt(2 / np.pi) * (1 + height**-0.6) * height * np.exp(-(height**2) / 2)
    return sizes, share * np.diff(np.log(heights)) * box.particle_count / sizes


def fitted_and_checked(
    products: Iterable[Product], parameters: Parameters, physics: Physics, notes: list[str]
) -> Parameters:
    """The parameters once each product has fitted its defaults to the box, and checked them."""
    for product in products:
        parameters = product.fitted(Forecast(parameters, physics))
        product.check(Forecast(parameters, physics), notes)
    return parameters
