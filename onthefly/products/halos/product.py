"""The declaration of the CompaSO halos."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import Bytes, Product
from onthefly.products.halos.thresholds import CompasoSettings

if TYPE_CHECKING:
    from nbody.hardware.trials import Trials
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_HEADER_BYTES = 80e3
_BYTES_PER_HALO = {"halos": 610, "structure": 60, "checks": 24, "member lists": 8}
_BYTES_PER_MEMBER = 8


class HalosProduct(Product):
    """The first columns of the halo catalogue."""

    table = folder = "halos"
    switch = "halos.enabled"
    groups = ("Halos", "Members")
    feeds_cones = True

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.context import softening_of
        from onthefly.products.halos.checks import HaloChecks
        from onthefly.products.halos.hooks import HaloFinder, HaloMembers, KernelDensity
        from onthefly.products.halos.structure import HaloStructure

        parameters = context.parameters
        subhalos = context.parameters.subhalos
        shared = subhalos.min_particles if subhalos.enabled else None
        return [
            KernelDensity(context.has_users_hooks),
            HaloFinder(
                parameters.halos.min_particles,
                compaso_settings(parameters),
                shared,
                context.has_users_hooks,
            ),
            HaloStructure(),
            HaloMembers(),
            HaloChecks(softening_of(parameters)),
        ]

    def hooks(self, context: Context) -> Sequence[Hook]:
        return [context.catalog.including(*_parts(context.parameters))]

    def trials(self) -> Sequence[type[Trials]]:
        from onthefly.products.halos.trials import HaloTrials

        return [HaloTrials]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        row = sum(_BYTES_PER_HALO[part] for part in _parts(forecast.parameters))
        size = float((_HEADER_BYTES + row * forecast.halos).sum())
        if (halos := forecast.parameters.halos).members:
            sizes, counts = forecast.halos_by_size(halos.min_particles)
            size += _BYTES_PER_MEMBER * float((counts @ sizes).sum())
        return {"halos": size}


def compaso_settings(parameters: Parameters) -> CompasoSettings:
    """The run's settings of CompaSO."""
    return CompasoSettings(*(getattr(parameters.halos, name) for name in CompasoSettings._fields))


def _parts(parameters: Parameters) -> list[str]:
    halos = parameters.halos
    parts = {"structure": halos.structure, "checks": halos.checks, "member lists": halos.members}
    return ["halos", *(part for part, is_on in parts.items() if is_on)]


PRODUCTS = [HalosProduct()]
