"""The type, unit and meaning of every column of the lensing maps."""

from onthefly.io.columns import Column

LENSING_COLUMNS = {
    "kappa": Column("float32", "1", "Convergence"),
    "gamma1": Column("float32", "1", "Shear; positive if it stretches east and west"),
    "gamma2": Column("float32", "1", "Shear; positive if it stretches north-east and south-west"),
}


COLUMNS = {"Lensing": LENSING_COLUMNS}
"""By their headings in the manual."""
