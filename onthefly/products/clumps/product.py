"""The declaration of PHEW's clumps, with their trees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nbody.errors import InputError
from onthefly.products.declaration import Bytes, MemoryNeed, Product, TreeSource

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from nbody.kernels.arrays import Array
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

# The refined mesh, at late times. A box of few particles per side is cut into few strips.
_BYTES_PER_PARTICLE = 90.0
_BYTES_IN_A_SMALL_BOX = 160.0
_SMALL_SIDE = 192
_HEADER_BYTES = 22e3
_BYTES_PER_CLUMP = 390  # in its catalogue and its tree
_STATE_BYTES_PER_CLUMP = 125
_BYTES_PER_MEMBER = 8


class ClumpsProduct(Product):
    """A catalogue of their own at each epoch, and one file of trees at the end."""

    table = folder = "clumps"
    switch = "a [clumps] table"
    groups = ("Clumps", "Orphans", "Links", "Members")
    trees = TreeSource.of_nested("clumps", "Clumps", "ClumpIndex")
    follows_particles = goes_first = feeds_cones = True

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        from onthefly.products.clumps.octree import KEY_BITS

        side = round(forecast.physics.box.particles_per_side)
        if side << forecast.parameters.clumps.levels > 2**KEY_BITS:
            raise InputError(
                f"clumps.levels: the finest level may have at most 2^{KEY_BITS} cells per side"
            )

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.clumps.hooks import ClumpFinder, ClumpTrees

        settings = context.parameters.clumps
        unwritten = (
            [] if settings.enabled else [ClumpTrees(context.output, settings, context.cache)]
        )
        return [ClumpFinder(settings), *unwritten]

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.clumps.hooks import ClumpTrees

        return [ClumpTrees(context.output, context.parameters.clumps, context.cache)]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        is_small = forecast.physics.box.particles_per_side < _SMALL_SIDE
        return MemoryNeed(per_particle=_BYTES_IN_A_SMALL_BOX if is_small else _BYTES_PER_PARTICLE)

    def likely_disk(self, forecast: Forecast) -> Bytes:
        counts = expected_clumps(forecast)
        sizes, halos = forecast.halos_by_size(forecast.parameters.clumps.min_particles)
        members = _BYTES_PER_MEMBER * (halos @ sizes) * forecast.parameters.clumps.members
        return {
            "clumps": float((_HEADER_BYTES + _BYTES_PER_CLUMP * counts + members).sum()),
            "checkpoints": _STATE_BYTES_PER_CLUMP * float(counts.sum()) * forecast.checkpoints_kept,
        }


def expected_clumps(forecast: Forecast) -> Array:
    """By epoch. Of the halos above a few tens of particles, the watershed finds nearly all."""
    return forecast.halos_above(max(20, forecast.parameters.clumps.min_particles))


PRODUCTS = [ClumpsProduct()]
