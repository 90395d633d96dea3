"""The theory that the report draws, at the address where users' scripts import it."""

from onthefly.report.theory import linear_spectrum, tinker_mass_function

__all__ = ["linear_spectrum", "tinker_mass_function"]
