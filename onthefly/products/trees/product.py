"""The declaration of the halos' merger trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import HALO_TREES, Bytes, Product, given_or

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_HALO = 197  # its link and its node
_STATE_BYTES_PER_HALO = 85
_BYTES_PER_TRACER = 16


class TreesProduct(Product):
    """Links in each halo catalogue, and one file of trees at the end."""

    table = "trees"
    switch = "trees.enabled"
    folder = "halos"
    groups = ("Links",)
    trees = HALO_TREES
    follows_particles = True

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        enabled = given_or(parameters.trees.enabled, parameters.halos.enabled)
        return parameters.changed(trees={"enabled": enabled})

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.trees.histories import HaloHistories
        from onthefly.products.trees.hooks import TreeBuilder

        halos = context.parameters.halos
        trees = context.parameters.trees
        has_spins = halos.enabled and halos.structure
        return [TreeBuilder(context.output, trees, has_spins), HaloHistories()]

    def hooks(self, context: Context) -> Sequence[Hook]:
        is_carried = context.parameters.halos.enabled and context.parameters.trees.histories
        return [context.catalog.including("links", *["histories"] * is_carried)]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        parameters = forecast.parameters
        nodes = float(forecast.halos.sum())
        each = min(parameters.trees.tracers, 3 * parameters.halos.min_particles)
        state = _STATE_BYTES_PER_HALO * nodes + _BYTES_PER_TRACER * each * forecast.halos[-1:].sum()
        return {"trees": _BYTES_PER_HALO * nodes, "checkpoints": state * forecast.checkpoints_kept}


PRODUCTS = [TreesProduct()]
