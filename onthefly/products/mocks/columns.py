"""The type, unit and meaning of every column of the galaxies."""

from onthefly.io.columns import Column
from onthefly.products.lightcone.columns import HALO_COLUMNS

GALAXY_COLUMNS = {
    **HALO_COLUMNS,
    "position": Column("float32", "Mpc/h", "Comoving position"),
    "velocity": Column("float32", "km/s", "Peculiar velocity"),
    "redshift_space_position": Column(
        "float32", "Mpc/h", "As seen from afar along the line of sight"
    ),
    "is_central": Column("bool", "1", "The galaxy at the centre of a main halo"),
    "pid": Column(
        "uint64", "1", "ID of a satellite's particle; 0 for a central, or one on a profile"
    ),
    "stellar_mass": Column("float32", "Msun", "Stellar mass, with no h"),
    "is_orphan": Column("bool", "1", "Its clump or subhalo is lost, and it follows a particle"),
    "peak_mass": Column(
        "float64", "Msun/h", "The greatest mass that its host has had, by the recipe"
    ),
    "branch": Column("int64", "1", "Its name, the same at every epoch"),
    "clump": Column("int64", "1", "Row of its clump, or of the one that holds an orphan; or -1"),
    "subhalo": Column("int64", "1", "Its row among the subhalos"),
    "main_halo": Column("int64", "1", "Row of that one's outermost host; or -1"),
}
