"""The hook that measures the matter power spectrum at each epoch, and pictures a slice."""

import numpy as np

from nbody.box import FIXED_POINT_RANGE
from nbody.gravity.accuracy import Accuracy, Grids
from nbody.gravity.pm import PowerMeter
from nbody.hooks import BuiltInHook, State
from nbody.parallel.hdf5 import write_hdf5
from nbody.queries import Queries
from onthefly.io.output import Output
from onthefly.products.matter_power.modes import count_modes
from onthefly.products.matter_power.schema import STATISTICS_COLUMNS
from onthefly.products.matter_power.slices import count_slice

_LINEAR_BINS = 24  # each one fundamental wide; the rest keep the last one's relative width
_MOST_PIXELS = 512
_PIXELS_PER_SPACING = 4
_SLICE_SPACINGS = 16


class MatterStatistics(BuiltInHook):
    """Writes both, from the mesh of the gravity that has this accuracy and largest softening."""

    def __init__(self, output: Output, accuracy: Accuracy, largest_softening: float) -> None:
        self._output = output
        self._gravity = accuracy, largest_softening

    def on_start(self, state: State) -> None:
        """Bins reach half the mesh's Nyquist wavenumber, where an alias keeps 1/81 of itself."""
        side = Grids.choose(state.box, *self._gravity).mesh
        communicator = state.communicator
        steps = np.arange(int(np.log(side) * _LINEAR_BINS))
        wide = (_LINEAR_BINS + 0.5) * (1 + 1 / _LINEAR_BINS) ** steps
        edges = np.append(np.arange(_LINEAR_BINS) + 0.5, wide)
        edges = edges[edges <= side / 4]
        lengths = np.sqrt(np.arange(int(np.ceil(edges[-1] ** 2))))
        bins = np.searchsorted(edges, lengths, side="right") - 1
        self.meter = PowerMeter(side, bins.astype(np.int32))
        modes = communicator.sum(count_modes(len(bins), communicator.rank, communicator.size))
        counts = np.bincount(bins + 1, modes)[1:]
        fundamental = 2 * np.pi / state.box.size
        self._bins = {
            "Power/k": fundamental * np.bincount(bins + 1, modes * lengths)[1:] / counts,
            "Power/k_min": fundamental * edges[:-1],
            "Power/k_max": fundamental * edges[1:],
        }
        self._modes = counts.astype(np.int64)
        self._made_for = state.box.size, state.box.particle_count

    def on_epoch(self, state: State) -> None:
        box = state.box
        is_first = state.communicator.rank == 0
        queries = Queries(state)
        if (box.size, box.particle_count) != self._made_for:  # snapshots may be of other boxes
            self.on_start(state)
        assert self.meter is not None
        thickness = min(box.size, _SLICE_SPACINGS * box.spacing)
        pixels = min(_MOST_PIXELS, round(_PIXELS_PER_SPACING * box.particles_per_side))
        unit = box.size**3 * self.meter.side**3 / box.particle_count**2
        bound = int(thickness / box.size * FIXED_POINT_RANGE)
        own = count_slice(queries.backend, queries.particles["position"], bound, pixels)
        picture = state.communicator.sum(own)
        columns = self._bins | {
            "Power/power": unit * queries.power(self.meter) / self._modes,
            "Power/modes": self._modes,
            "Slice/counts": picture.astype(np.uint32),
        }
        datasets = {
            name: STATISTICS_COLUMNS[name].dataset(values if is_first else values[:0])
            for name, values in columns.items()
        }
        attributes = self._output.attributes_at(
            state, ShotNoise=box.spacing**3, SliceThickness=thickness
        )
        path = self._output.epoch_file("statistics", state.redshift)
        write_hdf5(state.communicator, path, datasets, attributes)
