"""What a run's cones will hold, and what that takes in memory and on disk."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from onthefly.products.declaration import MemoryNeed

if TYPE_CHECKING:
    from nbody.cosmology import Cosmology
    from nbody.kernels.arrays import Array
    from onthefly.config.schema import Parameters
    from onthefly.products.forecast import Forecast
    from onthefly.products.lightcone.schema import LightConeParameters

BYTES_PER_OBJECT = 100
"""Of a halo or a galaxy in a cone's file."""
STREAMING = MemoryNeed(idle=20e6)
"""One batch of the halos or galaxies that cross a cone, however deep it is."""
_BYTES_PER_PARTICLE = 36
_HEADER_BYTES = 22e3
_WIDEST_GAP = 0.3  # in ln a. Halos and galaxies between such epochs are within 3%
_LONGEST_STEP = 0.13  # in ln a. A longer one would take more passes
_DISK_PER_PIXEL = 4
_DISK_PER_MARGIN_PIXEL = 12
_AROUND_HOLES = 10e6  # the zeros that a map with holes still has, in part-filled blocks


def maps_held(pixels: int, wanted: int, particles: float) -> int:
    """How many maps of so many pixels a rank with so many particles keeps at once; maybe none."""
    return min(wanted, int(max(2**26, 32 * particles) // (4 * pixels)))


def shells_in_a_step(cone: LightConeParameters, cosmology: Cosmology, start: float) -> int:
    """The most that a step from this scale factor reaches."""
    if not cone.shell_width:
        return 1
    ends = cosmology.comoving_distance(a=start * np.exp([0, _LONGEST_STEP]))
    return 2 + int((ends[0] - max(0.0, ends[1])) / cone.shell_width)


def margin_angle(cone: LightConeParameters, distance: float) -> float:
    """In degrees, how much wider than the cone its margin is at this distance."""
    if not (cone.has_margin and cone.shear_margin):
        return 0.0
    return min(180.0, math.degrees(cone.shear_margin / max(distance, 1e-9)))


def pixels_counted(cone: LightConeParameters, distance: float) -> int:
    """Those of the rings that the cone and its margin reach there."""
    from onthefly.products.lightcone.geometry import SkyRegion

    return len(SkyRegion(*cone.widened(margin_angle(cone, distance)).sky).ring_pixels(cone.nside))


def spool_bytes(particles: int) -> int:
    """How much of a step's crossings a rank with so many particles holds before using the disk."""
    return max(2**23, 16 * particles)


def has_interims(parameters: Parameters) -> bool:
    """Whether a run with these settled parameters analyses steps between epochs for its cones."""
    has_objects = parameters.halos.lightcone or parameters.galaxies.enabled
    return bool(parameters.cones and parameters.output.cone_interval and has_objects)


def shallow_cones(parameters: Parameters, objects: str) -> list[str]:
    """With no interims: notes on the cones for which the epochs are too few."""
    notes = []
    epochs = parameters.output.redshifts
    if parameters.output.cone_interval:
        return []
    for number, cone in parameters.cones.items():
        nearest = max(cone.min_redshift, parameters.output.final_redshift)
        low = max(min(epochs, default=0), nearest)
        high = min(max(epochs, default=0), cone.max_redshift)
        if (low, high) != (nearest, cone.max_redshift):
            extent = (
                f"{objects} only from z = {high:g} to {low:g}" if low < high else f"no {objects}"
            )
            notes.append(
                f"light cone {number} will have {extent}, since they are followed between epochs. "
                f"For all of it, output.redshifts must reach from {cone.max_redshift:g} to "
                f"{nearest:g}"
            )
        for earlier, later in pairwise(epochs):
            is_on_cone = later < cone.max_redshift and earlier > nearest
            if is_on_cone and np.log((1 + earlier) / (1 + later)) > _WIDEST_GAP:
                notes.append(
                    f"light cone {number} will lack some {objects} between z = {earlier:g} and "
                    f"{later:g}, since the run has no interim epochs"
                )
    return notes


def boxes_on_cones(forecast: Forecast) -> Array:
    """By epoch, the copies of the box that the cones hold since the epoch before."""
    redshifts = np.array(forecast.parameters.output.redshifts)
    physics = forecast.physics
    copies = np.zeros(len(redshifts))
    for cone in forecast.parameters.cones.values():
        edges = np.clip(redshifts, cone.min_redshift, cone.max_redshift)
        volumes = 4 * np.pi / 3 * physics.cosmology.comoving_distance(z=edges) ** 3
        copies[1:] -= np.diff(volumes) * _sky_fraction(cone) / physics.box.size**3
    return copies


def _sky_fraction(cone: LightConeParameters) -> float:
    from onthefly.products.lightcone.geometry import SkyRegion

    return SkyRegion(*cone.sky).fraction


def cone_bytes(forecast: Forecast, cone: LightConeParameters) -> float:
    from nbody.timesteps import largest_step

    physics = forecast.physics
    end = forecast.parameters.output.final_redshift
    earliest = 1 / (1 + cone.max_redshift)
    latest = 1 / (1 + max(cone.min_redshift, end))
    outer, inner = physics.cosmology.comoving_distance(a=np.array([earliest, latest]))
    images = 4 * np.pi / 3 * (outer**3 - inner**3) / physics.box.spacing**3
    rows = cone.share_of(forecast.parameters.subsamples.fractions) * images * _sky_fraction(cone)
    # The rms mesh acceleration over H², in cell sides, sets the length of a step.
    cell = physics.box.size / physics.grids.cells
    a = np.geomspace(earliest, latest, 20)
    pull = 16 * a * physics.cosmology.with_guesses().sigma8 / 0.81 / cell**1.5
    steps = np.minimum(
        largest_step(physics.accuracy, a), np.sqrt(physics.accuracy.tolerances.mesh / pull)
    )
    shells = 0.5 + np.log(latest / earliest) * np.mean(1 / steps)
    shells = 1 + (outer - inner) / cone.shell_width if cone.shell_width else shells
    counted = np.mean([pixels_counted(cone, chi) for chi in np.linspace(inner, outer, 20)])
    shell_bytes = _HEADER_BYTES + min(
        _DISK_PER_PIXEL * 12 * cone.nside**2, _DISK_PER_PIXEL * counted + _AROUND_HOLES
    )
    if cone.has_margin and cone.shear_margin:
        angles = np.degrees(cone.shear_margin / np.linspace(max(inner, 1e-3), outer, 20))
        beyond = np.mean([_sky_fraction(cone.widened(x)) for x in angles]) - _sky_fraction(cone)
        filled = min(beyond * 12 * cone.nside**2, beyond * images / max(1, shells))
        shell_bytes += _HEADER_BYTES + _DISK_PER_MARGIN_PIXEL * filled
    return float(_BYTES_PER_PARTICLE * rows + max(1, shells) * shell_bytes)
