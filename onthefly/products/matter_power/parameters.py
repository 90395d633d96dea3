"""The keys of `[statistics]`. Their docstrings are the manual."""

from onthefly.config.values import (
    Flag,
    Table,
)


class StatisticsParameters(Table):
    """The matter power spectrum, and a picture of a slice, at each epoch."""

    enabled: Flag = True


class Tables(Table):
    """What this product adds to a parameter file."""

    statistics: StatisticsParameters = StatisticsParameters()
