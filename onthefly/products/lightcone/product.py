"""The declarations of the particles and the halos on light cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nbody.errors import InputError, require
from onthefly.io.format import EPOCH_FILE, INTERIM_LINKS, INTERIMS
from onthefly.products.declaration import Bytes, MemoryNeed, Product, given_or
from onthefly.products.lightcone.estimates import (
    BYTES_PER_OBJECT,
    STREAMING,
    boxes_on_cones,
    cone_bytes,
    has_interims,
    maps_held,
    pixels_counted,
    shallow_cones,
    shells_in_a_step,
    spool_bytes,
)

if TYPE_CHECKING:
    from nbody.hardware.trials import Trials
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast
    from onthefly.products.lightcone.schema import LightConeParameters


_IDLE_BYTES = 40e6  # astropy, and one batch of crossings
_MEMORY_PER_PIXEL = 16
_INTERIM_BYTES_PER_HALO = 900
_INTERIM_BYTES_PER_MEMBER = 37
_INTERIM_HEADER_BYTES = 120e3
_SHELL_WIDTH = 12.0  # Mpc/h. A map of convergence errs by about 2.5 widths over its distance
_FEWEST_SHELLS, _MOST_SHELLS = 32, 5000
_SHEAR_MARGIN = 250.0  # Mpc/h. A smaller box has no waves that long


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
        parameters = forecast.parameters
        every = forecast.with_interims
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
        for number, cone in forecast.parameters.cones.items():
            if cone.halo_columns and not self.is_on(forecast.parameters):
                raise InputError(
                    f"lightcone.{number}.halo_columns needs halos.lightcone, which is off"
                )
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
    """One shell of subsample particles for each step, and a map for each shell of distance."""

    table = "lightcone"
    switch = "a [[lightcone]] table"
    other_files = (
        r"lightcone/\d+/particles/step\d+\.hdf5",
        r"lightcone/\d+/(margins/(step|shell)\d+\.hdf5|maps/(step|shell)\d+\.fits)",
    )

    def is_on(self, parameters: Parameters) -> bool:
        return bool(parameters.cones)

    def fitted(self, forecast: Forecast) -> Parameters:
        margin = {"shear_margin": min(_SHEAR_MARGIN, forecast.physics.box.size)}
        cones = [_aimed(forecast, cone) for cone in forecast.parameters.lightcone]
        cones = [c.model_copy(update=margin) if c.shear_margin is None else c for c in cones]
        cones = [_with_shells(forecast, cone) for cone in cones]
        return forecast.parameters.model_copy(update={"lightcone": tuple(cones)})

    def without_steps(self, parameters: Parameters, notes: list[str]) -> Parameters:
        if parameters.cones:
            notes.append("light cones need every step of a run, so none is made from snapshots")
        return parameters.model_copy(update={"lightcone": ()})

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        parameters = forecast.parameters
        box = forecast.physics.box
        for number, cone in enumerate(parameters.lightcone):
            start = parameters.initial.start
            end = parameters.output.final_redshift
            if cone.enabled and not end < cone.max_redshift <= start:
                raise InputError(
                    f"lightcone.{number}.max_redshift is {cone.max_redshift:g}, but the run goes "
                    f"from redshift {start:g} to {end:g}"
                )
            if cone.enabled:
                require("astropy", f"lightcone.{number}, for its maps,")
            depth = float(forecast.physics.cosmology.comoving_distance(z=cone.max_redshift))
            if cone.shell_width and depth > _MOST_SHELLS * cone.shell_width:
                raise InputError(
                    f"lightcone.{number}.shell_width is in Mpc/h, and {cone.shell_width:g} would "
                    f"make {depth / cone.shell_width:.3g} maps; the most is {_MOST_SHELLS}"
                )
            if max(abs(coordinate) for coordinate in cone.observer) > 1e6 * box.size:
                raise InputError(f"lightcone.{number}.observer is over a million boxes away")
            if cone.enabled and end > cone.min_redshift > 0:
                notes.append(f"light cone {number} ends with the run, at z = {end:g}")

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.lightcone.particles import LightCone

        fractions = context.parameters.subsamples.fractions
        cones = context.parameters.cones.items()
        return [LightCone(context.output, number, cone, fractions) for number, cone in cones]

    def trials(self) -> Sequence[type[Trials]]:
        from onthefly.products.lightcone.trials import ConeTrials

        return [ConeTrials]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        cones = forecast.parameters.cones.values()
        cosmology = forecast.physics.cosmology
        share = forecast.physics.box.particle_count // forecast.ranks
        pixels, maps = [], 0
        for cone in cones:
            nearest = float(cosmology.comoving_distance(z=cone.min_redshift))
            count = pixels_counted(cone, nearest)
            wanted = shells_in_a_step(cone, cosmology, 1 / (1 + cone.max_redshift))
            pixels += [count] * (1 + cone.has_margin)
            maps += 4 * count * maps_held(count, wanted, share) * (1 + cone.has_margin)
        idle = _IDLE_BYTES + spool_bytes(share) * len(cones) + maps
        return MemoryNeed(idle=idle, shared=_MEMORY_PER_PIXEL * sum(pixels), on_device=maps)

    def known_disk(self, forecast: Forecast) -> Bytes:
        cones = forecast.parameters.cones.values()
        return {"light cones": sum(cone_bytes(forecast, cone) for cone in cones)}


def _with_shells(forecast: Forecast, cone: LightConeParameters) -> LightConeParameters:
    if cone.shell_width is not None:
        return cone
    depth = float(forecast.physics.cosmology.comoving_distance(z=cone.max_redshift))
    width = min(_SHELL_WIDTH, float(f"{depth / _FEWEST_SHELLS:.2g}"))
    return cone.model_copy(update={"shell_width": 0.0 if cone.min_redshift else width})


def _aimed(forecast: Forecast, cone: LightConeParameters) -> LightConeParameters:
    from onthefly.products.lightcone.geometry import least_repeating

    # With ranges of RA or Dec, the user has a place on the sky in mind.
    has_ranges = cone.sky[2:] != ((0, 360), (-90, 90))
    if "direction" in cone.model_fields_set or has_ranges or cone.half_angle >= 90:
        return cone
    depth = float(forecast.physics.cosmology.comoving_distance(z=cone.max_redshift))
    axis = least_repeating(cone.half_angle, depth, forecast.physics.box.size)
    return cone.model_copy(update={"direction": axis or cone.direction})


PRODUCTS = [ConeHalos(), InterimCatalogs(), ConeParticles()]
