"""When a seeded run starts, and how its field becomes particles.

The defaults go by σ, the linear rms contrast of the waves up to the Nyquist wavenumber.
`docs/figures.md` has the measurements that they were chosen by.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.errors import InputError
from nbody.initial.noise import checked_fingerprint
from nbody.initial.potentials import RandomField
from nbody.initial.spectrum import LinearSpectrum
from onthefly.config.schema import Parameters

_CONTRAST_AT_START = {1: 0.03, 2: 0.15, 3: 0.25}  # by order
_EARLIEST_START = 199.0
_LATEST_START = 5.0
_LEAD = 1.1  # of the start over the first output, in 1 + z
_GREATEST_BOOST = 1000  # in a, over which the weakest waves would be raised a hundredfold
_FLAT_TRANSFER = 2e-4  # h/Mpc: below this the transfer function is 1 to 0.1%


def field_of(
    parameters: Parameters,
    box: Box,
    cosmology: Cosmology,
    spectrum: LinearSpectrum,
    notes: list[str],
) -> tuple[Parameters, RandomField]:
    """The field, and the parameters with their start and the lattice's correction settled."""
    initial = parameters.initial
    output = parameters.output
    contrast = spectrum.rms_up_to(np.pi / box.spacing)
    start = initial.redshift
    target = None if isinstance(initial.lattice_redshift, str) else initial.lattice_redshift
    if target is not None and not initial.lattice_correction:
        notes.append("initial.lattice_correction is false, so lattice_redshift has no effect")
        target = None
    if start is None:
        natural = _redshift_of(_CONTRAST_AT_START[initial.order] / contrast, cosmology)
        first = max(
            *output.redshifts,
            *output.snapshots,
            *(cone.max_redshift for cone in parameters.cones.values()),
            0,
            target or 0,
        )
        start = math.ceil(
            max(min(natural, _EARLIEST_START), _LATEST_START, _LEAD * (1 + first) - 1)
        )
    if target is not None and not 1 <= (1 + start) / (1 + target) <= 1.001 * _GREATEST_BOOST:
        raise InputError(
            f"initial.lattice_redshift is {target:g}; it must be after the start, at {start:g}, "
            f"and within a factor of {_GREATEST_BOOST} of it in 1 + z"
        )
    if initial.f_nl and (math.isnan(cosmology.n_s) or spectrum.wavenumbers[0] > _FLAT_TRANSFER):
        raise InputError(
            f"initial.f_nl needs the transfer function, so a table must start by k = "
            f"{_FLAT_TRANSFER:g} h/Mpc, and cosmology.n_s must be given"
        )
    target = None if target is None else float(target)
    field = RandomField(
        spectrum,
        initial.seed,
        initial.fixed_amplitude,
        initial.invert_phases,
        initial.order,
        target,
        initial.f_nl,
        noise := Path(initial.white_noise) if initial.white_noise else None,
    )
    settled: dict[str, Any] = {
        "noise_fingerprint": noise and checked_fingerprint(noise, round(box.particles_per_side)),
        "redshift": float(start),
        "lattice_redshift": target,
        "lattice_sigma": None,
        "lattice_displacement": None,
    }
    if initial.lattice_correction and target is None:
        # Rounded, so that another machine's last digits do not make it another run.
        settled |= {"lattice_redshift": "all", "lattice_sigma": float(f"{contrast:.3g}")}
        # A sphere of 0.62 fundamentals has the volume of the mean's cell, which the box lacks.
        moved = spectrum.rms_displacement(0.62 * 2 * math.pi / box.size, math.pi / box.spacing)
        settled["lattice_displacement"] = float(f"{moved:.3g}")
    return parameters.changed(initial=settled), field


def _redshift_of(growth: float, cosmology: Cosmology) -> float:
    """When the growth factor is this, roughly; 0 if that is still to come."""
    a = min(1.0, max(1e-4, growth))
    for _ in range(3):
        found = cosmology.growth(a=a)
        a = min(1.0, max(1e-4, a * (growth / found.first) ** (1 / max(0.3, found.first_rate))))
    return 1 / a - 1
