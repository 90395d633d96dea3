"""The declaration of the lensing maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nbody.errors import InputError, require
from onthefly.io.format import EPOCH_FILE, epoch_name
from onthefly.products.declaration import Bytes, MemoryNeed, Product

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast
    from onthefly.products.lightcone.schema import LightConeParameters

_MEMORY_PER_PIXEL, _DISK_PER_PIXEL = 36, 12  # the first is of one rank's harmonic transforms


class Lensing(Product):
    """One file for each of a cone's source redshifts."""

    table = "lightcone"
    switch = "source_redshifts in a [[lightcone]] table"
    other_files = (rf"lightcone/\d+/lensing/{EPOCH_FILE}",)

    def is_on(self, parameters: Parameters) -> bool:
        return bool(_cones(parameters))

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        for number, cone in _cones(forecast.parameters).items():
            key = f"lightcone.{number}.source_redshifts"
            sources = cone.source_redshifts
            require("healpy", key)
            require("ducc0", key)
            if (end := max(cone.min_redshift, forecast.parameters.output.final_redshift)) > 0:
                raise InputError(
                    f"{key}: lensing needs a light cone that reaches z = 0, and this one ends at "
                    f"{end:g}; see its min_redshift, and output.redshifts"
                )
            if not 0 < sources[-1] <= sources[0] <= cone.max_redshift:
                raise InputError(f"{key} must be above 0, and within its max_redshift")
            if len(set(map(epoch_name, sources))) < len(sources):
                raise InputError(f"{key} must differ in their first three decimals")

    def hooks(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.lensing.hooks import LensingMaps

        return [LensingMaps(context, number) for number in _cones(context.parameters)]

    def memory(self, forecast: Forecast) -> MemoryNeed:
        cones = _cones(forecast.parameters).values()
        each = _MEMORY_PER_PIXEL * 12 * max(cone.nside for cone in cones) ** 2
        return MemoryNeed(at_end=each, end_ranks=max(len(cone.source_redshifts) for cone in cones))

    def known_disk(self, forecast: Forecast) -> Bytes:
        cones = _cones(forecast.parameters).values()
        pixels = sum(12 * cone.nside**2 * len(cone.source_redshifts) for cone in cones)
        return {"lensing": _DISK_PER_PIXEL * pixels}


def _cones(parameters: Parameters) -> dict[int, LightConeParameters]:
    return {number: cone for number, cone in parameters.cones.items() if cone.source_redshifts}


PRODUCTS = [Lensing()]
