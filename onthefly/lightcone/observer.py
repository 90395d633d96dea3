"""The hook that records one observer's light cone: a shell of particles and a map per step.

Crossings are found in every drift, where paths are exactly straight. Sub-steps thus keep the
particles of halos on their orbits, which a chord across the whole step would cut through.
"""

from dataclasses import dataclass

import numpy as np

from nbody.arrays import Array, Columns, join_rows, take_rows
from nbody.box import FIXED_POINT_RANGE
from nbody.hooks import Drift, Hook, State
from nbody.parallel.files import Dataset, described, write_hdf5
from onthefly.lightcone.crossing import Sweep, meet
from onthefly.lightcone.geometry import images_in_shell
from onthefly.lightcone.maps import Cards, CountMap
from onthefly.lightcone.spool import Spool
from onthefly.output import FORMAT_VERSION, Output
from onthefly.parameters.products import LightConeParameters
from onthefly.subsamples import NEITHER, classify

_CANDIDATES_PER_BATCH = 2**20  # particle images tested at once on a rank of average load
_CROSSINGS_PER_CHUNK = 2**16
_TYPES = {"pos": "3f4", "vel": "3f4", "pid": "u8", "redshift": "f4"}
_COLUMNS = {
    "pos": described("Mpc/h", "Comoving position from the observer, at the crossing"),
    "vel": described("km/s", "Peculiar velocity at the crossing"),
    "pid": described("1", "Particle ID"),
    "redshift": described("1", "Cosmological redshift of the crossing"),
}


@dataclass
class _Shell:
    """What has crossed so far in this step. `sections` counts the rows by drift and image."""

    start: float
    counts: CountMap
    particles: Spool
    sections: list[Array]


class LightCone(Hook):
    """Writes what crosses the past light cone of one observer at z = 0."""

    def __init__(
        self, output: Output, number: int, cone: LightConeParameters, fractions: tuple[float, float]
    ) -> None:
        self._output = output
        self._number = number
        self._cone = cone
        self._fractions = fractions
        self._region = cone.region
        self._earliest, self._latest = 1 / (1 + cone.max_redshift), 1 / (1 + cone.min_redshift)
        self._shell: _Shell | None = None

    def on_start(self, state: State) -> None:
        self._unit = state.box.size / FIXED_POINT_RANGE
        self._observer = np.rint(np.array(self._cone.observer) / self._unit).astype(np.int64)
        self._farthest = float(state.cosmology.comoving_distance(self._earliest))
        self._nearest = float(state.cosmology.comoving_distance(self._latest))

    def on_drift(self, drift: Drift) -> None:
        if drift.end <= self._earliest or drift.start >= self._latest:
            return
        if self._shell is None:
            counts = CountMap(drift.communicator, self._cone.nside)
            spool = Spool(self._output.directory, _TYPES)
            self._shell = _Shell(max(drift.start, self._earliest), counts, spool, [])
        sweep = Sweep.between(drift.cosmology, drift.start, drift.end)
        outer, inner = sweep.outer / drift.box.size, sweep.inner / drift.box.size
        observer = self._observer / FIXED_POINT_RANGE
        travel = drift.farthest_move / drift.box.size
        images = images_in_shell(observer, outer, inner, travel, self._region)
        batch = max(1, _CANDIDATES_PER_BATCH * drift.communicator.size // drift.box.particle_count)
        for first in range(0, len(images), batch):
            shifts = (images[first : first + batch] << 32) - self._observer
            self._record(drift, sweep, shifts, self._shell)

    def on_step(self, state: State) -> None:
        if self._shell is not None:
            self._write(state, self._shell)
            self._shell.particles.close()
            self._shell = None

    def _record(self, drift: Drift, sweep: Sweep, shifts: Array, shell: _Shell) -> None:
        rows, images = drift.crossings(shifts, sweep.outer, sweep.inner)
        pixels, sampled = [], []
        for first in range(0, max(1, len(rows)), _CROSSINGS_PER_CHUNK):
            part = slice(first, first + _CROSSINGS_PER_CHUNK)
            seen = self._interpolate(drift, sweep, shifts, rows[part], images[part])
            pixels.append(shell.counts.pixels_of(seen["pos"]))
            classes = classify(drift.ids_of(seen["row"]), self._fractions)
            sampled.append(take_rows(seen, classes != NEITHER))
        shell.counts.add(np.concatenate(pixels))

        seen = join_rows(sampled)
        # Slabs ascend in x, so sorting by x makes the ranks' rows one list on any rank count.
        ids, x = drift.ids_of(seen["row"]), drift.fixed_positions_of(seen["row"])[:, 0]
        seen = take_rows(seen, np.lexsort((ids, x, seen["image"])))
        shell.sections.append(np.bincount(seen["image"], minlength=len(shifts)))
        shell.particles.append(
            {
                "pos": seen["pos"],
                "vel": drift.velocities_at(seen["row"], seen["scale_factor"]),
                "pid": drift.ids_of(seen["row"]),
                "redshift": 1 / seen["scale_factor"] - 1,
            }
        )

    def _interpolate(
        self, drift: Drift, sweep: Sweep, shifts: Array, rows: Array, images: Array
    ) -> Columns:
        """Those of the crossings that lie within the cone's depth and sky region."""
        starts = drift.fixed_positions_of(rows) + shifts.take(images, axis=0)
        points, distances, times = meet(starts, drift.fixed_displacements(rows), self._unit, sweep)
        kept = self._region.contains(points)
        if drift.start < self._earliest:
            kept &= distances < self._farthest
        if drift.end > self._latest:
            kept &= distances >= self._nearest
        crossings = {"row": rows, "image": images, "pos": points, "scale_factor": times}
        return crossings if kept.all() else take_rows(crossings, kept)

    def _write(self, state: State, shell: _Shell) -> None:
        end = min(state.scale_factor, self._latest)
        outer, inner = (float(state.cosmology.comoving_distance(a)) for a in (shell.start, end))
        cards = {
            "CHI_MIN": (inner, "[Mpc/h] comoving inner radius"),
            "CHI_MAX": (outer, "[Mpc/h] comoving outer radius"),
            "Z_MIN": (1 / end - 1, "redshift of the inner radius"),
            "Z_MAX": (1 / shell.start - 1, "redshift of the outer radius"),
            "PARTMASS": (state.box.particle_mass, "[Msun/h] particle mass"),
        }
        edges = {name: value for name, (value, _) in cards.items() if name != "PARTMASS"}
        attributes = self._output.attributes_with(state, Observer=self._cone.observer, **edges)
        sections = np.concatenate([np.empty(0, np.int64), *shell.sections])
        datasets = {
            name: Dataset(shell.particles.column(name), described_as, sections)
            for name, described_as in _COLUMNS.items()
        }
        path = self._output.cone_particles(self._number, state.step)
        write_hdf5(state.communicator, path, datasets, attributes)
        provenance: Cards = {
            "FORMATV": (FORMAT_VERSION, "onthefly format version"),
            "PARAMS": (self._output.parameters_as_json, ""),
        }
        shell.counts.write(self._output.cone_map(self._number, state.step), {**cards, **provenance})
