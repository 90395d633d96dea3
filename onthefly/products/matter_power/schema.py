"""The parameters and the columns of P(k) and the slice. The manual is made from this."""

from onthefly.config.values import (
    Flag,
    Table,
)
from onthefly.io.columns import Column


class StatisticsParameters(Table):
    """The matter power spectrum, and a picture of a slice, at each epoch."""

    enabled: Flag = True


class Tables(Table):
    """What this product adds to a parameter file."""

    statistics: StatisticsParameters = StatisticsParameters()


STATISTICS_COLUMNS = {
    "Power/k": Column("float64", "h/Mpc", "Mean wavenumber of the bin's modes"),
    "Power/k_min": Column("float64", "h/Mpc", "The bin's lower edge"),
    "Power/k_max": Column("float64", "h/Mpc", "The bin's upper edge"),
    "Power/power": Column("float64", "Mpc^3 / h^3", "Matter power, with no shot noise taken off"),
    "Power/modes": Column("int64", "1", "Wave vectors in the bin, k and -k both counted"),
    "Slice/counts": Column("uint32", "particles", "By x and y, those with z under SliceThickness"),
}


COLUMNS = {"Power and Slice": STATISTICS_COLUMNS}
"""By their headings in the manual."""
