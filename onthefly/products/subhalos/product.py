"""The declaration of the subhalos that are followed by their history, with their trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import Bytes, MemoryNeed, Product, TreeSource

if TYPE_CHECKING:
    from nbody.hardware.trials import Trials
    from nbody.hooks import Hook
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_PARTICLE = 35.0
_HEADER_BYTES = 20e3
_BYTES_PER_SUBHALO = 640  # in its catalogue and its tree, with its share of the orphans
_STATE_BYTES_PER_SUBHALO = 160
_STATE_BYTES_PER_SOURCE = 24
_BYTES_PER_MEMBER = 8


class SubhalosProduct(Product):
    """A catalogue of their own at each epoch, and one file of trees at the end."""

    table = folder = "subhalos"
    switch = "a [subhalos] table"
    groups = ("Subhalos", "Links", "Members")
    trees = TreeSource.of_nested("subhalos", "Subhalos", "SubhaloIndex")
    follows_particles = feeds_cones = True

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.subhalos.hooks import SubhaloTrees

        return [] if context.parameters.subhalos.enabled else [SubhaloTrees(context)]

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.subhalos.hooks import SubhaloTrees

        return [SubhaloTrees(context), context.subhalo_catalog.including("subhalos")]

    def trials(self) -> Sequence[type[Trials]]:
        from onthefly.products.subhalos.device import BindingTrials

        return [BindingTrials]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        return MemoryNeed(per_particle=_BYTES_PER_PARTICLE)

    def likely_disk(self, forecast: Forecast) -> Bytes:
        settings = forecast.parameters.subhalos
        sizes, halos = forecast.halos_by_size(settings.min_particles)
        counts = halos.sum(axis=1)
        members = halos @ sizes
        files = _HEADER_BYTES + _BYTES_PER_SUBHALO * counts
        files += _BYTES_PER_MEMBER * members * settings.members
        state = (
            _STATE_BYTES_PER_SUBHALO * counts.sum() + _STATE_BYTES_PER_SOURCE * members[-1:].sum()
        )
        return {"subhalos": float(files.sum()), "checkpoints": state * forecast.checkpoints_kept}


PRODUCTS = [SubhalosProduct()]
