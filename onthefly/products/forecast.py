"""What a run is expected to hold, from which products estimate their memory and disk."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from nbody.initial.spectrum import LinearSpectrum, eisenstein_hu
from nbody.kernels.arrays import Array
from nbody.stepper import Physics
from onthefly.config.schema import Parameters
from onthefly.galaxies.completeness import expected_halos

_KNOTS = 48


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
        output = self.parameters.output
        cones = self.parameters.cones.values()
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
        exact = [self.physics.cosmology.growth(a=math.exp(knot)).first for knot in knots]
        growth: Array = np.exp(np.interp(logs, knots, np.log(exact))) if exact else logs
        return growth

    @cached_property
    def _spectrum(self) -> LinearSpectrum:
        return eisenstein_hu(self.physics.cosmology.with_guesses())
