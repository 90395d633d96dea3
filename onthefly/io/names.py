"""The names of files, by which they are found again."""

EPOCH_FILE = r"z-?\d+\.\d{3}\.hdf5"
"""Matches the name of any epoch's file."""

DRIVER_FILES = (
    r"checkpoints/(step\d+\.checkpoint|rehearsal)",
    r"(summary|progress)\.json|report\.html|linear_spectrum\.txt",
)
"""Match the paths of a run's files that belong to no product."""

INTERIMS = "lightcone/interims"
"""Has the same folders as a run, for the catalogues of its interim epochs."""

INTERIM_LINKS = "lightcone/links"
"""Has the links that end at each epoch or interim which follows an interim."""

TRACERS = ("lrg", "elg", "qso")
"""The galaxies of one draw, in the order in which they claim a halo's centre or a particle."""


def epoch_name(redshift: float) -> str:
    """The stem of an epoch's files, such as z0.500."""
    return f"z{round(redshift, 3) + 0.0:.3f}"
