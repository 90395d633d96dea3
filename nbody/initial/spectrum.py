"""The linear power spectrum today: from Eisenstein and Hu's fit, from CAMB, or from a table."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nbody.arrays import Array
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.text import read_text

SIGMA8_RANGE = (0.01, 2.0)
"""The wavenumbers (h/Mpc) that a table must span to give σ8 to 0.1%."""

_CMB_TEMPERATURE = 2.7255  # K
# Inside quotes, or in a row whose columns are split by something else.
_COMMA_IN_A_NUMBER = re.compile(r'"\d+,\d[^"]*"|^\d+,\d\S*[;\s]+\d|^[\d.]+[;\s]+\d+,\d')
_NO_H = re.compile(r"\bk ?[\[(] ?(1 ?/ ?Mpc|Mpc ?\^? ?\{?-1\}?) ?[\])]")


@dataclass(frozen=True, eq=False)
class LinearSpectrum:
    """P(k) in (Mpc/h)³ at ascending wavenumbers in h/Mpc, interpolated in the logarithms."""

    wavenumbers: Array
    power: Array

    def __call__(self, wavenumbers: Array) -> Array:
        logarithm = np.interp(np.log(wavenumbers), np.log(self.wavenumbers), np.log(self.power))
        power: Array = np.exp(logarithm)
        return power

    def covers(self, least: float, most: float) -> bool:
        """Whether the table spans these wavenumbers."""
        return bool(self.wavenumbers[0] <= least * 1.0001 and self.wavenumbers[-1] * 1.0001 >= most)

    @property
    def sigma8(self) -> float:
        """The rms density contrast in spheres of 8 Mpc/h."""
        return self.rms_contrast(8.0)

    def rms_contrast(self, radius: float) -> float:
        """The rms density contrast in spheres of this radius (Mpc/h)."""
        least, most = max(self.wavenumbers[0], 1e-4), min(self.wavenumbers[-1], 800 / radius)
        k = np.geomspace(least, most, 8192)
        window = 3 * (np.sin(k * radius) - k * radius * np.cos(k * radius)) / (k * radius) ** 3
        return float(np.sqrt(np.trapezoid(k**3 * self(k) * window**2, np.log(k)) / (2 * np.pi**2)))

    def with_sigma8(self, sigma8: float) -> "LinearSpectrum":
        """The same shape at another amplitude."""
        return LinearSpectrum(self.wavenumbers, self.power * (sigma8 / self.sigma8) ** 2)


def eisenstein_hu(cosmology: Cosmology) -> LinearSpectrum:
    """Their 1998 fit with baryon oscillations, as colossus has it."""
    from colossus.cosmology.power_spectrum import modelEisenstein98, modelEisenstein98ZeroBaryon

    k = np.geomspace(1e-6, 1e6, 12_001)
    model = modelEisenstein98 if cosmology.omega_b > 0 else modelEisenstein98ZeroBaryon
    transfer = model(k, cosmology.h, cosmology.omega_m, cosmology.omega_b, _CMB_TEMPERATURE)
    return LinearSpectrum(k, k**cosmology.n_s * transfer**2).with_sigma8(cosmology.sigma8)


def from_camb(
    cosmology: Cosmology, largest_wavenumber: float, nonlinear_at: float | None = None
) -> LinearSpectrum:
    """CAMB's spectrum of cold matter and baryons; the smooth matter is one massive neutrino.

    With `nonlinear_at`, it is instead HMcode-2020's at that redshift.
    """
    try:
        import camb
    except ImportError:
        raise InputError('a spectrum from CAMB needs the "camb" extra: pip install camb') from None
    h, most = cosmology.h, max(20.0, 1.1 * largest_wavenumber)
    try:
        parameters = camb.set_params(
            H0=100 * h,
            ombh2=cosmology.omega_b * h**2,
            omch2=(cosmology.omega_particles - cosmology.omega_b) * h**2,
            mnu=93.14 * cosmology.omega_smooth * h**2,
            TCMB=_CMB_TEMPERATURE,
            ns=cosmology.n_s,
            w=cosmology.w0,
            wa=cosmology.wa,
            dark_energy_model="ppf",
            redshifts=[0.0],
            kmax=1.1 * most * h,
            WantCls=False,
        )
        kinds = {"var1": "delta_nonu", "var2": "delta_nonu"}
        k, _, power = camb.get_results(parameters).get_matter_power_spectrum(
            1e-4, most, 4000, **kinds
        )
        linear = LinearSpectrum(k, power[0])
        if nonlinear_at is not None:
            parameters.InitPower.As *= (cosmology.sigma8 / linear.sigma8) ** 2
            parameters.set_matter_power([nonlinear_at], kmax=1.1 * most * h, nonlinear=True)
            parameters.NonLinearModel.set_params("mead2020")
            results = camb.get_results(parameters)
            return LinearSpectrum(
                k, results.get_matter_power_spectrum(1e-4, most, 4000, **kinds)[2][0]
            )
    except (camb.CAMBError, ValueError) as error:
        raise InputError(f"CAMB cannot compute this cosmology: {error}") from None
    return linear.with_sigma8(cosmology.sigma8)


def stated_redshift(path: Path) -> float | None:
    """The redshift that a table's heading gives, as CLASS's does."""
    found = re.search(
        r"redshift z ?= ?(\d+\.?\d*(?:e[+-]?\d+)?)", read_text(path, errors="replace")[:2000]
    )
    return float(found[1]) if found else None


def from_table(path: Path, growth: float) -> LinearSpectrum:
    """The first two columns of a text file, k and P(k), at a time of this growth factor."""
    rows: list[tuple[float, float]] = []
    # Titles and comments may be in any code page; the numbers are the same in all of them.
    for number, line in enumerate(read_text(path, errors="replace").split("\n"), start=1):
        if not rows and _NO_H.search(line):
            raise InputError(
                f"{path}, line {number}: k must be in h/Mpc, and P(k) in (Mpc/h)^3: {line.strip()}"
            )
        content = unicodedata.normalize("NFKC", line).partition("#")[0].strip(" \t,;")
        if not content:
            continue
        where = f"{path}, line {number}"
        if _COMMA_IN_A_NUMBER.search(content):
            raise InputError(f"{where}: write decimals with a point, and no commas: {line.strip()}")
        content = re.sub(
            r"(?<=[\d.])[dD](?=[+-]?\d)", "e", content.replace('"', "")
        )  # Fortran's exponents
        fields = re.split(r"[\s,;]+", content)
        try:
            row = float(fields[0]), float(fields[1])
        except (ValueError, IndexError):
            if rows or (re.match(r"[+-]?(\d*\.\d|\d\.?[eE])\S* ?.", content) and len(fields) > 1):
                raise InputError(f"{where}: expected k and P(k), found: {line.strip()}") from None
            continue  # a title or a header row
        if not (0 < row[0] < np.inf and 0 < row[1] < np.inf):
            raise InputError(
                f"{where}: k and P(k) must be finite and positive, not logarithms: {line}"
            )
        rows.append(row)
    if len(rows) < 2:
        raise InputError(f"{path}: expected rows of k (h/Mpc) and P(k) ((Mpc/h)^3)")
    k, power = np.array(rows if rows[0][0] < rows[-1][0] else rows[::-1]).T
    if (np.diff(k) <= 0).any():
        wrong = k[1:][np.diff(k) <= 0][0]
        raise InputError(f"{path}: k must rise or fall throughout, but does not at {wrong:g}")
    return LinearSpectrum(k, power / growth**2)
