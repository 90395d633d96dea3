"""Whether a snapshot's velocities are what gravity would have given its particles.

By continuity, the velocities say how fast the box's longest waves grow. Theory says so too.
"""

import math

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import HUBBLE_CONSTANT, Cosmology
from nbody.errors import InputError
from nbody.kernels.arrays import Array
from nbody.kernels.compilation import kernel
from nbody.parallel.communicator import Communicator
from nbody.particles import Particles
from nbody.snapshot.header import SnapshotHeader

_WAVES = 13  # half of the 26 with no component beyond ±1
_IN_STEP = 0.9  # a correlation of waves and their growth that random velocities never reach
_LINEAR = 0.1  # the rms contrast in those waves
_REFUSED, _NOTED, _NOTED_LATE = 1.6, 1.2, 3.0  # factors from theory's rate
_FASTEST = 18_000.0  # km/s rms over √a: thirty times the usual


def check_motion(
    communicator: Communicator, header: SnapshotHeader, cosmology: Cosmology, particles: Particles
) -> list[str]:
    """Refuse velocities in the wrong units, or return a note on odd ones. Collective."""
    a = 1 / (1 + header.redshift)
    count = header.box.particle_count
    sums = _sum_waves(particles["position"], particles["momentum"])
    waves, slopes, squares = (
        sum(part) / count for part in zip(*communicator.gather_all(sums), strict=True)
    )
    rate = HUBBLE_CONSTANT * float(cosmology.expansion_rate(a=a)) * cosmology.growth(a=a).first_rate
    changes = slopes * (2 * np.pi / header.box.size) / (a * a * rate)
    power = float(np.vdot(waves, waves).real)
    speed = math.sqrt(squares) / a
    along, change = float(np.vdot(waves, changes).real), float(np.vdot(changes, changes).real)
    is_linear = 2 * power < _LINEAR**2
    complaint = None
    is_grave = False
    # Below this, the waves are the rounding of a lattice's positions.
    if count >= 64 and power > 1e-12 and abs(along) > _IN_STEP * math.sqrt(power * change):
        ratio = along / power
        factor = max(ratio, 1 / ratio) if ratio > 0 else math.inf
        is_grave = is_linear and factor > _REFUSED
        if factor > (_NOTED if is_linear else _NOTED_LATE):
            complaint = f"its longest waves grow {ratio:.3g} times as fast as linear theory says"
    if speed > _FASTEST * math.sqrt(a):
        complaint = complaint or f"its rms speed is {speed:.3g} km/s"
        is_grave = True
    if speed == 0 and power > 1e-12:
        complaint = "all its particles are at rest"
    if complaint is None:
        return []
    with communicator.agreeing_on_input():
        if is_grave and not header.trusts_velocities:
            raise InputError(
                f"{header.files[0]}: the velocities cannot be right: {complaint}. Set "
                "initial.velocity_unit (0.001 for m/s; 1 to take them as they are), or "
                f"initial.velocities if a factor of sqrt(a) = {math.sqrt(a):.3g} is amiss"
            )
    return [f"{header.files[0]}: {complaint}; see initial.velocity_unit and initial.velocities"]


@kernel
def _sum_waves(position: Array, momentum: Array) -> tuple[Array, Array, float]:
    """The sums of exp(i n·θ), of its slope along each momentum, and of the squared momenta."""
    waves, slopes = np.zeros(_WAVES, np.complex128), np.zeros(_WAVES, np.complex128)
    phases = np.ones((3, 3), np.complex128)
    squares = 0.0
    for row in range(len(position)):
        for axis in range(3):
            angle = position[row, axis] * (2 * math.pi / FIXED_POINT_RANGE)
            phases[axis, 2] = complex(math.cos(angle), math.sin(angle))
            phases[axis, 0] = phases[axis, 2].conjugate()
            squares += float(momentum[row, axis]) ** 2
        for wave in range(_WAVES):
            x = wave // 9
            y = wave // 3 % 3
            z = wave % 3
            phase = phases[0, x] * phases[1, y] * phases[2, z]
            along = (x - 1) * momentum[row, 0] + (y - 1) * momentum[row, 1]
            waves[wave] += phase
            slopes[wave] += 1j * (along + (z - 1) * momentum[row, 2]) * phase
    return waves, slopes, squares
