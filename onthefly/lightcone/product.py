"""The declarations of the particles and the halos on light cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nbody.errors import InputError
from nbody.packages import require
from onthefly.files.names import EPOCH_FILE
from onthefly.products.declaration import Bytes, Memory, Product, given_or

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from nbody.kernels.arrays import Array
    from onthefly.parameters.products import LightConeParameters
    from onthefly.parameters.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

BYTES_PER_OBJECT = 100
"""Of a halo or a galaxy in a cone's file."""

STREAMING = Memory(idle=20e6)
"""One batch of the halos or galaxies that cross a cone, however deep it is."""

_IDLE_BYTES = 40e6  # astropy, and one batch of crossings
_MEMORY_PER_PIXEL, _DISK_PER_PIXEL = 16, 4
_BYTES_PER_PARTICLE = 36
_HEADER_BYTES = 22e3


class ConeHalos(Product):
    """One shell for each epoch, back to the epoch before."""

    table = "halos"
    switch = "a [[lightcone]] table, with halos and trees"
    other_files = (rf"lightcone/\d+/halos/{EPOCH_FILE}",)

    def is_on(self, parameters: Parameters) -> bool:
        return bool(parameters.halos.lightcone and parameters.cones)

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        has_links = bool(parameters.trees.enabled) and parameters.halos.enabled
        if parameters.halos.lightcone and not has_links:
            raise InputError("halos.lightcone needs both halos.enabled and trees.enabled")
        enabled = given_or(parameters.halos.lightcone, has_links)
        return parameters.changed(halos={"lightcone": enabled})

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        if self.is_on(forecast.parameters) and not forecast.parameters.galaxies.enabled:
            notes += shallow_cones(forecast.parameters, "halos")

    def memory(self, forecast: Forecast) -> Memory:
        return STREAMING

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.lightcone.halos import HalosOnCones

        return [HalosOnCones(context)]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        crossings = float(boxes_on_cones(forecast) @ forecast.halos)
        return {"halos on cones": BYTES_PER_OBJECT * crossings}


class ConeParticles(Product):
    """One shell of subsample particles, and one map, for each step."""

    table = "lightcone"
    switch = "a [[lightcone]] table"
    other_files = (r"lightcone/\d+/(particles/step\d+\.hdf5|maps/step\d+\.fits)",)

    def is_on(self, parameters: Parameters) -> bool:
        return bool(parameters.cones)

    def fitted(self, forecast: Forecast) -> Parameters:
        cones = tuple(_aimed(forecast, cone) for cone in forecast.parameters.lightcone)
        return forecast.parameters.model_copy(update={"lightcone": cones})

    def without_steps(self, parameters: Parameters, notes: list[str]) -> Parameters:
        if parameters.cones:
            notes.append("light cones need every step of a run, so none is made from snapshots")
        return parameters.model_copy(update={"lightcone": ()})

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        parameters, box = forecast.parameters, forecast.physics.box
        for number, cone in enumerate(parameters.lightcone):
            start, end = parameters.initial.start, parameters.output.final_redshift
            if cone.enabled and not end < cone.max_redshift <= start:
                raise InputError(
                    f"lightcone.{number}.max_redshift is {cone.max_redshift:g}, but the run goes "
                    f"from redshift {start:g} to {end:g}"
                )
            if cone.enabled:
                require("astropy", f"lightcone.{number}, for its maps,")
            if max(abs(coordinate) for coordinate in cone.observer) > 1e6 * box.size:
                raise InputError(f"lightcone.{number}.observer is over a million boxes away")
            if cone.enabled and end > cone.min_redshift > 0:
                notes.append(f"light cone {number} ends with the run, at z = {end:g}")

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.lightcone.observer import LightCone

        fractions = context.parameters.subsamples.fractions
        cones = context.parameters.cones.items()
        return [LightCone(context.output, number, cone, fractions) for number, cone in cones]

    def memory(self, forecast: Forecast) -> Memory:
        from nbody.queries import most_map_bytes

        pixels = [12 * cone.nside**2 for cone in forecast.parameters.cones.values()]
        share = forecast.physics.box.particle_count // forecast.ranks
        maps = sum(4 * count for count in pixels if 4 * count <= most_map_bytes(share))
        idle = _IDLE_BYTES + spool_bytes(share) * len(pixels) + maps
        return Memory(idle=idle, shared=_MEMORY_PER_PIXEL * sum(pixels), on_device=maps)

    def known_disk(self, forecast: Forecast) -> Bytes:
        cones = forecast.parameters.cones.values()
        return {"light cones": sum(_cone_bytes(forecast, cone) for cone in cones)}


def spool_bytes(particles: int) -> int:
    """How much of a step's crossings a rank with so many particles holds before using the disk."""
    return max(2**23, 16 * particles)


def shallow_cones(parameters: Parameters, objects: str) -> list[str]:
    """Notes on the cones that reach beyond the epochs, between which alone objects are known."""
    notes, epochs = [], parameters.output.redshifts
    for number, cone in parameters.cones.items():
        nearest = max(cone.min_redshift, parameters.output.final_redshift)
        low, high = (
            max(min(epochs, default=0), nearest),
            min(max(epochs, default=0), cone.max_redshift),
        )
        if (low, high) != (nearest, cone.max_redshift):
            extent = (
                f"{objects} only from z = {high:g} to {low:g}" if low < high else f"no {objects}"
            )
            notes.append(
                f"light cone {number} will have {extent}, since they are followed between epochs. "
                f"For all of it, output.redshifts must reach from {cone.max_redshift:g} to "
                f"{nearest:g}"
            )
    return notes


def boxes_on_cones(forecast: Forecast) -> Array:
    """By epoch, the copies of the box that the cones hold since the epoch before."""
    redshifts, physics = np.array(forecast.parameters.output.redshifts), forecast.physics
    copies = np.zeros(len(redshifts))
    for cone in forecast.parameters.cones.values():
        edges = np.clip(redshifts, cone.min_redshift, cone.max_redshift)
        volumes = 4 * np.pi / 3 * physics.cosmology.comoving_distance(1 / (1 + edges)) ** 3
        copies[1:] -= np.diff(volumes) * _sky_fraction(cone) / physics.box.size**3
    return copies


def _aimed(forecast: Forecast, cone: LightConeParameters) -> LightConeParameters:
    from onthefly.lightcone.aiming import least_repeating

    # With ranges of RA or Dec, the user has a place on the sky in mind.
    has_ranges = cone.sky[2:] != ((0, 360), (-90, 90))
    if "direction" in cone.model_fields_set or has_ranges or cone.half_angle >= 90:
        return cone
    depth = float(forecast.physics.cosmology.comoving_distance(1 / (1 + cone.max_redshift)))
    axis = least_repeating(cone.half_angle, depth, forecast.physics.box.size)
    return cone.model_copy(update={"direction": axis or cone.direction})


def _sky_fraction(cone: LightConeParameters) -> float:
    from onthefly.lightcone.geometry import SkyRegion

    return SkyRegion(*cone.sky).fraction


def _cone_bytes(forecast: Forecast, cone: LightConeParameters) -> float:
    from nbody.timeline import largest_step

    physics, end = forecast.physics, forecast.parameters.output.final_redshift
    earliest, latest = 1 / (1 + cone.max_redshift), 1 / (1 + max(cone.min_redshift, end))
    outer, inner = physics.cosmology.comoving_distance(np.array([earliest, latest]))
    images = 4 * np.pi / 3 * (outer**3 - inner**3) / physics.box.spacing**3
    rows = cone.share_of(forecast.parameters.subsamples.fractions) * images * _sky_fraction(cone)
    # The rms mesh acceleration over H², in cell sides, sets the length of a step.
    cell, a = physics.box.size / physics.grids.cells, np.geomspace(earliest, latest, 20)
    pull = 16 * a * physics.cosmology.with_guesses().sigma8 / 0.81 / cell**1.5
    steps = np.minimum(
        largest_step(physics.accuracy, a), np.sqrt(physics.accuracy.tolerances.mesh / pull)
    )
    shells = 0.5 + np.log(latest / earliest) * np.mean(1 / steps)
    shell_bytes = _HEADER_BYTES + _DISK_PER_PIXEL * 12 * cone.nside**2
    return float(_BYTES_PER_PARTICLE * rows + max(1, shells) * shell_bytes)


PRODUCTS = [ConeHalos(), ConeParticles()]
