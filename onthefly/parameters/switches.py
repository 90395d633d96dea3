"""Which products are on: what each needs, and what a run of an earlier format did not have."""

from typing import Any

from nbody.errors import InputError
from onthefly.parameters.schema import Parameters

ADDED_SWITCHES = {
    2: ("associations.enabled", "cleaning.enabled", "halos.structure"),
}
"""By format version, the products that came with it and are on by default."""


def with_switches(parameters: Parameters) -> Parameters:
    """Settle every `enabled` that was left open."""
    trees = _settled(parameters.trees.enabled, parameters.halos.enabled)
    needs = {
        'trees.links = "associations"': trees and parameters.trees.links == "associations",
        "cleaning.enabled": bool(parameters.cleaning.enabled),
    }
    associations = _settled(parameters.associations.enabled, trees or any(needs.values()))
    for asker, is_asking in needs.items():
        if is_asking and not associations:
            raise InputError(f"{asker} needs the associations, but associations.enabled is false")
    return parameters.changed(
        trees={"enabled": trees},
        associations={"enabled": associations},
        cleaning={"enabled": _settled(parameters.cleaning.enabled, associations)},
    )


def keep_off_what_was_added(tables: dict[str, Any], version: int) -> None:
    """Switch off, unless the tables say otherwise, what a run of that format could not have."""
    for key in (key for added, keys in ADDED_SWITCHES.items() if added > version for key in keys):
        section, name = key.split(".")
        if isinstance(table := tables.setdefault(section, {}), dict):
            table.setdefault(name, False)


def _settled(given: bool | None, default: bool) -> bool:
    return default if given is None else given
