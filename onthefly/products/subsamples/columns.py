"""The type, unit and meaning of every column of the subsamples."""

from onthefly.io.columns import Column

PARTICLE_COLUMNS = {
    "pos": Column("float32", "Mpc/h", "Comoving position"),
    "vel": Column("float32", "km/s", "Peculiar velocity"),
    "pid": Column("uint64", "1", "Particle ID"),
    "density": Column("float32", "mean density", "Kernel density"),
    "tagged": Column("bool", "1", "Has been in the largest L2 of a halo, at this epoch or before"),
}

_RANGES = {
    "npstart": Column("uint64", "1", "The halo's first row in the subsample"),
    "npout": Column("uint32", "particles", "The halo's rows in the subsample"),
    "ntagged": Column("uint32", "particles", "How many of those rows are tagged"),
}

RANGE_COLUMNS = {name + sample: column for sample in "AB" for name, column in _RANGES.items()}
"""Those that lead from a halo to its particles."""
