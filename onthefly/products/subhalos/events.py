"""The events of a track's life: its infalls, its peak, its first pericentre and its end.

They are noted whenever the tracks are followed, which is more often than the epochs.
"""

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import GIGAYEARS_PER_TIME_UNIT, HUBBLE_CONSTANT
from nbody.hooks import State
from nbody.kernels.arrays import Array, Columns
from onthefly.products.subhalos.schema import EVENT_COLUMNS

NO_EVENTS = {
    **{name: np.float32(np.nan) for name in EVENT_COLUMNS},
    "central_mass": np.float32(np.nan),  # at `last_central_redshift`
    "central_vcirc_max": np.float32(np.nan),
    "last_redshift": np.float64(np.nan),  # when it was last followed
    "last_position": np.zeros(3, np.uint32),
    "last_velocity": np.zeros(3, np.float32),
}
"""The columns that a track carries for them, as a new one has them."""

_SHARES = np.linspace(0, 1, 65)  # of an interval: the times at which an orbit is tried
_AT_ONCE = 2**14


def note_events(state: State, heads: Columns, now: Columns) -> None:
    """Bring the `heads` of `Followed` up to date, once their peaks and merger times are."""
    redshift = state.redshift
    is_resolved = heads["size"] > 0
    is_central = is_resolved & (now["host"] < 0)
    virial = np.where(now["virial_size"] > 0, now["virial_size"], heads["size"])
    heads["central_mass"][is_central] = virial[is_central] * state.box.particle_mass
    heads["central_vcirc_max"][is_central] = now["vcirc_max"][is_central]
    has_fallen = (now["host"] >= 0) & np.isfinite(heads["central_mass"])
    is_first = has_fallen & np.isnan(heads["first_infall_redshift"])
    for name, then in (
        ("redshift", "last_central_redshift"),
        ("mass", "central_mass"),
        ("vcirc_max", "central_vcirc_max"),
    ):
        heads[f"infall_{name}"][has_fallen] = heads[then][has_fallen]
        heads[f"first_infall_{name}"][is_first] = heads[then][is_first]
    heads["peak_redshift"][is_resolved & (heads["size"] == heads["peak_size"])] = redshift
    is_fastest = is_resolved & (now["vcirc_max"] == heads["peak_vcirc_max"])
    heads["peak_vcirc_max_redshift"][is_fastest] = redshift

    has_ended = heads["has_sunk"] | (heads["merger_time"] <= state.cosmology.age(z=redshift))
    for name, has_happened in (("disruption", True), ("merger", has_ended)):
        times = heads[f"{name}_redshift"]
        times[has_happened & np.isnan(times)] = redshift
        times[is_resolved] = np.nan
    _note_pericentres(state, heads, now)
    heads["last_redshift"][:] = redshift
    heads["last_position"], heads["last_velocity"] = now["position"].copy(), now["velocity"].copy()


def _note_pericentres(state: State, heads: Columns, now: Columns) -> None:
    """Where the distance from the host has turned from falling to rising since the last time."""
    is_known = np.isfinite(heads["last_redshift"])
    is_open = np.isnan(heads["pericentre_redshift"]) & (now["host"] >= 0)
    rows = np.flatnonzero(is_open & is_known & is_known[now["host"]])
    if not len(rows):
        return
    earlier = float(heads["last_redshift"][rows[0]])
    last = heads["last_position"], heads["last_velocity"]
    ends = np.array(
        [
            *_relative(state, earlier, *last, rows, now["host"][rows]),
            *_relative(
                state, state.redshift, now["position"], now["velocity"], rows, now["host"][rows]
            ),
        ]
    )
    has_turned = ((ends[0] * ends[1]).sum(axis=1) < 0) & ((ends[2] * ends[3]).sum(axis=1) >= 0)
    rows, ends = rows[has_turned], ends[:, has_turned]
    redshifts = (1 + earlier) * ((1 + state.redshift) / (1 + earlier)) ** _SHARES - 1
    ages = state.cosmology.age(z=redshifts) * state.cosmology.h / GIGAYEARS_PER_TIME_UNIT
    span = ages[-1] - ages[0]
    s = (ages - ages[0]) / span
    # Hermite's cubics, through both positions with both velocities.
    cubics = (
        (1 + 2 * s) * (1 - s) ** 2,
        span * s * (1 - s) ** 2,
        s * s * (3 - 2 * s),
        span * s * s * (s - 1),
    )
    for first in range(0, len(rows), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        path = sum(
            end[part, None] * cubic[:, None] for end, cubic in zip(ends, cubics, strict=True)
        )
        distances = np.linalg.norm(path, axis=2)
        times = redshifts[distances.argmin(axis=1)]
        heads["pericentre_redshift"][rows[part]] = times
        heads["pericentre_distance"][rows[part]] = distances.min(axis=1) * (1 + times)


def _relative(
    state: State, redshift: float, position: Array, velocity: Array, rows: Array, hosts: Array
) -> tuple[Array, Array]:
    """Proper positions from the hosts, in Mpc/h, and their rates with the Hubble flow, in km/s."""
    unit = state.box.size / FIXED_POINT_RANGE / (1 + redshift)
    offsets = (position[rows] - position[hosts]).view(np.int32) * unit
    hubble = HUBBLE_CONSTANT * float(state.cosmology.expansion_rate(z=redshift))
    return offsets, velocity[rows] - velocity[hosts] + hubble * offsets
