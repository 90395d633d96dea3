"""The declaration of the snapshots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from onthefly.io.format import EPOCH_FILE
from onthefly.products.declaration import Bytes, Product

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_BYTES_PER_PARTICLE = 44


class Snapshots(Product):
    """They are written at redshifts of their own, which need not be epochs."""

    table = "output"
    switch = "output.snapshots"
    other_files = (f"snapshots/{EPOCH_FILE}",)

    def is_on(self, parameters: Parameters) -> bool:
        return bool(parameters.output.snapshots)

    def without_steps(self, parameters: Parameters, notes: list[str]) -> Parameters:
        return parameters.changed(output={"snapshots": ()})

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.snapshots.hooks import SnapshotWriter

        return [SnapshotWriter(context.output, context.parameters.output.snapshots)]

    def known_disk(self, forecast: Forecast) -> Bytes:
        rows = forecast.physics.box.particle_count * len(forecast.parameters.output.snapshots)
        return {"snapshots": _BYTES_PER_PARTICLE * rows}


PRODUCTS = [Snapshots()]
