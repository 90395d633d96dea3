"""Count a cone's crossings into shells, and write each shell's map once the cone has passed it.

Shell k lies from k to k + 1 widths. A cone with no width has one shell for each step.
"""

import math
from typing import NamedTuple

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.cosmology import HUBBLE_CONSTANT, SPEED_OF_LIGHT, Cosmology
from nbody.hooks import Drift, HookState, State
from nbody.kernels.arrays import Array, Columns, even_edges
from nbody.parallel.hdf5 import write_hdf5
from nbody.queries import DriftQueries
from onthefly.io.columns import datasets_of
from onthefly.io.format import FORMAT_VERSION
from onthefly.io.output import Output
from onthefly.products.lightcone.crossing import cuts_of_sky
from onthefly.products.lightcone.estimates import maps_held, margin_angle, shells_in_a_step
from onthefly.products.lightcone.geometry import SkyRegion, images_in_shell
from onthefly.products.lightcone.kernels.sky import Bins, Cone
from onthefly.products.lightcone.maps import (
    Cards,
    ConeCounter,
    added_up,
    share_of_lists,
    share_of_maps,
    write_map,
)
from onthefly.products.lightcone.schema import MARGIN_COLUMNS, LightConeParameters

_WIDE_SKY = 0.1  # the share of its pixels from which a map is quicker to add up than lists
_COMMENTS = {
    "CHI_MIN": "[Mpc/h] comoving inner radius",
    "CHI_MAX": "[Mpc/h] comoving outer radius",
    "Z_MIN": "redshift of the inner radius",
    "Z_MAX": "redshift of the outer radius",
}


class _Step(NamedTuple):
    """`cones` are the cone itself and, if it has a margin, one that is wider by `angle` degrees."""

    number: int
    start: float
    angle: float
    cones: list[LightConeParameters]
    pixels: range  # all that they can reach


class MapShells:
    """The maps and margins of one cone. All is collective."""

    def __init__(
        self, state: State, output: Output, number: int, cone: LightConeParameters
    ) -> None:
        self._communicator = state.communicator
        self._box = state.box
        self._cosmology = state.cosmology
        self._output = output
        self._number = number
        self._cone = cone
        self._width = cone.shell_width or 0.0
        self._unit = state.box.size / FIXED_POINT_RANGE
        self._observer = np.rint(np.array(cone.observer) / self._unit).astype(np.int64)
        self._earliest, self._latest = 1 / (1 + cone.max_redshift), 1 / (1 + cone.min_redshift)
        self._farthest = self._distance(self._earliest)
        self._first = math.ceil(self._farthest / self._width - 1e-9) - 1 if self._width else 0
        self._open = self._first  # the farthest shell that has not been written whole
        self._counters: list[ConeCounter] = []
        # What earlier steps have left in it, for each of the `cones`; and the first one's margin.
        self._left = [_no_counts()] * (1 + cone.has_margin)
        self._angle: float | None = None
        self._last_step = state.step

    def get_state(self) -> HookState:
        """This rank's counts in the shell that is open."""
        if not self._width:
            return {}
        return {"open": self._open, "left": self._left, "angle": self._angle}

    def set_state(self, state: HookState) -> None:
        """Take back those of `get_state`, spread over the ranks in any way."""
        self._open, self._angle = state["open"], state["angle"]
        self._left = [added_up([counts]) for counts in state["left"]]

    def begin_step(self, drift: Drift, start: float) -> None:
        """`start` is the scale factor from which this step is on the cone."""
        angle = margin_angle(self._cone, self._distance(start))
        cones = [self._cone, *[self._cone.widened(angle)] * self._cone.has_margin]
        pixels = SkyRegion(*cones[-1].sky).ring_pixels(self._cone.nside)
        self._step = _Step(drift.step, start, angle, cones, pixels)
        self._last_step = drift.step
        self._angle = angle if self._angle is None else self._angle

    def count(self, drift: Drift, sweep: Cone) -> tuple[Array, Array]:
        """Count one drift. Returns the rows of the sampled particles that cross, and the images.

        It takes one pass over the particles for each set of maps that fits in memory.
        """
        queries = DriftQueries(drift)
        momentum = queries.backend.greatest_length(queries.particles["momentum"])
        travel = (1.001 * momentum * drift.fixed_point_factor + 1) / FIXED_POINT_RANGE
        skies = [sweep._replace(**cuts_of_sky(cone)) for cone in self._step.cones]
        skies[1:] = [sky._replace(sampled_below=0) for sky in skies[1:]]
        shifts = [self._shifts(cone, sweep, travel) for cone in self._step.cones]
        last = self._shell_at(min(drift.end, self._latest))
        width = self._width / self._unit
        found: list[Array] = []
        while True:
            top = self._open
            if not self._counters:
                self._make_counters(drift)
            low = max(last, top + 1 - self._counters[0].depth)
            pixels = self._step.pixels
            bins = Bins(*map(float, (width and 1 / width, low, top, pixels.start, len(pixels))))
            # The first pass and the last take in whatever rounding puts beyond their shells.
            farthest = min(sweep.farthest, (top + 1) * width) if found else sweep.farthest
            nearest = low * width if low > last else sweep.nearest
            rows = [
                counter.count(
                    drift, images, sky._replace(bins=bins, farthest=farthest, nearest=nearest)
                )
                for counter, images, sky in zip(self._counters, shifts, skies, strict=True)
            ]
            found.append(rows[0])
            if low == last:
                return self._counters[0].union(found), shifts[0]
            self._write_down_to(low, None)

    def end_step(self, end: float) -> None:
        """Write the shells that the cone has passed by this scale factor."""
        last, top = self._shell_at(end), self._open
        if not self._width or end >= self._latest:
            self._write_down_to(last, end)
            self._open = -1 if self._width else 0
            return
        counters = self._counters
        self._write_down_to(last + 1, None)
        self._left = [
            added_up([left, counter.listed(top - last)])
            for left, counter in zip(self._left, counters, strict=True)
        ]

    def write_open_shell(self, end: float) -> None:
        """As far as a run has got that ends inside the cone. One that goes on replaces it."""
        if self._width and self._open >= 0 and self._angle is not None:
            angle = margin_angle(self._cone, self._distance(end))
            pixels = SkyRegion(*self._cone.widened(angle).sky).ring_pixels(self._cone.nside)
            sums = [share_of_lists(self._communicator, pixels, left) for left in self._left]
            self._write(self._open, pixels, sums, end)

    def _make_counters(self, drift: Drift) -> None:
        step = self._step
        share = self._box.particle_count / self._communicator.size
        wanted = min(self._open + 1, shells_in_a_step(self._cone, self._cosmology, step.start))
        held = maps_held(len(step.pixels), wanted, share)
        self._counters = [
            ConeCounter(drift, step.pixels, held or wanted, held > 0) for _ in step.cones
        ]

    def _write_down_to(self, last: int, end: float | None) -> None:
        """`end` is the scale factor at which the last one is cut short, if it is."""
        step, communicator = self._step, self._communicator
        share_of_sky = SkyRegion(*self._cone.sky).fraction * 12 * self._cone.nside**2
        is_wide = self._counters[0].keeps_maps and share_of_sky > _WIDE_SKY * len(step.pixels)
        for slot, shell in enumerate(range(self._open, last - 1, -1)):
            sums = [
                share_of_maps(communicator, counter.whole_map(slot, left))
                if is_wide
                else share_of_lists(
                    communicator, step.pixels, added_up([left, counter.listed(slot)])
                )
                for left, counter in zip(self._left, self._counters, strict=True)
            ]
            self._write(shell, step.pixels, sums, end if shell == last else None)
            self._left = [_no_counts()] * len(self._left)
            self._angle = step.angle if self._width else None
        self._open = last - 1
        self._counters = []

    def _write(self, shell: int, pixels: range, sums: list[Array], end: float | None) -> None:
        communicator, output = self._communicator, self._output
        if self._width:
            name = f"shell{self._first - shell + 1:05d}"
            start = self._earliest if shell == self._first else self._time_at(shell + 1)
            edges = edges_between(self._cosmology, start, end or self._time_at(shell))
            edges |= {"CHI_MAX": (shell + 1) * self._width} if shell < self._first else {}
            edges |= {} if end else {"CHI_MIN": shell * self._width}
        else:
            name = f"step{self._step.number:05d}"
            edges = edges_between(self._cosmology, self._step.start, end or 1.0)
        if self._cone.has_margin:
            beside = sums[1] - sums[0]
            places = np.flatnonzero(beside)
            first = pixels.start + even_edges(len(pixels), communicator.size)[communicator.rank]
            columns = {"pixel": first + places, "count": beside[places].astype(np.uint32)}
            more = {"Step": self._last_step, "Margin": self._angle, **edges}
            write_hdf5(
                communicator,
                output.cone_margin(self._number, name),
                datasets_of("", columns, MARGIN_COLUMNS),
                output.attributes_in(self._box, **more),
            )
        cards: Cards = {
            **{key: (value, _COMMENTS[key]) for key, value in edges.items()},
            "PARTMASS": (self._box.particle_mass, "[Msun/h] particle mass"),
            "FORMATV": (FORMAT_VERSION, "onthefly format version"),
            "PARAMS": (output.parameters_as_json, ""),
        }
        path = output.cone_map(self._number, name)
        write_map(communicator, path, self._cone.nside, pixels, sums[0], cards)

    def _distance(self, scale_factor: float) -> float:
        return float(self._cosmology.comoving_distance(a=scale_factor))

    def _shell_at(self, scale_factor: float) -> int:
        if not self._width:
            return 0
        return min(self._open, int(max(0.0, self._distance(scale_factor)) / self._width))

    def _time_at(self, edge: int) -> float:
        """The scale factor at so many widths, by Newton's method from the observer outwards."""
        redshift = 0.0
        for _ in range(100):
            rate = HUBBLE_CONSTANT * float(self._cosmology.expansion_rate(z=redshift))
            step = (edge * self._width - self._distance(1 / (1 + redshift))) * rate / SPEED_OF_LIGHT
            redshift += step
            if abs(step) < 1e-13 * (1 + redshift):
                break
        return 1 / (1 + redshift)

    def _shifts(self, cone: LightConeParameters, sweep: Cone, travel: float) -> Array:
        """From the observer to each image of the box that may be met, in fixed-point units."""
        outer, inner = (r / FIXED_POINT_RANGE for r in (sweep.outer, sweep.inner))
        observer = self._observer / FIXED_POINT_RANGE
        images = images_in_shell(observer, outer, inner, travel, SkyRegion(*cone.sky))
        shifts: Array = ((images[np.lexsort(images.T)] << 32) - self._observer).astype(np.float64)
        return shifts


def edges_between(cosmology: Cosmology, start: float, end: float) -> dict[str, float]:
    """The attributes of a shell between two scale factors."""
    outer, inner = (float(cosmology.comoving_distance(a=a)) for a in (start, end))
    return {"CHI_MIN": inner, "CHI_MAX": outer, "Z_MIN": 1 / end - 1, "Z_MAX": 1 / start - 1}


def _no_counts() -> Columns:
    return {"pixel": np.empty(0, np.int64), "count": np.empty(0, np.int64)}
