"""Cosmologies by name."""

from typing import Any

from nbody.cosmology import Cosmology


def _abacus(baryons: float, cold: float, h: float, **rest: float) -> dict[str, float]:
    """From the Ω h² of AbacusSummit's table, whose one massive neutrino has 0.0006442."""
    densities = {"omega_m": baryons + cold + 6.442e-4, "omega_b": baryons, "omega_smooth": 6.442e-4}
    return {name: round(value / h**2, 6) for name, value in densities.items()} | {"h": h, **rest}


_C000 = {
    name: getattr(Cosmology, name)
    for name in ("omega_m", "omega_b", "omega_smooth", "h", "n_s", "sigma8")
}

PRESETS: dict[str, dict[str, float]] = {
    "abacus_c000": _C000,
    "abacus_c001": _abacus(0.02242, 0.1134, 0.7030, n_s=0.9638, sigma8=0.780222),
    "abacus_c002": _abacus(0.02237, 0.12, 0.6278, n_s=0.9649, sigma8=0.811577, w0=-0.7, wa=-0.5),
    "abacus_c003": _abacus(0.0226, 0.1291, 0.716, n_s=0.9876, sigma8=0.858583, n_eff=3.7),
    "abacus_c004": _C000 | {"sigma8": 0.753159},
    # With lensing and BAO, as in astropy. Planck's σ8 of 0.8102 is that of all matter.
    "planck18": {
        "omega_m": 0.3111,
        "omega_b": 0.04897,
        "omega_smooth": 0.001407,
        "h": 0.6766,
        "n_s": 0.9665,
        "sigma8": 0.8136,
    },
    "quijote": {
        "omega_m": 0.3175,
        "omega_b": 0.049,
        "omega_smooth": 0.0,
        "h": 0.6711,
        "n_s": 0.9624,
        "sigma8": 0.834,
    },
}

_STANDS_FOR = {
    "omega_cdm_h2": "omega_m",
    "omega_b_h2": "omega_b",
    "neutrino_masses": "omega_smooth",
    **dict.fromkeys(("a_s", "sigma8_cold", "sigma8_total"), "sigma8"),
}


def with_preset(given: dict[str, Any]) -> dict[str, Any]:
    """A `[cosmology]` table with the values of its preset, but for those that it gives any way."""
    values = PRESETS.get(str(given.get("preset")), {})
    overridden = {_STANDS_FOR.get(key) for key in given}
    return {key: value for key, value in values.items() if key not in overridden} | given
