"""Where objects that are known only at epochs meet a light cone between two of them.

An object moves on a straight line, evenly in the cone's radius, from its main progenitor to
itself. One with no progenitor, or no descendant, coasts at its velocity, and appears or vanishes
at a random moment. Densities thus pass smoothly from one epoch's to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nbody.cosmology import SPEED_OF_LIGHT, Cosmology
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.compilation import kernel
from nbody.kernels.random import uniform
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from onthefly.products.lightcone.geometry import SkyRegion, images_in_shell
from onthefly.products.lightcone.schema import LightConeParameters

_ROWS_PER_BATCH = 2**14
_MARGIN = 10.0  # Mpc/h: a halo this far outside the cone may still have a satellite in it


@dataclass(frozen=True, eq=False)
class Worldlines:
    """Objects of one epoch, each with `position`, `velocity` and `mass` at both ends of a shell.

    Each exists from the fraction `lives[:, 0]` of the way until `lives[:, 1]`. Its position at its
    own epoch is in the box, and the other is the nearest image.
    """

    rows: Array
    start: Columns
    end: Columns
    lives: Array


@dataclass(frozen=True)
class Interval:
    """The time between two epochs, in a box of side `box_size` (Mpc/h)."""

    cosmology: Cosmology
    box_size: float
    earlier: float
    later: float

    def tracks(self, communicator: Communicator, before: Columns, now: Columns) -> list[Worldlines]:
        """The tracks of this rank's objects `now`, and of those `before` that end. Collective.

        Both have a `key`, `position`, `velocity` and `mass`; those now, their `progenitor`'s key.
        """
        names = ("position", "velocity", "mass")
        then, here = (
            {name: table[name].astype(np.float64) for name in names} for table in (before, now)
        )
        is_linked, found = KeyedTable(communicator, then | {"key": before["key"]}).look_up(
            now["progenitor"]
        )
        start = self._coasted(here, self.later, self.earlier)
        found["position"] -= self.box_size * np.rint(
            (found["position"] - here["position"][is_linked]) / self.box_size
        )
        for name in names:
            start[name][is_linked] = found[name]
        births = uniform(0, "birth on the cone", now["key"].astype(np.uint64)) * ~is_linked
        living = Worldlines(
            np.arange(len(births)), start, here, np.column_stack([births, np.full(len(births), 2)])
        )

        descendants = KeyedTable(communicator, {"key": now["progenitor"][is_linked]})
        rows = np.flatnonzero(~descendants.look_up(before["key"])[0])
        last = take_rows(then, rows)
        deaths = uniform(0, "death on the cone", before["key"][rows].astype(np.uint64))
        lives = np.column_stack([np.zeros(len(rows)), deaths])
        return [
            living,
            Worldlines(rows, last, self._coasted(last, self.earlier, self.later), lives),
        ]

    def _coasted(self, objects: Columns, redshift: float, to: float) -> Columns:
        time = self.cosmology.kick_factor(1 / (1 + redshift), 1 / (1 + to))
        moved = objects["position"] + objects["velocity"] * time
        return {name: values.copy() for name, values in objects.items()} | {"position": moved}


class Shell:
    """The part of one observer's cone that an interval covers."""

    def __init__(self, interval: Interval, cone: LightConeParameters) -> None:
        self._box_size = interval.box_size
        self._region = SkyRegion(*cone.sky)
        self.cone = cone
        self._observer = np.array(cone.observer)
        redshifts = interval.earlier, interval.later, cone.max_redshift, cone.min_redshift
        distances = interval.cosmology.comoving_distance(z=np.array(redshifts))
        self._outer, self._inner, self._farthest, self._nearest = distances.tolist()
        self._logs = np.linspace(0, np.log1p(max(interval.earlier, 0)) + 0.1, 8192)
        self._distances = interval.cosmology.comoving_distance(a=np.exp(-self._logs))

    @property
    def edges(self) -> dict[str, float]:
        """The comoving radii between which the shell lies, as attributes of a file."""
        return {
            "CHI_MIN": max(self._inner, self._nearest),
            "CHI_MAX": min(self._outer, self._farthest),
        }

    @property
    def is_empty(self) -> bool:
        """Whether the interval misses the cone's depth."""
        return self.edges["CHI_MIN"] >= self.edges["CHI_MAX"]

    def crossings(self, tracks: Worldlines, weights: Array | None = None) -> Iterator[Columns]:
        """By object, the images that cross in or near the cone, in one batch or more.

        The columns are `row`, `image`, and the interpolated `position`, `velocity` and `mass`.
        `weights` bound, by row, how many rows the caller will make of a crossing.
        """
        size = self._box_size
        move = tracks.end["position"] - tracks.start["position"]
        # A track may start outside the box, by as much as it moves.
        slack = 2 * np.linalg.norm(move, axis=1).max(initial=0) + _MARGIN
        outer = self.edges["CHI_MAX"] + slack
        inner = self.edges["CHI_MIN"]
        images = images_in_shell(
            self._observer / size, outer / size, inner / size, slack / size, self._region
        )
        images = images[np.lexsort(images.T[::-1])]
        ends = [points["position"] - self._observer for points in (tracks.start, tracks.end)]
        costs = np.ones(len(move), np.int64) if weights is None else weights[tracks.rows]
        radii = (self._outer, max(self._inner, 0.0))
        shifts = images * size
        place = 0
        while True:
            track, image, place = _next_pairs(ends[0], ends[1], shifts, radii, costs, place)
            found = {"image": images[image]}
            fraction = self._fractions(ends[0][track] + found["image"] * size, move[track])
            for name, values in tracks.start.items():
                first = values[track]
                found[name] = first + (fraction * (tracks.end[name][track] - first).T).T
            found["position"] += found["image"] * size - self._observer
            found["row"], lives = tracks.rows[track], tracks.lives[track]
            yield take_rows(found, (lives[:, 0] <= fraction) & (fraction < lives[:, 1]))
            if place >= len(move) * len(images):
                return

    def redshifts_at(self, distances: Array) -> Array:
        """Of comoving distances in or near the shell, in Mpc/h."""
        redshifts: Array = np.expm1(np.interp(distances, self._distances, self._logs))
        return redshifts

    def observed(self, objects: Columns) -> Columns:
        """Those of the objects that are inside the cone, with the `SKY_COLUMNS`."""
        distances = np.linalg.norm(objects["position"], axis=1)
        kept = (distances >= self._nearest) & (distances < self._farthest)
        kept &= self._region.contains(objects["position"])
        objects = take_rows(objects, kept)
        distances = distances[kept]
        position, velocity = objects["position"], objects["velocity"]
        x, y, z = position.T
        redshifts = self.redshifts_at(distances)
        outward = (position * velocity).sum(axis=1) / np.maximum(distances, 1e-300)
        return objects | {
            "position": position.astype(np.float32),
            "velocity": velocity.astype(np.float32),
            "ra": np.degrees(np.arctan2(y, x)) % 360 % 360,
            "dec": np.degrees(np.arctan2(z, np.hypot(x, y))),
            "redshift": redshifts,
            "observed_redshift": redshifts + (1 + redshifts) * outward / SPEED_OF_LIGHT,
            "image": objects["image"].astype(np.int32),
        }

    def _fractions(self, start: Array, move: Array) -> Array:
        """The first root of |start + f move| = outer + f (inner - outer)."""
        change = self._inner - self._outer
        square = (move**2).sum(axis=1) - change**2
        half = (start * move).sum(axis=1) - self._outer * change
        constant = (start**2).sum(axis=1) - self._outer**2
        fractions: Array = -constant / (half + np.sqrt(np.maximum(half**2 - square * constant, 0)))
        return np.clip(fractions, 0, 1)


@kernel
def _next_pairs(
    start: Array, end: Array, shifts: Array, radii: tuple[float, float], costs: Array, place: int
) -> tuple[Array, Array, int]:
    """A batch of the tracks and images that begin inside one radius and end outside the other.

    `place` counts the pairs that have been tried, track by track.
    """
    tracks, images = np.empty(_ROWS_PER_BATCH, np.int64), np.empty(_ROWS_PER_BATCH, np.int64)
    found = spent = 0
    track, image = divmod(place, max(1, len(shifts)))
    while track < len(start) and spent < _ROWS_PER_BATCH:
        while image < len(shifts) and spent < _ROWS_PER_BATCH:
            before = after = 0.0
            for axis in range(3):
                before += (start[track, axis] + shifts[image, axis]) ** 2
                after += (end[track, axis] + shifts[image, axis]) ** 2
            if before < radii[0] ** 2 and after >= radii[1] ** 2:
                tracks[found] = track
                images[found] = image
                found = found + 1
                spent = spent + costs[track]
            image += 1
        if image == len(shifts):
            track = track + 1
            image = 0
    return tracks[:found], images[:found], track * len(shifts) + image
