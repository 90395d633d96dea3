"""The type, unit and meaning of every column of the light cones."""

from typing import Any

from onthefly.io.columns import Column
from onthefly.products.halos.columns import CHECK_COLUMNS, COMPASO_COLUMNS, STRUCTURE_COLUMNS
from onthefly.products.subsamples.columns import RANGE_COLUMNS
from onthefly.products.trees.columns import HISTORY_COLUMNS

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
