"""The declarations of the particles and the halos on light cones."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from nbody.errors import InputError, require
from onthefly.io.format import EPOCH_FILE, INTERIM_LINKS, INTERIMS
from onthefly.products.declaration import Bytes, MemoryNeed, Product, given_or

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from nbody.kernels.arrays import Array
    from onthefly.config.schema import Parameters
    from onthefly.parameters.products import LightConeParameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

BYTES_PER_OBJECT = 100
"""Of a halo or a galaxy in a cone's file."""

STREAMING = MemoryNeed(idle=20e6)
"""One batch of the halos or galaxies that cross a cone, however deep it is."""

_IDLE_BYTES = 40e6  # astropy, and one batch of crossings
_MEMORY_PER_PIXEL, _DISK_PER_PIXEL, _DISK_PER_MARGIN_PIXEL = 16, 4, 12
_BYTES_PER_PARTICLE = 36
_HEADER_BYTES = 22e3
_INTERIM_BYTES_PER_HALO, _INTERIM_BYTES_PER_MEMBER, _INTERIM_HEADER_BYTES = 900, 37, 120e3
_SHEAR_MARGIN = 250.0  # Mpc/h. A smaller box has no waves that long
_WIDEST_GAP = 0.3  # in ln a. Halos and galaxies between such epochs are within 3%


class InterimCatalogs(Product):
    """The catalogues from which cones are made, at steps between epochs that are far apart."""

    table = "lightcone"
    switch = "a [[lightcone]] table, with halos and trees"
    other_files = (
        rf"{INTERIMS}/(halos|clumps|subhalos)/{EPOCH_FILE}",
        rf"{INTERIM_LINKS}/{EPOCH_FILE}",
    )
    goes_first = True

    def is_on(self, parameters: Parameters) -> bool:
        return has_interims(parameters)

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.lightcone.interims import InterimLinks

        return [InterimLinks(context)]

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.lightcone.interims import InterimEpochs

        return [InterimEpochs(context)]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        parameters, every = forecast.parameters, forecast.with_interims
        sizes, halos = every.halos_by_size(parameters.halos.min_particles)
        halos = halos[~np.isin(every.parameters.output.redshifts, parameters.output.redshifts)]
        sampled = sum(parameters.subsamples.fractions) * sizes
        each = _INTERIM_BYTES_PER_HALO + _INTERIM_BYTES_PER_MEMBER * sampled
        return {"halos on cones": float((_INTERIM_HEADER_BYTES + halos @ each).sum())}


class ConeHalos(Product):
    """One shell for each epoch or interim, back to the one before."""

    table = "halos"
    feeds_cones = True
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

    def memory(self, forecast: Forecast) -> MemoryNeed:
        return STREAMING

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.lightcone.halos import HalosOnCones

        return [HalosOnCones(context)]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        every = forecast.with_interims
        crossings = float(boxes_on_cones(every) @ every.halos)
        return {"halos on cones": BYTES_PER_OBJECT * crossings}


class ConeParticles(Product):
    """One shell of subsample particles, and one map, for each step."""

    table = "lightcone"
    switch = "a [[lightcone]] table"
    other_files = (r"lightcone/\d+/((particles|margins)/step\d+\.hdf5|maps/step\d+\.fits)",)

    def is_on(self, parameters: Parameters) -> bool:
        return bool(parameters.cones)

    def fitted(self, forecast: Forecast) -> Parameters:
        margin = {"shear_margin": min(_SHEAR_MARGIN, forecast.physics.box.size)}
        cones = [_aimed(forecast, cone) for cone in forecast.parameters.lightcone]
        cones = [c.model_copy(update=margin) if c.shear_margin is None else c for c in cones]
        return forecast.parameters.model_copy(update={"lightcone": tuple(cones)})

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
        from onthefly.products.lightcone.particles import LightCone

        fractions = context.parameters.subsamples.fractions
        cones = context.parameters.cones.items()
        return [LightCone(context.output, number, cone, fractions) for number, cone in cones]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        from nbody.queries import most_map_bytes

        cones = forecast.parameters.cones.values()
        pixels = [12 * cone.nside**2 for cone in cones for _ in range(1 + cone.has_margin)]
        share = forecast.physics.box.particle_count // forecast.ranks
        maps = sum(4 * count for count in pixels if 4 * count <= most_map_bytes(share))
        idle = _IDLE_BYTES + spool_bytes(share) * len(cones) + maps
        return MemoryNeed(idle=idle, shared=_MEMORY_PER_PIXEL * sum(pixels), on_device=maps)

    def known_disk(self, forecast: Forecast) -> Bytes:
        cones = forecast.parameters.cones.values()
        return {"light cones": sum(_cone_bytes(forecast, cone) for cone in cones)}


def spool_bytes(particles: int) -> int:
    """How much of a step's crossings a rank with so many particles holds before using the disk."""
    return max(2**23, 16 * particles)


def has_interims(parameters: Parameters) -> bool:
    """Whether a run with these settled parameters analyses steps between epochs for its cones."""
    has_objects = parameters.halos.lightcone or parameters.galaxies.enabled
    return bool(parameters.cones and parameters.output.cone_interval and has_objects)


def shallow_cones(parameters: Parameters, objects: str) -> list[str]:
    """With no interims: notes on the cones for which the epochs are too few."""
    notes, epochs = [], parameters.output.redshifts
    if parameters.output.cone_interval:
        return []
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
    redshifts, physics = np.array(forecast.parameters.output.redshifts), forecast.physics
    copies = np.zeros(len(redshifts))
    for cone in forecast.parameters.cones.values():
        edges = np.clip(redshifts, cone.min_redshift, cone.max_redshift)
        volumes = 4 * np.pi / 3 * physics.cosmology.comoving_distance(1 / (1 + edges)) ** 3
        copies[1:] -= np.diff(volumes) * _sky_fraction(cone) / physics.box.size**3
    return copies


def _aimed(forecast: Forecast, cone: LightConeParameters) -> LightConeParameters:
    from onthefly.products.lightcone.geometry import least_repeating

    # With ranges of RA or Dec, the user has a place on the sky in mind.
    has_ranges = cone.sky[2:] != ((0, 360), (-90, 90))
    if "direction" in cone.model_fields_set or has_ranges or cone.half_angle >= 90:
        return cone
    depth = float(forecast.physics.cosmology.comoving_distance(1 / (1 + cone.max_redshift)))
    axis = least_repeating(cone.half_angle, depth, forecast.physics.box.size)
    return cone.model_copy(update={"direction": axis or cone.direction})


def _sky_fraction(cone: LightConeParameters) -> float:
    from onthefly.products.lightcone.geometry import SkyRegion

    return SkyRegion(*cone.sky).fraction


def _cone_bytes(forecast: Forecast, cone: LightConeParameters) -> float:
    from nbody.timesteps import largest_step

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
    if cone.has_margin and cone.shear_margin:
        angles = np.degrees(cone.shear_margin / np.linspace(max(inner, 1e-3), outer, 20))
        beyond = np.mean([_sky_fraction(cone.widened(x)) for x in angles]) - _sky_fraction(cone)
        filled = min(beyond * 12 * cone.nside**2, beyond * images / max(1, shells))
        shell_bytes += _HEADER_BYTES + _DISK_PER_MARGIN_PIXEL * filled
    return float(_BYTES_PER_PARTICLE * rows + max(1, shells) * shell_bytes)


PRODUCTS = [ConeHalos(), InterimCatalogs(), ConeParticles()]
