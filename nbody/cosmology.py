"""A flat w0-wa background with a smooth matter part: expansion, distances and growth.

Lengths are in Mpc/h and speeds in km/s, so times are in (Mpc/h)/(km/s) and H0 is 100.
Radiation is left out, as in Abacus, unless it is asked for.
"""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nbody import neutrinos
from nbody.errors import InputWarning

HUBBLE_CONSTANT = 100.0  # km/s per Mpc/h
SPEED_OF_LIGHT = 299792.458  # km/s
CRITICAL_DENSITY = 2.7746e11  # (Msun/h) / (Mpc/h)³; Abacus's value, so that masses agree
GRAVITATIONAL_CONSTANT = 3 * HUBBLE_CONSTANT**2 / (8 * np.pi * CRITICAL_DENSITY)
GIGAYEARS_PER_TIME_UNIT = 977.7922  # Mpc / (km/s), in Gyr

SPECTRUM_FIELDS = ("omega_b", "n_s", "sigma8")

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_GROWTH_STEP = 0.01  # in ln a
_EARLY_SCALE_FACTOR = 1e-5  # matter dominates here for every allowed equation of state


class Growth(NamedTuple):
    """Lagrangian growth factors and their logarithmic rates, d ln D / d ln a.

    `first` is 1 today; `second` is negative, close to -3/7 of the square of `first`.
    """

    first: float
    first_rate: float
    second: float
    second_rate: float


@dataclass(frozen=True)
class Cosmology:
    """A flat w0-wa background. The defaults are AbacusSummit's c000.

    Its methods take a time by name, as the redshift `z=` or as the scale factor `a=`. `omega_b`,
    `n_s` and `sigma8` shape only the linear spectrum, and are NaN for particles from a file that
    does not state them.

    Parameters
    ----------
    omega_m : float, default 0.315192
        Ω_m, of all matter.
    omega_smooth : float, default 0.00142
        The part of it that has no particles and exerts no force, which is how massive neutrinos are
        treated.
    omega_b : float, default 0.049302
        Ω_b.
    h : float, default 0.6736
        H0 over 100 km/s/Mpc.
    n_s : float, default 0.9649
        The primordial slope.
    sigma8 : float, default 0.811355
        σ8 of cold matter and baryons.
    w0 : float, default -1.0
        Dark energy has w = w0 + wa (1 - a).
    wa : float, default 0.0
        See `w0`.
    a_s : float, optional
        The primordial amplitude at 0.05/Mpc, where `sigma8` came from one.
    running : float, default 0.0
        dn_s/dln k at 0.05/Mpc.
    neutrino_masses : tuple of float, optional
        In eV. They add up to `omega_smooth`. With None, that is one species.
    n_eff : float, default 3.046
        The effective number of neutrino species.
    radiation : bool, default False
        Whether photons and the neutrinos' motion count in the expansion.
    """

    omega_m: float = 0.315192
    omega_smooth: float = 0.00142
    omega_b: float = 0.049302
    h: float = 0.6736
    n_s: float = 0.9649
    sigma8: float = 0.811355
    w0: float = -1.0
    wa: float = 0.0
    a_s: float | None = None
    running: float = 0.0
    neutrino_masses: tuple[float, ...] | None = None
    n_eff: float = 3.046
    radiation: bool = False

    def __post_init__(self) -> None:
        if self.neutrino_masses is not None:
            object.__setattr__(self, "neutrino_masses", tuple(self.neutrino_masses))

    @property
    def omega_particles(self) -> float:
        """The density parameter of the matter that clusters."""
        return self.omega_m - self.omega_smooth

    @property
    def massive_neutrinos(self) -> list[float]:
        """The mass (eV) of each species that has one."""
        implied = (self.omega_smooth * self.h**2 * neutrinos.ELECTRONVOLTS_PER_DENSITY,)
        masses = implied if self.neutrino_masses is None else self.neutrino_masses
        return [mass for mass in masses if mass > 0]

    @property
    def unstated(self) -> list[str]:
        """The names of the fields that are NaN."""
        return [name for name in SPECTRUM_FIELDS if math.isnan(getattr(self, name))]

    def with_guesses(self) -> "Cosmology":
        """The same with c000's values for what is unstated, for an estimate or a labelled guide
        line.

        Returns
        -------
        Cosmology
            It has no NaN.
        """
        guesses = {name: getattr(Cosmology, name) for name in SPECTRUM_FIELDS}
        guesses["omega_b"] *= self.omega_particles / Cosmology().omega_particles
        return replace(self, **{name: guesses[name] for name in self.unstated})

    def particle_mass(self, spacing: float) -> float:
        """The mass of the particles of a box.

        Parameters
        ----------
        spacing : float
            Their mean comoving spacing, in Mpc/h.

        Returns
        -------
        float
            In Msun/h.
        """
        return CRITICAL_DENSITY * self.omega_particles * spacing**3

    def expansion_rate(
        self,
        time: ArrayLike | None = None,
        /,
        *,
        z: ArrayLike | None = None,
        a: ArrayLike | None = None,
    ) -> Any:
        """The Hubble parameter over today's.

        Parameters
        ----------
        z, a : array_like
            The redshift, or else the scale factor. Give one of them, by name.

        Returns
        -------
        float or ndarray
            E = H/H0.

        Examples
        --------
        >>> float(Cosmology().expansion_rate(z=0))
        1.0
        """
        a = _scale_factor(time, z, a)
        dark_energy = a ** (-3 * (1 + self.w0 + self.wa)) * np.exp(3 * self.wa * (a - 1))
        if self.radiation:
            rest = self.omega_particles / a**3 + self._relics(a)
            return np.sqrt(rest + (1 - self.omega_particles - self._relics(1.0)) * dark_energy)
        return np.sqrt(self.omega_m / a**3 + (1 - self.omega_m) * dark_energy)

    def matter_fraction(
        self,
        time: ArrayLike | None = None,
        /,
        *,
        z: ArrayLike | None = None,
        a: ArrayLike | None = None,
    ) -> Any:
        """The density parameter of matter at that time, the smooth part included.

        Parameters
        ----------
        z, a : array_like
            The redshift, or else the scale factor. Give one of them, by name.

        Returns
        -------
        float or ndarray
            Ω_m(z).
        """
        a = _scale_factor(time, z, a)
        return self.omega_m / (a**3 * self.expansion_rate(a=a) ** 2)

    def kick_factor(self, start: ArrayLike, end: ArrayLike) -> Any:
        """The integral ∫dt/a.

        Parameters
        ----------
        start : array_like
            The scale factor at which it starts.
        end : array_like
            The scale factor at which it ends.

        Returns
        -------
        float or ndarray
            In (Mpc/h)/(km/s).
        """
        return self._time_integral(start, end, -1)

    def drift_factor(self, start: ArrayLike, end: ArrayLike) -> Any:
        """The integral ∫dt/a².

        Parameters
        ----------
        start : array_like
            The scale factor at which it starts.
        end : array_like
            The scale factor at which it ends.

        Returns
        -------
        float or ndarray
            In (Mpc/h)/(km/s).
        """
        return self._time_integral(start, end, -2)

    def comoving_distance(
        self,
        time: ArrayLike | None = None,
        /,
        *,
        z: ArrayLike | None = None,
        a: ArrayLike | None = None,
    ) -> Any:
        """The distance that light covers from that time until today.

        Parameters
        ----------
        z, a : array_like
            The redshift, or else the scale factor. Give one of them, by name.

        Returns
        -------
        float or ndarray
            Comoving, in Mpc/h. It is negative in the future.

        Examples
        --------
        >>> round(Cosmology().comoving_distance(z=1))
        2292
        """
        return SPEED_OF_LIGHT * self._time_integral(_scale_factor(time, z, a), 1.0, -1)

    def age(
        self,
        time: ArrayLike | None = None,
        /,
        *,
        z: ArrayLike | None = None,
        a: ArrayLike | None = None,
    ) -> Any:
        """The time since the big bang.

        Parameters
        ----------
        z, a : array_like
            The redshift, or else the scale factor. Give one of them, by name.

        Returns
        -------
        float or ndarray
            In Gyr, with no h.

        Examples
        --------
        >>> round(float(Cosmology().age(z=0)), 1)
        13.8
        """
        scale_factor = _scale_factor(time, z, a)
        early = 2 / (3 * HUBBLE_CONSTANT * self.expansion_rate(a=_EARLY_SCALE_FACTOR))
        elapsed = early + self._time_integral(_EARLY_SCALE_FACTOR, scale_factor, 0)
        return elapsed * GIGAYEARS_PER_TIME_UNIT / self.h

    def growth(
        self, time: float | None = None, /, *, z: float | None = None, a: float | None = None
    ) -> Growth:
        """The first- and second-order growth of the matter that clusters.

        Parameters
        ----------
        z, a : float
            The redshift, or else the scale factor. Give one of them, by name.

        Returns
        -------
        Growth
            D₁ as `first`, which is 1 today; f = d ln D₁ / d ln a as `first_rate`; and likewise
            `second` and `second_rate`.

        Examples
        --------
        >>> round(Cosmology().growth(z=1).first, 2)
        0.61
        """
        scale_factor = _scale_factor(time, z, a)
        first, first_slope, second, second_slope = _remembered_growth(self, float(scale_factor))
        today = _remembered_growth(self, 1.0)[0]
        return Growth(first / today, first_slope / first, second / today**2, second_slope / second)

    def _relics(self, scale_factor: ArrayLike) -> Any:
        return neutrinos.density(scale_factor, self.massive_neutrinos, self.n_eff) / self.h**2

    def _time_integral(self, start: ArrayLike, end: ArrayLike, power: int) -> Any:
        low = np.log(start)[..., None]
        high = np.log(end)[..., None]
        a = np.exp(low + (high - low) * (_NODES + 1) / 2)
        integrand = a**power / (HUBBLE_CONSTANT * self.expansion_rate(a=a))
        return ((high - low) / 2 * _WEIGHTS * integrand).sum(axis=-1)

    def _growth_terms(
        self, scale_factor: float, longest: float
    ) -> tuple[float, NDArray[Any], NDArray[Any]]:
        """A step in ln a; and every half step until then, Ω_m and the drag on dD/dln a."""
        span = math.log(scale_factor / _EARLY_SCALE_FACTOR)
        steps = max(1, math.ceil(abs(span) / longest))
        a = np.geomspace(_EARLY_SCALE_FACTOR, scale_factor, 2 * steps + 1)
        matter = self.matter_fraction(a=a)
        drags = 0.5 - 1.5 * (1 - matter) * (self.w0 + self.wa * (1 - a))
        if self.radiation:
            slope = np.log(self.expansion_rate(a=a * 1.001) / self.expansion_rate(a=a / 1.001))
            drags = 2 + slope / (2 * math.log(1.001))
        return span / steps, matter, drags

    def _first_rate(self, clustering: Any, matter: float) -> Any:
        """dln D/dln a at the start, where Ω_m is `matter` and this share of it pulls."""
        if self.radiation:  # Mészáros's solution, which hardly grows until matter dominates
            return 1.5 * clustering * matter / (1 + 0.5 * matter)
        return _matter_era_rate(clustering)

    def _unscaled_growth(self, scale_factor: float) -> list[float]:
        """D1, dD1/dln a, D2 and dD2/dln a, from the power laws of the matter era."""
        clustering = self.omega_particles / self.omega_m
        step, matter, drag_terms = self._growth_terms(scale_factor, _GROWTH_STEP)
        sources = (1.5 * clustering * matter).tolist()
        drags = drag_terms.tolist()

        def slopes(knot: int, d1: float, v1: float, d2: float, v2: float) -> tuple[float, ...]:
            source, drag = sources[knot], drags[knot]
            return v1, source * d1 - drag * v1, v2, source * (d2 - d1**2) - drag * v2

        power = _matter_era_rate(clustering)
        rate = float(self._first_rate(clustering, matter[0]))
        second = -1.5 * clustering / (4 * power**2 + power - 1.5 * clustering)
        d1, v1, d2 = 1.0, rate, second
        v2 = rate * (second - 1) if self.radiation else 2 * rate * second
        w, h, sixth = step, step / 2, step / 6
        # Runge-Kutta by hand: importing scipy's integrators would take a third of a warm start.
        for k in range(0, len(sources) - 1, 2):
            p = slopes(k, d1, v1, d2, v2)
            q = slopes(k + 1, d1 + h * p[0], v1 + h * p[1], d2 + h * p[2], v2 + h * p[3])
            r = slopes(k + 1, d1 + h * q[0], v1 + h * q[1], d2 + h * q[2], v2 + h * q[3])
            s = slopes(k + 2, d1 + w * r[0], v1 + w * r[1], d2 + w * r[2], v2 + w * r[3])
            d1 += sixth * (p[0] + 2 * q[0] + 2 * r[0] + s[0])
            v1 += sixth * (p[1] + 2 * q[1] + 2 * r[1] + s[1])
            d2 += sixth * (p[2] + 2 * q[2] + 2 * r[2] + s[2])
            v2 += sixth * (p[3] + 2 * q[3] + 2 * r[3] + s[3])
        return [d1, v1, d2, v2]


def _scale_factor(unnamed: ArrayLike | None, z: ArrayLike | None, a: ArrayLike | None) -> Any:
    if sum(value is not None for value in (unnamed, z, a)) != 1:
        raise TypeError("give either the redshift as z=, or the scale factor as a=")
    if z is not None:
        return 1 / (1 + np.asarray(z, np.float64))
    if unnamed is not None:
        warnings.warn(
            "a time with no name is taken as a scale factor, and not as a redshift; write z= or a=",
            InputWarning,
            stacklevel=3,
        )
    return np.asarray(a if unnamed is None else unnamed, np.float64)


@functools.lru_cache(maxsize=256)
def _remembered_growth(cosmology: Cosmology, scale_factor: float) -> tuple[float, ...]:
    return tuple(cosmology._unscaled_growth(scale_factor))


def weakened_growth(
    cosmology: Cosmology, scale_factor: float, strengths: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """The growing modes under these multiples of gravity, in any units, and their rates."""
    step, matter, drags = cosmology._growth_terms(scale_factor, 4 * _GROWTH_STEP)
    clustering = strengths * (cosmology.omega_particles / cosmology.omega_m)
    sources = 1.5 * clustering * matter[:, None]

    def slopes(knots: slice, values: NDArray[Any]) -> NDArray[Any]:
        return np.array([values[1], sources[knots] * values[0] - drags[knots, None] * values[1]])

    # The equation is linear, so all Runge-Kutta steps are found at once, as matrices.
    unit = np.broadcast_to(np.eye(2)[..., None, None], (2, 2, *sources[1::2].shape))
    k1 = slopes(slice(0, -1, 2), unit)
    k2 = slopes(slice(1, None, 2), unit + step / 2 * k1)
    k3 = slopes(slice(1, None, 2), unit + step / 2 * k2)
    k4 = slopes(slice(2, None, 2), unit + step * k3)
    values = np.array([np.ones_like(clustering), cosmology._first_rate(clustering, matter[0])])
    for matrix in np.moveaxis(unit + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4), 2, 0):
        values = (matrix * values).sum(axis=1)
    return values[0], values[1] / values[0]


def _matter_era_rate(clustering: Any) -> Any:
    return ((1 + 24 * clustering) ** 0.5 - 1) / 4
