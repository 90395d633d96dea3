"""The hook that measures the matter power spectrum at each epoch, and pictures a slice."""

import numpy as np

from nbody.arrays import Array, Columns
from nbody.gravity.accuracy import Accuracy, Grids
from nbody.hooks import Hook, State
from nbody.parallel.files import Dataset, described, write_hdf5
from onthefly.output import Output

_LINEAR_BINS = 24  # each one fundamental wide; the rest keep the last one's relative width
_MOST_PIXELS = 512
_PIXELS_PER_SPACING = 4
_SLICE_SPACINGS = 16
_COLUMNS = {
    "Power/k": described("h/Mpc", "Mean wavenumber of the bin's modes"),
    "Power/k_min": described("h/Mpc", "The bin's lower edge"),
    "Power/k_max": described("h/Mpc", "The bin's upper edge"),
    "Power/power": described("Mpc^3 / h^3", "Matter power, with no shot noise taken off"),
    "Power/modes": described("1", "Wave vectors in the bin, k and -k both counted"),
    "Slice/counts": described("particles", "By x and y, those with z under SliceThickness"),
}


class MatterStatistics(Hook):
    """Writes both, from the mesh of the gravity that has this accuracy and largest softening."""

    def __init__(self, output: Output, accuracy: Accuracy, largest_softening: float) -> None:
        self._output = output
        self._gravity = accuracy, largest_softening

    def on_epoch(self, state: State) -> None:
        box, is_first = state.box, state.communicator.rank == 0
        thickness = min(box.size, _SLICE_SPACINGS * box.spacing)
        columns = _power(state, Grids.choose(box, *self._gravity).mesh)
        columns["Slice/counts"] = _slice(state, thickness)
        datasets = {
            name: Dataset(values if is_first else values[:0], _COLUMNS[name])
            for name, values in columns.items()
        }
        attributes = self._output.attributes_at(
            state, ShotNoise=box.spacing**3, SliceThickness=thickness
        )
        path = self._output.epoch_file("statistics", state.redshift)
        write_hdf5(state.communicator, path, datasets, attributes)


def _power(state: State, side: int) -> Columns:
    """To half the mesh's Nyquist wavenumber, where an alias keeps 1/81 of its amplitude."""
    steps = np.arange(int(np.log(side) * _LINEAR_BINS))
    wide = (_LINEAR_BINS + 0.5) * (1 + 1 / _LINEAR_BINS) ** steps
    edges = np.append(np.arange(_LINEAR_BINS) + 0.5, wide)
    edges = edges[edges <= side / 4]
    top = int(edges[-1])
    x, z = np.ogrid[: top + 1, : top + 1]
    signs = ((1 + (x > 0)) * (1 + (z > 0))).ravel()
    window = (np.sinc(x / side) * np.sinc(z / side)).ravel() ** -8
    planes = []
    for y, squares in state.density_power(side, top):
        lengths = np.sqrt(x * x + y * y + z * z).ravel()
        bins = np.searchsorted(edges, lengths, side="right")
        sums = signs, signs * lengths, squares.ravel() * window * np.sinc(y / side) ** -8
        planes.append([np.bincount(bins, each, len(edges) + 1)[1:-1] for each in sums])
    # Added plane by plane in order, so that the sum does not depend on the ranks.
    counts, lengths, power = np.sum(
        [p for part in state.communicator.gather_all(planes) for p in part], axis=0
    )
    fundamental = 2 * np.pi / state.box.size
    return {
        "Power/k": fundamental * lengths / counts,
        "Power/k_min": fundamental * edges[:-1],
        "Power/k_max": fundamental * edges[1:],
        "Power/power": state.box.size**3 * side**3 / state.box.particle_count**2 * power / counts,
        "Power/modes": counts.astype(np.int64),
    }


def _slice(state: State, thickness: float) -> Array:
    pixels = min(_MOST_PIXELS, round(_PIXELS_PER_SPACING * state.box.particles_per_side))
    position = state.fixed_positions
    inside = position[position[:, 2] < int(thickness / state.box.size * 2**32), :2]
    x, y = inside.T.astype(np.int64) * pixels >> 32
    counts: Array = state.communicator.sum(np.bincount(x * pixels + y, minlength=pixels**2))
    return counts.reshape(pixels, pixels).astype(np.uint32)
