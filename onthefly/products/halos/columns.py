"""The units and meaning of every halo column."""

from nbody.parallel.hdf5 import described
from onthefly.products.halos.properties import PERCENTILES

_CENTRES = {"com": "all members", "L2com": "the largest L2"}
_TENSORS = {"sigmar": "positions", "sigman": "unit vectors", "sigmav": "velocities"}
_AXES = {"Maj": "major", "Mid": "middle", "Min": "minor"}

_ABOUT_A_CENTRE = {
    "x": ("Mpc/h", "Comoving centre"),
    "v": ("km/s", "Peculiar velocity of the rest frame"),
    **{f"r{part}": ("Mpc/h", f"Radius of {part}% of the members") for part in [*PERCENTILES, 100]},
    "vcirc_max": ("km/s", "Greatest circular speed"),
    "rvcirc_max": ("Mpc/h", "Radius of the greatest circular speed"),
    "meanSpeed": ("km/s", "Mean speed of the inner 90%"),
    "meanSpeed_r50": ("km/s", "Mean speed of the inner 50%"),
    "sigmav3d": ("km/s", "Rms speed of the inner 90%"),
    "sigmav3d_r50": ("km/s", "Rms speed of the inner 50%"),
    "sigmavrad": ("km/s", "Rms radial speed of the inner 90%"),
    "sigmavtan": ("km/s", "Rms tangential speed of the inner 90%, per dimension"),
    "sigmar": ("Mpc/h", "Rms extent of the inner 90% along its axes, descending"),
    "sigman": ("1", "Rms of the inner 90%'s unit vectors along their axes, descending"),
    **{
        f"sigmav{axis}": ("km/s", f"Rms speed of the inner 90% along the {word} axis")
        for axis, word in _AXES.items()
    },
    **{
        f"{tensor}_eigenvecs{axis}": ("1", f"The {word} axis of the inner 90%'s {subject}")
        for tensor, subject in _TENSORS.items()
        for axis, word in _AXES.items()
    },
}

_OF_A_SPHERE = {
    "central_particle": ("Mpc/h", "Position of the nucleus"),
    "central_density": ("mean density", "Kernel density of the nucleus"),
    "radius": ("Mpc/h", "Radius of the sphere"),
}

HALO_COLUMNS = {
    "HaloIndex": described("1", "1e12 * step + 1e9 * superslab + row in the superslab"),
    "id": described("1", "1e6 * the number of the L0 group + the halo's number within it"),
    "N": described("particles", "Members"),
    "L0_N": described("particles", "Members of the L0 group"),
    "L2_N": described("particles", "Members of the five largest L2s, padded with 1"),
    **{
        f"{prefix}_{name}": described(units, f"{text} of {subject}")
        for prefix, subject in {"SO": "the halo", "SO_L2max": "the largest L2"}.items()
        for name, (units, text) in _OF_A_SPHERE.items()
    },
    **{
        f"{name}_{centre}": described(units, f"{text}; centre and frame from {subject}")
        for centre, subject in _CENTRES.items()
        for name, (units, text) in _ABOUT_A_CENTRE.items()
    },
}
"""Dataset attributes by column name."""
