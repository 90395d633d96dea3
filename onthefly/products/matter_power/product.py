"""The declaration of the power spectra and density slices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.products.declaration import Bytes, Product

if TYPE_CHECKING:
    from nbody.hardware.trials import Trials
    from nbody.hooks import Hook
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_PIXEL = 4


class Statistics(Product):
    """It comes before the halos, so that its mesh is freed before they take up room.

    In `Analysis` the peak is elsewhere: the last epoch's products stay while the next is copied.
    """

    table = folder = "statistics"
    switch = "statistics.enabled"
    groups = ("Power", "Slice")
    fills_a_wait = True

    def hooks(self, context: Context) -> Sequence[Hook]:
        from nbody.gravity.accuracy import preset
        from onthefly.products.context import softening_of
        from onthefly.products.matter_power.hooks import MatterStatistics

        parameters = context.parameters
        return [
            MatterStatistics(
                context.output,
                preset(parameters.gravity.accuracy),
                softening_of(parameters).comoving_cap,
            )
        ]

    def trials(self) -> Sequence[type[Trials]]:
        from onthefly.products.matter_power.slices import SliceTrials

        return [SliceTrials]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        pixels = min(512, 4 * forecast.physics.box.particles_per_side) ** 2
        return {"statistics": _BYTES_PER_PIXEL * pixels * len(forecast.halos)}


PRODUCTS = [Statistics()]
