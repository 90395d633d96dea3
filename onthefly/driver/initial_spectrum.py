"""The linear spectrum that the parameters ask for, checked against what is plausible."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial import boltzmann
from nbody.initial import spectrum as spectra
from nbody.initial.lpt import wavenumber_range
from nbody.initial.spectrum import LinearSpectrum
from onthefly.config.schema import InitialParameters, Parameters
from onthefly.driver.initial_file import Origins
from onthefly.io.power_table import PowerTable, read_power_table, refuse_other_quantities
from onthefly.io.spectrum import StoredSpectrum

_POSSIBLE_SIGMA8, _USUAL_SIGMA8 = (0.3, 2.0), (0.72, 1.0)
_LIGHT_NEUTRINOS = 0.01  # of the matter
_SAME_AMPLITUDE = 1e-3  # Boltzmann codes agree in σ8 to a tenth of this
_LEAST_EXCESS = 2e-3
_FIT = "eisenstein_hu"


def spectrum_of(
    parameters: Parameters,
    box: Box,
    cosmology: Cosmology,
    origins: Origins,
    notes: list[str],
    stored: StoredSpectrum | None,
) -> tuple[Parameters, Cosmology, StoredSpectrum]:
    """The spectrum at z = 0, with what it settles of the parameters and the cosmology.

    One that is `stored` takes CAMB's place, if it was made from the same values.
    """
    name = parameters.initial.power_spectrum
    parameters = parameters.changed(initial={"fingerprint": None})
    if name != "camb" and cosmology.a_s is not None:
        raise InputError(
            'cosmology.a_s needs initial.power_spectrum = "camb"; give cosmology.sigma8'
        )
    if name == "camb":
        try:
            found = _from_camb(parameters.initial.pivot_redshift, box, cosmology, notes, stored)
        except InputError as error:
            raise InputError(
                f'{error}. initial.power_spectrum can also be a table, or "{_FIT}"'
            ) from None
        return parameters, _with_amplitude(cosmology, found.sigma8, origins), found
    if name == _FIT:
        if unused := [key for key in ("neutrino_masses", "n_eff") if key in origins]:
            notes.append(f"Eisenstein and Hu's fit takes no account of cosmology.{unused[0]}")
        spectrum = spectra.eisenstein_hu(cosmology)
        return parameters, cosmology, StoredSpectrum(spectrum, _FIT, cosmology.sigma8)
    try:
        parameters, cosmology, spectrum = _from_table(parameters, box, cosmology, origins, notes)
    except InputError as error:
        raise InputError(f"initial.power_spectrum: {error}") from None
    return parameters, cosmology, StoredSpectrum(spectrum, "table", cosmology.sigma8)


def _from_camb(
    pivot: float, box: Box, cosmology: Cosmology, notes: list[str], stored: StoredSpectrum | None
) -> StoredSpectrum:
    values = dataclasses.asdict(cosmology) | ({"sigma8": None} if cosmology.a_s else {})
    asked = pivot, box.size, box.particle_count, *values.values()
    text = " ".join(f"{value:.12g}" if isinstance(value, float) else str(value) for value in asked)
    source = hashlib.sha256(text.encode()).hexdigest()[:16]
    (least, most) = wavenumber_range(box)
    if stored is not None and stored.source == source:
        return stored
    spectrum, sigma8, _ = boltzmann.solve(cosmology, pivot, most)
    if not spectrum.covers(least, most):
        ends = " to ".join(f"{k:g}" for k in spectrum.wavenumbers[[0, -1]])
        notes.append(f"beyond CAMB's k = {ends} h/Mpc, the spectrum has Eisenstein and Hu's shape")
        spectrum = spectrum.extended_by(spectra.eisenstein_hu(cosmology))
    return StoredSpectrum(spectrum, source, sigma8)


def _with_amplitude(cosmology: Cosmology, sigma8: float, origins: Origins) -> Cosmology:
    if cosmology.a_s is None:
        return cosmology
    if "sigma8" not in origins:
        origins["sigma8"] = "from a_s"
        return dataclasses.replace(cosmology, sigma8=sigma8)
    if not math.isclose(cosmology.sigma8, sigma8, rel_tol=_SAME_AMPLITUDE):
        raise InputError(
            f"cosmology.sigma8 is {cosmology.sigma8:g}, but cosmology.a_s = {cosmology.a_s:g} "
            f"makes it {sigma8:.6g}; give only one of them"
        )
    return cosmology  # as in a run's own params.toml


def _from_table(
    parameters: Parameters, box: Box, cosmology: Cosmology, origins: Origins, notes: list[str]
) -> tuple[Parameters, Cosmology, LinearSpectrum]:
    initial = parameters.initial
    usual = spectra.eisenstein_hu(cosmology)
    path = Path(initial.power_spectrum)
    units = initial.power_spectrum_units or "stated"
    read = read_power_table(
        path, initial.power_spectrum_format, units, initial.power_spectrum_column
    )
    table = read.spectrum(cosmology.h)
    if initial.power_spectrum_format is None:
        refuse_other_quantities(path, table, usual)
    redshift = _table_redshift(initial, read.redshifts, notes)
    matter = initial.power_spectrum_matter or _matter_of(path, read, cosmology, redshift, origins)
    if matter == "total" and cosmology.massive_neutrinos:
        cold, total = (each(table.wavenumbers) for each in _both(cosmology, redshift))
        table = LinearSpectrum(table.wavenumbers, table.power * cold / total)
        notes.append("the table is of all matter; CAMB has taken the neutrinos out of it")
    rescale = initial.rescale_to_sigma8
    rescale = "sigma8" in origins if rescale is None else rescale
    history = initial.power_spectrum_growth or (
        "own" if rescale else _history_of(path, table, read.is_boltzmann, cosmology, redshift)
    )
    growth = _growth(cosmology, redshift, history)
    spectrum = LinearSpectrum(table.wavenumbers, table.power / growth**2)
    least, most = wavenumber_range(box)
    if rescale:
        least = min(least, spectra.SIGMA8_RANGE[0])
        most = max(most, spectra.SIGMA8_RANGE[1])
    if not spectrum.covers(least, most):
        raise InputError(
            f"{path} spans k = {spectrum.wavenumbers[0]:.4g} to {spectrum.wavenumbers[-1]:.4g} "
            f"h/Mpc, but this run needs {least:.4g} to {most:.4g}"
        )
    if rescale:
        spectrum = spectrum.with_sigma8(cosmology.sigma8)
    else:
        is_known = spectrum.covers(*spectra.SIGMA8_RANGE)
        sigma8 = (spectrum if is_known else spectrum.continued_as(usual)).sigma8
        _check_amplitude(initial, sigma8, redshift, bool(read.redshifts), notes)
        cosmology = dataclasses.replace(cosmology, sigma8=sigma8 if is_known else math.nan)
        origins["sigma8"] = "the table"
    unused = {"omega_b", "n_s"} - parameters.cosmology.model_fields_set
    settled = {
        "rescale_to_sigma8": rescale,
        "power_spectrum_redshift": redshift,
        "power_spectrum_units": units,
        "power_spectrum_matter": matter,
        "power_spectrum_growth": history,
        "fingerprint": _fingerprint(read.rows),
    }
    unknown: dict[str, Any] = dict.fromkeys(unused, math.nan)
    cosmology = dataclasses.replace(cosmology, **unknown)
    return parameters.changed(initial=settled), cosmology, spectrum


def _both(cosmology: Cosmology, redshift: float) -> list[LinearSpectrum]:
    try:
        return boltzmann.cold_and_total(cosmology, min(redshift, 1000.0))
    except InputError as error:
        raise InputError(
            f"{error}; it is needed for the neutrinos' share of a table, unless "
            'initial.power_spectrum_matter is "cold"'
        ) from None


def _closest(table: LinearSpectrum, make: Callable[[], dict[str, LinearSpectrum]]) -> str | None:
    """Which of two spectra has the table's shape, if one is far nearer to it than the other."""
    k = table.wavenumbers[(table.wavenumbers > 3e-4) & (table.wavenumbers < 1)]
    if len(k) <= 20 or k[0] > 3e-3 or k[-1] < 0.2:
        return None
    even = k[np.searchsorted(k, np.geomspace(k[0], k[-1], 200)).clip(max=len(k) - 1)]
    (least, name), (most, _) = sorted(
        (float(np.std(np.log(table(even) / each(even)))), name) for name, each in make().items()
    )
    return name if least < 0.4 * most else None


def _growth(cosmology: Cosmology, redshift: float, history: str) -> float:
    """From a table's time until today. Radiation has long ceased to matter by z = 1."""
    if history == "own":
        return cosmology.growth(z=redshift).first
    radiant = dataclasses.replace(cosmology, radiation=True)
    early = radiant.growth(z=redshift).first / radiant.growth(a=0.5).first
    return early * cosmology.growth(a=0.5).first


def _history_of(
    path: Path, table: LinearSpectrum, is_boltzmann: bool, cosmology: Cosmology, redshift: float
) -> str:
    """An early table that was scaled back has the shape of a late one."""
    if redshift <= 3:
        return "own"
    ratio = _growth(cosmology, redshift, "boltzmann") / _growth(cosmology, redshift, "own")
    if ratio**2 - 1 < _LEAST_EXCESS:
        return "own"
    times = {"own": 1.0, "boltzmann": redshift}
    if history := _closest(table, lambda: {n: _both(cosmology, z)[0] for n, z in times.items()}):
        return history
    if is_boltzmann:
        return "boltzmann"
    raise InputError(
        f"{path} does not show whether it has grown with radiation until z = {redshift:g}, which "
        f'is {ratio**2 - 1:.1%} of the power. Set initial.power_spectrum_growth to "boltzmann" for '
        'such a code\'s output of that time, or to "own" if it was scaled back'
    )


def _matter_of(
    path: Path, table: PowerTable, cosmology: Cosmology, redshift: float, origins: Origins
) -> str:
    """By the table's own words, or else by the step that neutrinos leave in its shape."""
    if table.matter or not cosmology.massive_neutrinos:
        return table.matter or "cold"
    if matter := _closest(
        table.spectrum(cosmology.h),
        lambda: dict(zip(("cold", "total"), _both(cosmology, redshift), strict=True)),
    ):
        return matter
    # It is of another cosmology than the parameters', which need not state a table's.
    is_stated = "omega_smooth" in origins
    is_heavy = cosmology.omega_smooth > _LIGHT_NEUTRINOS * cosmology.omega_m
    if is_heavy or (is_stated and re.search(r"matterpower|pk\.dat", path.name)):
        raise InputError(
            f"{path} does not show whether it has the neutrinos in it, which is "
            f"{2 * cosmology.omega_smooth / cosmology.omega_m:.1%} of the power. Set "
            'initial.power_spectrum_matter to "total", as for matterpower.dat and pk.dat, or to '
            '"cold", as for pk_cb.dat'
        )
    return "cold"


def _table_redshift(initial: InitialParameters, mentioned: set[float], notes: list[str]) -> float:
    """The parameters' own, then the one in the table's heading or name, then 0."""
    given = initial.power_spectrum_redshift
    listed = " and ".join(f"{redshift:g}" for redshift in sorted(mentioned)[:4])
    if "power_spectrum_redshift" in initial.model_fields_set:
        if mentioned and not any(math.isclose(z, given, abs_tol=1e-3) for z in mentioned):
            notes.append(
                f"initial.power_spectrum_redshift = {given:g} is used; the table says {listed}"
            )
        return given
    if len(mentioned) > 1 or max(mentioned, default=0) > 10_000:
        raise InputError(
            f"the heading or name of {initial.power_spectrum} mentions redshift {listed}; set "
            "initial.power_spectrum_redshift"
        )
    return max(mentioned, default=0.0)


def _check_amplitude(
    initial: InitialParameters, sigma8: float, redshift: float, is_dated: bool, notes: list[str]
) -> None:
    if _USUAL_SIGMA8[0] <= sigma8 <= _USUAL_SIGMA8[1]:
        return
    finding = (
        f"{initial.power_spectrum}, taken as of redshift {redshift:g}, gives sigma8 = "
        f"{sigma8:.3g} today. Set initial.power_spectrum_redshift, or cosmology.sigma8 to scale it"
    )
    is_meant = initial.model_fields_set & {"rescale_to_sigma8", "power_spectrum_redshift"}
    if not (is_meant or (is_dated and _POSSIBLE_SIGMA8[0] <= sigma8 <= _POSSIBLE_SIGMA8[1])):
        raise InputError(f"{finding}; or initial.rescale_to_sigma8 = false to keep it as it is")
    notes.append(f"{finding}, unless that is meant")


def _fingerprint(table: LinearSpectrum) -> str:
    """To single precision, since another machine may round a logarithm's inverse otherwise."""
    numbers = np.log([table.wavenumbers, table.power]).astype("<f4")
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
