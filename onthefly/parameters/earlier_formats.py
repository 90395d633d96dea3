"""What a run of an earlier format did not have."""

from typing import Any

from onthefly.io.format import TRACERS

ADDED_SWITCHES = {
    2: (
        "associations.enabled",
        "cleaning.enabled",
        "halos.structure",
        "halos.lightcone",
        "statistics.enabled",
        "report.enabled",
    ),
    3: ("gravity.long_steps",),
    4: ("trees.histories", "clumps.histories"),
}
"""By format version, the switches that came with it and are on by default."""

EARLIER_INITIAL_CONDITIONS = {
    "redshift": 49.0,
    "power_spectrum": "eisenstein_hu",
    "pivot_redshift": 0.0,
    "order": 2,
    "lattice_correction": False,
}
"""The keys of `[initial]` whose defaults changed with format 3, as they were before."""


def keep_off_what_was_added(tables: dict[str, Any], version: int, is_stored: bool) -> None:
    """Switch off, unless the tables say otherwise, what a run of that format could not have.

    Tables that a run has stored state all that it had.
    """
    for key in (key for added, keys in ADDED_SWITCHES.items() if added > version for key in keys):
        section, name = key.split(".")
        is_absent = section == "clumps" and section not in tables  # a table would switch them on
        if not is_absent and isinstance(table := tables.setdefault(section, {}), dict):
            table.setdefault(name, False)
    if version < 5 and isinstance(output := tables.setdefault("output", {}), dict):
        output.setdefault("cone_interval", 0.0)
    if version < 5 and isinstance(gravity := tables.setdefault("gravity", {}), dict):
        gravity.setdefault("earlier_steps", True)
    cones = tables.get("lightcone") if is_stored else None
    for cone in cones if isinstance(cones, list) else ():
        if isinstance(cone, dict) and (version < 5 or "shear_margin" in cone):  # not a user's own
            cone.setdefault("shear_margin", 0.0)
            cone.setdefault("shell_width", 0.0)
    galaxies = tables.get("galaxies")
    for name in ("hod", *TRACERS) if version < 5 and isinstance(galaxies, dict) else ():
        if isinstance(model := tables["galaxies"].get(name), dict):
            model.setdefault("allow_incomplete", True)
    if version < 4 and isinstance(galaxies, dict) and isinstance(galaxies.get("sham"), dict):
        galaxies["sham"] = {"hosts": "clumps", "recipe": "acacia"} | galaxies["sham"]
    initial, cosmology = (tables.setdefault(name, {}) for name in ("initial", "cosmology"))
    if version < 3 and isinstance(initial, dict) and isinstance(cosmology, dict):
        cosmology.setdefault("radiation", False)
        if "file" not in initial:
            tables["initial"] = EARLIER_INITIAL_CONDITIONS | initial
        if "file" not in initial and initial.get("power_spectrum") == "camb":
            cosmology.setdefault("n_eff", 3.044)  # CAMB's own
