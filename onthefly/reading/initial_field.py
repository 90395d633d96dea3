"""A seeded run's initial field, made again from its parameters."""

import functools
from pathlib import Path

import numpy as np
import scipy.fft

from nbody.errors import InputError
from nbody.initial import noise
from nbody.initial.potentials import Potentials, RandomField, unit_modes
from nbody.initial.spectrum import LinearSpectrum, eisenstein_hu
from nbody.kernels.arrays import Array
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import SlabTransform
from onthefly.io.spectrum import NAME, read_spectrum
from onthefly.reading.files import RunFiles
from onthefly.reading.origins import refuse_unless_seeded
from onthefly.reading.table import Table
from onthefly.statistics.pairs import team
from onthefly.statistics.power import control_excess
from onthefly.statistics.zeldovich import Zeldovich


def white_noise(run: RunFiles) -> Array:
    """See `Run.white_noise`."""
    refuse_unless_seeded(run, "white noise")
    side = run.parameters["box"]["particles_per_side"]
    modes = _unit_modes(run, side)
    values: Array = scipy.fft.irfftn(modes, (side,) * 3, norm="ortho", workers=team().count)
    return values


def linear_field(run: RunFiles, redshift: float) -> Array:
    """See `Run.linear_field`."""
    refuse_unless_seeded(run, "linear field")
    initial, box = run.parameters["initial"], run.parameters["box"]
    field = RandomField(
        _spectrum(run),
        initial["seed"],
        initial["fixed_amplitude"],
        initial["invert_phases"],
        f_nl=initial.get("f_nl", 0.0),
        white_noise=_noise_file(run),
    )
    transform = SlabTransform(Communicator(), Threads(team().count), box["particles_per_side"])
    potentials = Potentials(transform, box["size"])
    modes = potentials.linear_density(field, run.cosmology)
    growth = _growth(run, redshift)[0]
    return transform.inverse(lambda planes: growth * modes[planes] * potentials.is_kept(planes))


def zeldovich(run: RunFiles, redshift: float, redshift_space: bool) -> Zeldovich:
    """See `Run.zeldovich`."""
    refuse_unless_seeded(run, "linear field")
    box, spectrum, (growth, rate) = run.parameters["box"], _spectrum(run), _growth(run, redshift)
    return Zeldovich(
        box["size"],
        rate * redshift_space,
        box["particles_per_side"],
        LinearSpectrum(spectrum.wavenumbers, spectrum.power * growth**2),
        functools.partial(_unit_modes, run),
    )


def with_less_variance(run: RunFiles, table: Table) -> Table:
    """An epoch's matter spectrum, less its control variate's departure from the mean."""
    control = zeldovich(run, float(table.attributes["Redshift"]), False)
    edges = np.append(table["k_min"], table["k_max"][-1])
    columns = dict(table) | {"power": table["power"] - control_excess(control, edges)}
    return Table(columns.__getitem__, table.column_attributes, table.attributes)


def _growth(run: RunFiles, redshift: float) -> tuple[float, float]:
    if not -1 < redshift <= 10_000:
        raise InputError(f"the redshift must be above -1 and at most 10000, not {redshift}")
    return run.cosmology.growth(z=redshift)[:2]


def _spectrum(run: RunFiles) -> LinearSpectrum:
    if run.parameters["initial"]["power_spectrum"] == "eisenstein_hu":
        return eisenstein_hu(run.cosmology)
    if (stored := read_spectrum(run.directory)) is None:
        raise InputError(f"the linear field needs {run.directory / NAME}; --resume makes it again")
    return stored.spectrum


def _noise_file(run: RunFiles) -> Path | None:
    initial = run.parameters["initial"]
    if "white_noise" not in initial:
        return None
    path = Path(initial["white_noise"])
    digest = noise.checked_fingerprint(path, run.parameters["box"]["particles_per_side"])
    if digest != initial["noise_fingerprint"]:
        raise InputError(f"{path} is not the noise that the run started from")
    return path


def _unit_modes(run: RunFiles, side: int) -> Array:
    """As rfftn gives them, on a lattice that may be coarser than the run's."""
    initial = run.parameters["initial"]
    signed = (np.arange(side) + side // 2) % side - side // 2
    z = np.arange(side // 2 + 1)
    if path := _noise_file(run):
        values = noise.open_noise(path, run.parameters["box"]["particles_per_side"])
        modes: Array = scipy.fft.rfftn(values.astype(np.float32), norm="ortho")
        modes = modes[np.ix_(signed, signed, z)]
        if initial["fixed_amplitude"]:
            modes /= np.maximum(abs(modes), 1e-30)
    else:
        modes = np.empty((side, side, len(z)), np.complex64)

        def fill(plane: int) -> None:
            waves = signed[plane : plane + 1, None], signed[:, None], z
            modes[plane] = unit_modes(initial["seed"], *waves, initial["fixed_amplitude"])

        team().map(fill, range(side))
        # The run has no use for the Nyquist modes, but white noise needs them, as of a real field.
        own = np.arange(side**2).reshape(side, side)
        opposite = own[-signed][:, -signed]
        for plane in (modes[..., last] for last in z[2 * z % side == 0]):
            plane[...] = np.where(own > opposite, plane.ravel()[opposite].conj(), plane)
            plane[own == opposite] = np.sqrt(2) * plane[own == opposite].real
    modes *= -1 if initial["invert_phases"] else 1
    return modes
