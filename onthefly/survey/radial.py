"""How a survey's density goes with observed redshift, and what a mock can give of that."""

from pathlib import Path

import numpy as np
from scipy.special import ndtri

from nbody.cosmology import SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.io.redshift_table import (
    Options,
    RedshiftTable,
    read_redshift_table,
    volume_per_redshift,
)
from onthefly.reading.run import Run
from onthefly.survey.choices import SurveyOptions

_FASTEST = 3000.0  # km/s: few galaxies' own velocities are greater
_ERRORS = 4.0  # the margin for redshift errors, in their width
_BINS = 4096
_QUANTILES = 1024


class RadialSelection:
    """Between `edges[0]` and `edges[-1]`, in observed redshift. Densities are in (h/Mpc)³."""

    def __init__(
        self, run: Run, choices: SurveyOptions, depths: tuple[float, float], notes: list[str]
    ) -> None:
        cosmology = run.cosmology
        epochs = np.sort([*run.parameters["output"]["redshifts"], *run.interim_redshifts])
        self._target = choices.nz and target_density(
            Path(choices.nz).expanduser(), choices, cosmology
        )
        logs = np.linspace(0, np.log1p(epochs[-1]), 8192)
        self._table = np.expm1(logs), cosmology.comoving_distance(a=np.exp(-logs))
        nearest, farthest = np.interp(depths, self._table[1], self._table[0]).tolist()
        # The model's mean, since thinning by the cone's own n(z) would erase its radial waves.
        first, last = np.searchsorted(epochs, [nearest + 1e-6, farthest - 1e-6])
        epochs = epochs[max(0, first - 1) : last + 1]
        counts = [run.galaxies(z, choices.model).row_count for z in epochs]
        self._mock = (
            cosmology.comoving_distance(z=epochs),
            np.array(counts) / run.box.size**3,
        )

        self.edges = np.linspace(*self._range(choices, nearest, farthest, notes), _BINS + 1)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        self._scattered: RedshiftTable | None = None
        if choices.redshift_error:
            self._scattered = self._with_errors(cosmology, choices, middles, (nearest, farthest))
        self.volumes = np.diff(self.distances(self.edges) ** 3) / 3
        """Of each bin, per steradian, in (Mpc/h)³."""
        self.counts = self.density(middles) * self.volumes
        """Likewise, its galaxies."""
        if not self.counts.any():
            raise InputError(
                f"there is no {choices.model} galaxy to select from z = {self.edges[0]:.4g} to "
                f"{self.edges[-1]:.4g}"
            )
        wanted = self.wanted(middles)
        mock = self.mock(middles)
        if (is_short := wanted > mock).any():
            notes.append(
                f"the mock is too sparse for the target from z = {middles[is_short][0]:.3g} to "
                f"{middles[is_short][-1]:.3g}, where it has as little as "
                f"{(mock[is_short] / wanted[is_short]).min():.0%} of its density; NX and the "
                "randoms follow the mock there"
            )

    def distances(self, redshifts: Array) -> Array:
        """Comoving, in Mpc/h."""
        distances: Array = np.interp(redshifts, *self._table)
        return distances

    def mock(self, redshifts: Array) -> Array:
        """The mock's mean density, at observed redshifts."""
        if self._scattered is not None:
            return np.asarray(np.interp(redshifts, *self._scattered))
        densities: Array = np.interp(self.distances(redshifts), *self._mock)
        return densities

    def wanted(self, redshifts: Array) -> Array:
        """The target's; with none, the mock's."""
        return self._target.at(redshifts) if self._target else self.mock(redshifts)

    def density(self, redshifts: Array) -> Array:
        """The survey's, where it is complete."""
        is_inside = (redshifts >= self.edges[0]) & (redshifts < self.edges[-1])
        densities: Array = np.minimum(self.wanted(redshifts), self.mock(redshifts)) * is_inside
        return densities

    def _with_errors(
        self,
        cosmology: Cosmology,
        choices: SurveyOptions,
        observed: Array,
        ends: tuple[float, float],
    ) -> RedshiftTable:
        """Errors carry more galaxies from where there are many than to there."""
        knots = np.linspace(*ends, _BINS)
        quantiles = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        counts = RedshiftTable(knots, self.mock(knots) * volume_per_redshift(cosmology, knots))
        is_gaussian = choices.error_shape == "gaussian"
        errors = ndtri(quantiles) if is_gaussian else np.tan(np.pi * (quantiles - 0.5))
        errors *= choices.redshift_error / SPEED_OF_LIGHT
        stretch = 1 + errors[errors > -1, None]
        seen = (counts.at((1 + observed) / stretch - 1) / stretch).sum(axis=0) / _QUANTILES
        return RedshiftTable(observed, seen / volume_per_redshift(cosmology, observed))

    def _range(
        self, choices: SurveyOptions, nearest: float, farthest: float, notes: list[str]
    ) -> tuple[float, float]:
        """Galaxies scatter across a cut, so the cone must reach beyond it at both ends."""
        margin = (_FASTEST + _ERRORS * choices.redshift_error) / SPEED_OF_LIGHT
        low = nearest + (1 + nearest) * margin if nearest > 1e-9 else 0.0
        high = farthest - (1 + farthest) * margin
        first, last = choices.redshift_range or (-np.inf, np.inf)
        if self._target:
            used = np.flatnonzero(self._target.values)
            knots = self._target.knots
            first = max(first, knots[max(0, used[0] - 1)])
            last = min(last, knots[min(len(knots) - 1, used[-1] + 1)])
        cone = (
            f"its galaxies span z = {nearest:.4g} to {farthest:.4g}, "
            f"and they scatter by {margin:.2g} (1 + z)"
        )
        if max(low, first) >= min(high, last):
            asked = f" for z = {first:.4g} to {last:.4g}" * bool(np.isfinite(first))
            raise InputError(f"the light cone is too shallow{asked}: {cone}")
        if np.isfinite(first) and (first < low - 1e-9 or last > high):
            notes.append(
                f"the mock is too shallow for z = {first:.4g} to {last:.4g}: {cone}. The survey "
                f"has only z = {max(low, first):.4g} to {min(high, last):.4g}"
            )
        return max(low, first), min(high, last)


def target_density(path: Path, choices: SurveyOptions, cosmology: Cosmology) -> RedshiftTable:
    """A table of n(z), in (h/Mpc)³ whatever it was given in."""
    options = Options("--nz-column", "--nz-units")
    return read_redshift_table(
        path, cosmology, "density", options, choices.nz_column, choices.nz_units
    )
