"""What a run is expected to hold, from which products estimate their memory and disk."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nbody.initial.spectrum import LinearSpectrum, eisenstein_hu
from nbody.kernels.arrays import Array
from nbody.stepper import Physics
from onthefly.parameters.schema import Parameters
from onthefly.products.declaration import Product

_HEAVIEST, _BINS, _KNOTS = 4e15, 120, 48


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
    def halos(self) -> Array:
        """The halos in each catalogue."""
        return self.halos_above(self.parameters.halos.min_particles)

    def halos_above(self, fewest: int) -> Array:
        """The halos of `fewest` particles up."""
        counts: Array = self.halos_by_size(fewest)[1].sum(axis=1)
        return counts

    def halos_by_size(self, fewest: int) -> tuple[Array, Array]:
        """Sizes in particles, and by epoch the halos about each, by Sheth and Tormen (1999)."""
        box = self.physics.box
        redshifts = self.parameters.output.redshifts
        if fewest >= box.particle_count:
            return np.ones(1), np.zeros((len(redshifts), 1))
        # No halo is heavier than a few times 1e15 Msun/h, however large the box.
        most = min(box.particle_count, max(2 * fewest, _HEAVIEST / box.particle_mass))
        edges = np.geomspace(fewest, most, _BINS + 1)
        knots = np.geomspace(fewest, most, 12)
        spreads = [
            self._spectrum.rms_contrast(box.spacing * np.cbrt(3 * n / (4 * np.pi))) for n in knots
        ]
        today = np.exp(np.interp(np.log(edges), np.log(knots), np.log(spreads)))
        heights = math.sqrt(0.707) * 1.686 / np.outer(self._growth, today)
        height, sizes = np.sqrt(heights[:, 1:] * heights[:, :-1]), np.sqrt(edges[1:] * edges[:-1])
        share = (
            0.322 * math.sqrt(2 / np.pi) * (1 + height**-0.6) * height * np.exp(-(height**2) / 2)
        )
        return sizes, share * np.diff(np.log(heights)) * box.particle_count / sizes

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


def fitted_and_checked(
    products: Iterable[Product], parameters: Parameters, physics: Physics, notes: list[str]
) -> Parameters:
    """The parameters once each product has fitted its defaults to the box, and checked them."""
    for product in products:
        parameters = product.fitted(Forecast(parameters, physics))
        product.check(Forecast(parameters, physics), notes)
    return parameters
