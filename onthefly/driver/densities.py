"""Densities given as Ω h², in the manner of CLASS and CAMB."""

import math
from typing import Any

from nbody.errors import InputError

_USUAL_BARYONS = (0.015, 0.0295)  # as Ω h², with room for any emulator's range
_SAME = 1e-3


def is_ambiguous(omega_b: float, h: float) -> bool:
    """Whether this Ω_b may well be CLASS's `omega_b`, which is Ω_b h²."""
    return _USUAL_BARYONS[0] <= omega_b <= _USUAL_BARYONS[1] and not math.isclose(h, 1)


def with_physical_densities(values: dict[str, Any], origins: dict[str, str]) -> dict[str, Any]:
    """A cosmology's fields, with `omega_b` and `omega_m` in place of any densities times h²."""
    values, square = dict(values), values["h"] ** 2
    baryons, cold = values.pop("omega_b_h2", None), values.pop("omega_cdm_h2", None)

    def settle(key: str, implied: float, source: str) -> None:
        if origins.get(key) != "given":
            values[key], origins[key] = implied, f"from {source}"
        elif not math.isclose(values[key], implied, rel_tol=_SAME):
            raise InputError(
                f"cosmology.{key} is {values[key]:g}, but cosmology.{source} makes it "
                f"{implied:.6g}; give only one of them"
            )

    if baryons is not None:
        settle("omega_b", baryons / square, "omega_b_h2")
    elif origins.get("omega_b") == "given" and is_ambiguous(values["omega_b"], values["h"]):
        raise InputError(
            f"cosmology.omega_b = {values['omega_b']:g} can be read two ways. If it is Ω_b h², as "
            f"in CLASS, name it omega_b_h2. If it is Ω_b, add omega_b_h2 = "
            f"{values['omega_b'] * square:.5g}"
        )
    if cold is not None:
        if math.isnan(values["omega_b"]):
            raise InputError("cosmology.omega_cdm_h2 needs cosmology.omega_b_h2")
        rest = values["omega_b"] + values.get("omega_smooth", 0.0)
        settle("omega_m", cold / square + rest, "omega_cdm_h2")
    return values
