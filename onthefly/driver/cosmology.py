"""A cosmology given as CLASS, CAMB and papers give it: by Ω h², or by the σ8 of all matter."""

import math
from typing import Any

from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial import boltzmann

_USUAL_BARYONS = (0.015, 0.0295)  # as Ω h², with room for any emulator's range
_SAME = 1e-3


def is_ambiguous(omega_b: float, h: float) -> bool:
    """Whether this Ω_b may well be CLASS's `omega_b`, which is Ω_b h²."""
    return _USUAL_BARYONS[0] <= omega_b <= _USUAL_BARYONS[1] and not math.isclose(h, 1)


def with_physical_densities(values: dict[str, Any], origins: dict[str, str]) -> dict[str, Any]:
    """A cosmology's fields, with `omega_b`, `omega_m` and `sigma8` in place of other forms."""
    values, square = dict(values), values["h"] ** 2
    baryons, cold = values.pop("omega_b_h2", None), values.pop("omega_cdm_h2", None)

    cold_sigma8, total_sigma8 = values.pop("sigma8_cold", None), values.pop("sigma8_total", None)

    def settle(key: str, implied: float, source: str) -> None:
        if not origins.get(key, "").startswith(("given", "from ")):
            values[key] = implied
            origins[key] = f"from {source}"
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
    if cold_sigma8 is not None:
        settle("sigma8", cold_sigma8, "sigma8_cold")
    if total_sigma8 is not None:
        settle("sigma8", round(total_sigma8 * _cold_over_total(values), 6), "sigma8_total")
    return values


def _cold_over_total(values: dict[str, Any]) -> float:
    """The ratio of the two σ8."""
    if not values.get("omega_smooth"):
        return 1.0
    cosmology = Cosmology(**values).with_guesses()
    try:
        cold, total = boltzmann.cold_and_total(cosmology, 0.0)
    except InputError as error:
        raise InputError(f"cosmology.sigma8_total: {error}") from None
    return cold.sigma8 / total.sigma8
