"""The declaration of the FoF groups."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import Bytes, MemoryNeed, Product

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_HEADER_BYTES = 12e3
_BYTES_PER_GROUP = 32


class FofProduct(Product):
    """A catalogue of their own at each epoch."""

    table = folder = "fof"
    switch = "a [fof] table"
    groups = ("Groups",)
    goes_first = True

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.fof.hooks import FofFinder

        fof = context.parameters.fof
        return [FofFinder(context.output, fof.linking_length, fof.min_particles)]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        return MemoryNeed(per_particle=8.0)

    def likely_disk(self, forecast: Forecast) -> Bytes:
        groups = forecast.halos_above(forecast.parameters.fof.min_particles)
        return {"fof": float((_HEADER_BYTES + _BYTES_PER_GROUP * groups).sum())}


PRODUCTS = [FofProduct()]
