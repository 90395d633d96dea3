"""The parameters and the columns of the light cones. The manual is made from this."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from onthefly.config.values import (
    Flag,
    Integer,
    NotNegative,
    Pair,
    Positive,
    Real,
    Redshifts,
    Table,
    Text,
    Triple,
    as_list,
)
from onthefly.io.columns import Column
from onthefly.products.halos.schema import CHECK_COLUMNS, COMPASO_COLUMNS, STRUCTURE_COLUMNS
from onthefly.products.subsamples.schema import RANGE_COLUMNS
from onthefly.products.trees.schema import HISTORY_COLUMNS


class LightConeParameters(Table):
    """One table for each observer, who is at z = 0.

    Angles are in degrees; RA runs from +x towards +y, and Dec is +90 along +z. A direction must
    pass both the cap and the ranges.
    """

    enabled: Flag = True
    observer: Triple
    """Position, inside the box or not"""
    max_redshift: Positive
    """The depth. The box is repeated as far as needed"""
    min_redshift: NotNegative = 0.0
    """Where the cone ends, unless the run ends earlier"""
    nside: Annotated[Integer, Field(ge=1, le=2**17)] = 64
    """Of the HEALPix maps; a power of two"""
    direction: Triple = (0.0, 0.0, 1.0)
    """The middle of a circular cap. Default: where the box's repeats line up least; or +z for a
    hemisphere or more, with ranges, or within one box"""
    half_angle: Annotated[Real, Field(gt=0, le=180)] = 180.0
    """Its radius"""
    ra_range: Pair = (0.0, 360.0)
    """`[330, 30]` wraps through RA 0"""
    dec_range: Pair = (-90.0, 90.0)
    """From south to north"""
    shell_width: NotNegative | None = None
    """The maps are cut at multiples of this distance; with 0, at the steps. Default: 12, or a 32nd
    of the depth if that is less; but 0 if `min_redshift` is above 0, which rules out lensing"""
    particles: Flag = True
    """Write the subsamples' particles too. They are most of a deep cone's bytes"""
    subsample_b: Flag = True
    """Write the particles of subsample B as well as A"""
    halo_columns: Annotated[tuple[Text, ...], BeforeValidator(as_list)] = ()
    """More of the halo catalogue's columns for its halos, such as `["M200c", "spin"]`. Their
    values are those at `catalog_redshift`"""
    source_redshifts: Redshifts = ()
    """Write maps of convergence and shear for sources there, when the run ends at z = 0"""
    shear_margin: NotNegative | None = None
    """Shear depends on the mass beside the cone, so that is counted too, out to this distance.
    Default: 250, or the box's side if that is less"""

    @property
    def has_margin(self) -> bool:
        """Whether any mass is counted beside it."""
        is_whole_sky = self.sky[1:] == (180, (0, 360), (-90, 90))
        return bool(self.shear_margin) and not is_whole_sky

    def widened(self, angle: float) -> Self:
        """The cone of at least all directions within this many degrees of its own."""
        (left, right) = self.ra_range
        (south, north) = self.dec_range
        highest = max(abs(south), abs(north))
        width = (right - left) % 360 or 360
        ra_range = 0.0, 360.0
        if highest + angle < 90:
            sine = math.sin(math.radians(angle)) / math.cos(math.radians(highest))
            if width + 2 * (more := math.degrees(math.asin(sine))) < 360:
                ra_range = left - more, left + width + more
        return self.model_copy(
            update={
                "half_angle": min(180.0, self.half_angle + angle),
                "ra_range": ra_range,
                "dec_range": (max(-90.0, south - angle), min(90.0, north + angle)),
            }
        )

    def share_of(self, fractions: tuple[float, float]) -> float:
        """The share of the particles that it writes, given those of subsamples A and B."""
        return (sum(fractions) if self.subsample_b else fractions[0]) * self.particles

    @property
    def sky(self) -> tuple[tuple[float, ...], float, tuple[float, ...], tuple[float, ...]]:
        """The keys that say which part of the sky the cone covers."""
        return self.direction, self.half_angle, self.ra_range, self.dec_range

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.nside & (self.nside - 1):
            raise ValueError(f"nside must be a power of two, not {self.nside}")
        if self.min_redshift >= self.max_redshift:
            raise ValueError("min_redshift must be less than max_redshift")
        if not any(self.direction):
            raise ValueError("direction must not be zero")
        if not -90 <= self.dec_range[0] < self.dec_range[1] <= 90:
            raise ValueError("dec_range must ascend, between -90 and 90 degrees")
        if not 0 < abs(self.ra_range[1] - self.ra_range[0]) <= 360:
            raise ValueError("ra_range must span more than 0 and at most 360 degrees")
        return self


class Tables(Table):
    """What this product adds to a parameter file."""

    lightcone: Annotated[tuple[LightConeParameters, ...], BeforeValidator(as_list)] = ()


PARTICLE_COLUMNS = {
    "pos": Column("float32", "Mpc/h", "Comoving position from the observer, at the crossing"),
    "vel": Column("float32", "km/s", "Peculiar velocity at the crossing"),
    "pid": Column("uint64", "1", "Particle ID"),
    "redshift": Column("float32", "1", "Cosmological redshift of the crossing"),
}
MARGIN_COLUMNS = {
    "pixel": Column("int64", "1", "HEALPix pixel, in RING order"),
    "count": Column("uint32", "particles", "Those that crossed there, beside the cone"),
}

SKY_COLUMNS = {
    "position": Column("float32", "Mpc/h", "Comoving position from the observer, at the crossing"),
    "velocity": Column("float32", "km/s", "Peculiar velocity at the crossing"),
    "ra": Column("float64", "deg", "Right ascension, from +x towards +y"),
    "dec": Column("float64", "deg", "Declination, +90 along +z"),
    "redshift": Column("float64", "1", "Cosmological redshift"),
    "observed_redshift": Column("float64", "1", "With the Doppler shift of the radial velocity"),
    "image": Column("int32", "1", "The periodic image, in box sides from the box itself"),
    "catalog_redshift": Column(
        "float32", "1", "The epoch or interim whose catalogue the rows and names refer to"
    ),
}

HALO_COLUMNS = {
    "HaloIndex": Column("int64", "1", "The halo's name in its catalogue"),
    "halo_row": Column("int64", "1", "The halo's row there"),
    "halo_mass": Column("float32", "Msun/h", "The halo's mass; on a cone, at the crossing"),
}


def catalog_columns(parameters: Any) -> dict[str, Column]:
    """Those of the halo catalogue, under these settled parameters, which a cone may carry."""
    tables = [
        (COMPASO_COLUMNS, True),
        (STRUCTURE_COLUMNS, parameters.halos.structure),
        (CHECK_COLUMNS, parameters.halos.checks),
        (HISTORY_COLUMNS, parameters.trees.histories),
        (RANGE_COLUMNS, parameters.subsamples.enabled),
    ]
    return {name: column for table, is_on in tables if is_on for name, column in table.items()}


COLUMNS = {
    "Halos on a cone": HALO_COLUMNS,
    "Halos and galaxies on a cone": SKY_COLUMNS,
    "Particles on a cone": PARTICLE_COLUMNS,
    "The margins of a cone": MARGIN_COLUMNS,
}
"""By their headings in the manual."""
