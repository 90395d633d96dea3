"""Which products are on: what each needs, and what a run of an earlier format did not have."""

import dataclasses
from typing import Any

from nbody.errors import InputError
from onthefly.galaxies.hod import Hod
from onthefly.parameters.schema import Parameters

ADDED_SWITCHES = {
    2: (
        "associations.enabled",
        "cleaning.enabled",
        "halos.structure",
        "halos.lightcone",
        "statistics.enabled",
        "report.enabled",
    ),
}
"""By format version, the products that came with it and are on by default."""


def with_switches(parameters: Parameters) -> Parameters:
    """Settle every `enabled` that was left open, and switch on what the galaxy models need."""
    parameters = with_hod_defaults(parameters, cleaned=parameters.cleaning.enabled is not False)
    hod, on = parameters.galaxies.hod, {"enabled": True}
    if "sham" in parameters.galaxies.enabled:
        parameters = parameters.changed(clumps=on)
    if hod and hod.enabled:
        parameters = parameters.changed(halos=on, subsamples=on)
        if hod.cleaned:
            parameters = parameters.changed(associations=on, cleaning=on)
        if any(cone.enabled for cone in parameters.lightcone):
            parameters = parameters.changed(trees=on)
    trees = _settled(parameters.trees.enabled, parameters.halos.enabled)
    needs = {
        'trees.links = "associations"': trees and parameters.trees.links == "associations",
        "cleaning.enabled": bool(parameters.cleaning.enabled),
    }
    associations = _settled(parameters.associations.enabled, trees or any(needs.values()))
    for asker, is_asking in needs.items():
        if is_asking and not associations:
            raise InputError(f"{asker} needs the associations, but associations.enabled is false")
    has_links = trees and parameters.halos.enabled
    if parameters.halos.lightcone and not has_links:
        raise InputError("halos.lightcone needs both halos.enabled and trees.enabled")
    return parameters.changed(
        halos={"lightcone": _settled(parameters.halos.lightcone, has_links)},
        trees={"enabled": trees},
        associations={"enabled": associations},
        cleaning={"enabled": _settled(parameters.cleaning.enabled, associations)},
    )


def with_hod_defaults(parameters: Parameters, cleaned: bool) -> Parameters:
    """Fill in the HOD's open keys. `cleaned` is the default of its key of that name."""
    if (hod := parameters.galaxies.hod) is None:
        return parameters
    cleaned = _settled(hod.cleaned, cleaned)
    values = dataclasses.asdict(Hod.best_fit(cleaned)) | hod.model_dump(exclude_none=True)
    return parameters.changed(
        galaxies={"hod": hod.model_copy(update=values | {"cleaned": cleaned})}
    )


def keep_off_what_was_added(tables: dict[str, Any], version: int) -> None:
    """Switch off, unless the tables say otherwise, what a run of that format could not have."""
    for key in (key for added, keys in ADDED_SWITCHES.items() if added > version for key in keys):
        section, name = key.split(".")
        if isinstance(table := tables.setdefault(section, {}), dict):
            table.setdefault(name, False)


def _settled(given: bool | None, default: bool) -> bool:
    return default if given is None else given
