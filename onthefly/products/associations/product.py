"""The declarations of AbacusSummit's associations and cleaning."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nbody.errors import InputError
from onthefly.products.declaration import Bytes, Product, given_or

if TYPE_CHECKING:
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

_ASSOCIATION_BYTES, _CLEANING_BYTES = 42, 72  # of a halo
_BYTES_PER_EARLIER_EPOCH = 12


class AssociationsProduct(Product):
    """They go into the halo catalogue."""

    table = "associations"
    switch = "associations.enabled"
    folder = "halos"
    groups = ("Associations",)
    follows_particles = True

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        trees = bool(parameters.trees.enabled)
        askers = {
            'trees.links = "associations"': trees and parameters.trees.links == "associations",
            "cleaning.enabled": bool(parameters.cleaning.enabled),
        }
        enabled = given_or(parameters.associations.enabled, trees or any(askers.values()))
        for asker, is_asking in askers.items():
            if is_asking and not enabled:
                raise InputError(
                    f"{asker} needs the associations, but associations.enabled is false"
                )
        return parameters.changed(associations={"enabled": enabled})

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.associations.hooks import HaloAssociations

        parameters = context.parameters
        return [HaloAssociations(parameters.subsamples.fractions, parameters.associations.radius)]

    def hooks(self, context: Context) -> Sequence[Hook]:
        return [context.catalog.including("associations")]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        return {"halos": _ASSOCIATION_BYTES * float(forecast.halos.sum())}


class CleaningProduct(Product):
    """It goes into the halo catalogue."""

    table = "cleaning"
    switch = "cleaning.enabled"
    folder = "halos"
    groups = ("CleaningProduct",)

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        enabled = given_or(parameters.cleaning.enabled, bool(parameters.associations.enabled))
        return parameters.changed(cleaning={"enabled": enabled})

    def providers(self, context: Context) -> Sequence[Hook]:
        from onthefly.products.associations.cleaner import CleaningRules
        from onthefly.products.associations.hooks import HaloCleaning

        parameters = context.parameters
        rules = CleaningRules(**parameters.cleaning.model_dump(exclude={"enabled"}))
        return [HaloCleaning(rules, parameters.halos.enabled and parameters.subsamples.enabled)]

    def hooks(self, context: Context) -> Sequence[Hook]:
        return [context.catalog.including("cleaning")]

    def likely_disk(self, forecast: Forecast) -> Bytes:
        sizes = (
            (_CLEANING_BYTES + _BYTES_PER_EARLIER_EPOCH * max(0, epoch - 1)) * count
            for epoch, count in enumerate(forecast.halos.tolist())
        )
        return {"halos": sum(sizes)}


PRODUCTS = [AssociationsProduct(), CleaningProduct()]
