"""How a survey's density goes with observed redshift, and what a mock can give of that."""

import re
from pathlib import Path

import numpy as np

from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.errors import InputError
from nbody.kernels.arrays import Array
from onthefly.files.redshift_table import RedshiftTable, read_redshift_table
from onthefly.reading.run import Run
from onthefly.survey.choices import Choices

_FASTEST = 3000.0  # km/s: few galaxies' own velocities are greater
_ERRORS = 4.0  # the margin for redshift errors, in their width
_DENSEST = 0.3  # (h/Mpc)³: no survey comes near
_BINS = 4096


class RadialSelection:
    """Between `edges[0]` and `edges[-1]`, in observed redshift. Densities are in (h/Mpc)³."""

    def __init__(
        self, run: Run, choices: Choices, depths: tuple[float, float], notes: list[str]
    ) -> None:
        cosmology, epochs = run.cosmology, np.array(run.parameters["output"]["redshifts"][::-1])
        self._target = choices.nz and target_density(
            Path(choices.nz).expanduser(), choices, cosmology
        )
        logs = np.linspace(0, np.log1p(epochs[-1]), 8192)
        self._table = np.expm1(logs), cosmology.comoving_distance(np.exp(-logs))
        nearest, farthest = np.interp(depths, self._table[1], self._table[0]).tolist()
        # The model's mean, since thinning by the cone's own n(z) would erase its radial waves.
        first, last = np.searchsorted(epochs, [nearest + 1e-6, farthest - 1e-6])
        epochs = epochs[max(0, first - 1) : last + 1]
        counts = [run.galaxies(z, choices.model).row_count for z in epochs]
        self._mock = (
            cosmology.comoving_distance(1 / (1 + epochs)),
            np.array(counts) / run.box.size**3,
        )

        self.edges = np.linspace(*self._range(choices, nearest, farthest, notes), _BINS + 1)
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        self.volumes = np.diff(self.distances(self.edges) ** 3) / 3
        """Of each bin, per steradian, in (Mpc/h)³."""
        self.counts = self.density(middles) * self.volumes
        """Likewise, its galaxies."""
        if not self.counts.any():
            raise InputError(
                f"there is no {choices.model} galaxy to select from z = {self.edges[0]:.4g} to "
                f"{self.edges[-1]:.4g}"
            )
        wanted, mock = self.wanted(middles), self.mock(middles)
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
        """The mock's mean density."""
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

    def _range(
        self, choices: Choices, nearest: float, farthest: float, notes: list[str]
    ) -> tuple[float, float]:
        """Galaxies scatter across a cut, so the cone must reach beyond it at both ends."""
        margin = (_FASTEST + _ERRORS * choices.redshift_error) / SPEED_OF_LIGHT
        low = nearest + (1 + nearest) * margin if nearest > 1e-9 else 0.0
        high = farthest - (1 + farthest) * margin
        first, last = choices.redshift_range or (-np.inf, np.inf)
        if self._target:
            used, knots = np.flatnonzero(self._target.values), self._target.knots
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


def target_density(path: Path, choices: Choices, cosmology: Cosmology) -> RedshiftTable:
    """A table of n(z), in (h/Mpc)³ whatever it was given in."""
    table, units = read_redshift_table(path, choices.nz_column), choices.nz_units
    if units is None:
        _refuse_other_units(path, table)
    if units in (None, "density"):
        return table
    values = table.values
    if units == "counts":
        if table.widths is None:
            raise InputError(f"{path}: counts need columns of the bins' edges, z_min and z_max")
        values = values / table.widths
    knots = np.union1d(table.knots, np.linspace(table.knots[0], table.knots[-1], _BINS))
    a = 1 / (1 + np.maximum(knots, 1e-6))
    volumes = cosmology.comoving_distance(a) ** 2 / cosmology.expansion_rate(a)
    volumes *= SPEED_OF_LIGHT / HUBBLE_CONSTANT * np.radians(1) ** 2
    return table._replace(knots=knots, values=np.interp(knots, table.knots, values) / volumes)


def _refuse_other_units(path: Path, table: RedshiftTable) -> None:
    rows = table.values.sum() / (1 if table.widths is None else 2)
    has_h = re.search(r"\bh\b|h\^?\{?[3³]|hMpc|Mpc/h|littleh", table.heading)
    doubts = {
        f"it reaches {table.values.max():.3g}": table.values.max() > _DENSEST,
        "it adds up to 1": 1 in np.round([rows, np.trapezoid(table.values, table.knots)], 2),
        f"its column is named {table.name}": table.name in ("dndz", "pz"),
        "its heading has Mpc with no h": "Mpc" in table.heading and not has_h,
    }
    for doubt in (doubt for doubt, holds in doubts.items() if holds):
        raise InputError(
            f"{path} does not seem to be a density in (h/Mpc)³: {doubt}. Pass --nz-units dndz (per "
            "square degree and unit of z), counts (per square degree in each bin) or density"
        )
