"""The declaration of the subsamples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import Bytes, Product

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_PARTICLE = 37


class SubsampleParticles(Product):
    """They go into the halo catalogue."""

    table = "subsamples"
    switch = "subsamples.enabled"
    folder = "halos"
    groups = ("Subsamples",)

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.subsamples.hooks import Subsampler

        parameters = context.parameters
        return [Subsampler(parameters.subsamples.fractions, with_halos=parameters.halos.enabled)]

    def hooks(self, context: Context) -> Sequence[Hook]:
        return [context.catalog.including("subsamples")]

    def known_disk(self, forecast: Forecast) -> Bytes:
        parameters = forecast.parameters
        sampled = sum(parameters.subsamples.fractions) * forecast.physics.box.particle_count
        return {"subsamples": _BYTES_PER_PARTICLE * sampled * len(parameters.output.redshifts)}


PRODUCTS = [SubsampleParticles()]
