"""The hooks that write each model's galaxies, in the box and on the cones."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nbody.errors import InputWarning
from nbody.kernels.arrays import Array, Columns, take_rows
from nbody.kernels.random import normal, uniform
from onthefly.galaxies.completeness import MOST_MISSING
from onthefly.galaxies.hod import Hod, HodHalos, Tracers, occupy_all, populate_all
from onthefly.galaxies.occupation import THOUSAND, Hosts
from onthefly.galaxies.rsd import apply_rsd
from onthefly.galaxies.sham import Matcher, scattered_masses
from onthefly.galaxies.tracers import (
    TracerHalos,
    occupations_of,
    rank_halos,
)
from onthefly.products.context import Context
from onthefly.products.lightcone.halos import HALO_TRACKS
from onthefly.products.lightcone.objects import Epoch, FromCatalogs
from onthefly.products.lightcone.satellites import NestedWorldlines
from onthefly.products.lightcone.shells import Shell, Worldlines
from onthefly.products.mocks.schema import GALAXY_COLUMNS
from onthefly.products.mocks.sham_hosts import columns_read, load_hosts

_RANGES = [f"np{kind}{sample}" for kind in ("start", "out") for sample in "AB"]
_RECEIVED = [f"{name}_merge" for name in (*_RANGES, "rowsA", "rowsB")]
_HOD_READS = HALO_TRACKS | {
    "halos/Halos": (*HALO_TRACKS["halos/Halos"], "sigmav3d_L2com", *_RANGES),
    "halos/Cleaning": ("N_total", "is_merged_to", *_RECEIVED),
    **{f"halos/Subsamples/{sample}": ("pid", "pos", "vel") for sample in "AB"},
}


class HodGalaxies(FromCatalogs):
    """Those of the halo occupation distribution."""

    reads = _HOD_READS

    def write(self, epoch: Epoch) -> None:
        settings = epoch.parameters.galaxies.hod
        hod = Hod(**settings.model_dump(include=set(Hod.__annotations__)))

        def load(redshift: float) -> HodHalos:
            rows = _halo_rows(epoch, redshift)
            return HodHalos.load(
                epoch.run, redshift, settings.cleaned, settings.seed, settings.subsample, rows
            )

        tracers = hod.as_tracers(settings.line_of_sight)
        _write_draw(epoch, tracers, {"lrg": "hod"}, load, settings.allow_incomplete)


class TracerGalaxies(FromCatalogs):
    """Those of all the tracers that are on."""

    reads = _HOD_READS | {"halos/Halos": (*_HOD_READS["halos/Halos"], "r25_L2com", "r98_L2com")}

    def write(self, epoch: Epoch) -> None:
        tracers = epoch.parameters.galaxies.tracers
        first = next(iter(tracers.values()))
        needs_particles = any(table.satellites != "nfw" for table in tracers.values())
        samples = first.subsample if needs_particles else ""

        def load(redshift: float) -> TracerHalos:
            rows = _halo_rows(epoch, redshift)
            halos = TracerHalos.load(epoch.run, redshift, first.cleaned, first.seed, samples, rows)
            rank_halos(halos, epoch.communicator, tracers)
            return halos

        may_lack = any(table.allow_incomplete for table in tracers.values())
        _write_draw(epoch, tracers, {name: name for name in tracers}, load, may_lack)


def _write_draw(
    epoch: Epoch,
    tracers: Tracers,
    folders: Mapping[str, str],
    load: Callable[[float], HodHalos],
    may_lack: bool,
) -> None:
    """Each tracer's galaxies into its folder, in the box and on the cones."""
    now = load(epoch.redshift)
    galaxies, lack = populate_all(now, tracers)
    for name, folder in folders.items():
        epoch.write(f"galaxies/{folder}", "Galaxies", GALAXY_COLUMNS, galaxies.pop(name))
    if not may_lack:
        _warn_of_lack(epoch, lack)
    if not epoch.shells:
        return
    epochs = now, load(epoch.earlier)
    tracks = epoch.halo_tracks(now.halos, epochs[1].halos)

    def occupy(name: str, shell: Shell, which: int, found: Columns) -> tuple[Array, Columns]:
        redshifts = shell.redshifts_at(np.linalg.norm(found["position"], axis=1))
        hosts = Hosts(found["row"], found["mass"], 1 / (1 + redshifts))
        return occupy_all(epochs[which], tracers, hosts, (name,))[0][name]

    for name, table in tracers.items():
        means = (
            occupations_of(name, table, each.halos["mass"], each.redshift)[1] for each in epochs
        )
        weights = [1 + np.minimum(mean, 1e6).astype(np.int64) for mean in means]
        _write_cones(epoch, folders[name], epochs, tracks, functools.partial(occupy, name), weights)


def _halo_rows(epoch: Epoch, redshift: float) -> slice:
    return epoch.share(epoch.run.table("halos", redshift, "Halos"))


def _warn_of_lack(epoch: Epoch, lack: Sequence[int]) -> None:
    """Where the box's own halos lack more than the mass function foretold."""
    wanted, lacking = epoch.communicator.sum(lack).tolist()
    if epoch.communicator.rank == 0 and lacking > max(THOUSAND, MOST_MISSING * wanted):
        warnings.warn(
            f"at z = {epoch.redshift:g}, {lacking / wanted:.0%} of the satellites are missing for "
            "want of subsample particles; a run with larger subsamples would carry them",
            InputWarning,
            stacklevel=2,
        )


def _write_cones(
    epoch: Epoch,
    name: str,
    epochs: Sequence[HodHalos],
    tracks: list[Worldlines],
    occupy: Callable[[Shell, int, Columns], tuple[Array, Columns]],
    weights: Sequence[Array],
) -> None:
    """Galaxies keep their places and motions within a halo, and cross when it does."""
    size = epoch.run.box.size

    def describe(shell: Shell, which: int, found: Columns) -> Columns:
        place, galaxies = occupy(shell, which, found)
        found = take_rows(found, place)
        halos = take_rows(epochs[which].halos, found["row"])
        offsets = galaxies["position"].astype(np.float64) - halos["position"]
        galaxies["position"] = found["position"] + offsets - size * np.rint(offsets / size)
        galaxies["velocity"] = found["velocity"] + (galaxies["velocity"] - halos["velocity"])
        return shell.observed(galaxies | {"image": found["image"]})

    epoch.write_cones(f"galaxies/{name}", "Galaxies", GALAXY_COLUMNS, tracks, describe, weights)


class ShamGalaxies(FromCatalogs):
    """Those of abundance matching."""

    def __init__(self, context: Context) -> None:
        assert context.parameters.galaxies.sham is not None
        self._settings = settings = context.parameters.galaxies.sham
        self.reads = columns_read(settings)
        function = settings.stellar_mass_function
        scatter = settings.scatter_dex * settings.scatter
        self._matcher = Matcher(function, scatter) if function else None
        super().__init__(context)

    def write(self, epoch: Epoch) -> None:
        settings = self._settings
        run = epoch.run

        def with_stars(hosts: Columns, redshift: Array | float) -> Columns:
            masses = hosts.get("stellar_mass")
            if masses is None:
                masses = scattered_masses(
                    hosts, run.cosmology.h, redshift, settings.seed, settings.scatter
                )
            galaxies = {name: values for name, values in hosts.items() if name != "anchor"}
            is_kept = (masses >= (settings.min_stellar_mass or 0)) & (masses > 0)
            return take_rows(galaxies | {"stellar_mass": masses}, is_kept)

        now = self._hosts(epoch, epoch.redshift)
        galaxies = with_stars(now, epoch.redshift)
        galaxies["redshift_space_position"] = apply_rsd(
            galaxies["position"],
            galaxies["velocity"],
            "xyz".index(settings.line_of_sight),
            run.box.size,
            run.cosmology,
            epoch.redshift,
        )
        epoch.write("galaxies/sham", "Galaxies", GALAXY_COLUMNS, galaxies)
        if not epoch.shells:
            return
        epochs = now, self._hosts(epoch, epoch.earlier)
        ends = (hosts | {"mass": hosts["peak_mass"]} for hosts in epochs[::-1])
        nested = NestedWorldlines(epoch.communicator, epoch.interval, *ends)

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            found = nested.placed(which, found)
            hosts = take_rows(epochs[which], found.pop("row")) | {"peak_mass": found.pop("mass")}
            seen = shell.observed(hosts | found)
            return with_stars(seen, seen["redshift"])

        epoch.write_cones("galaxies/sham", "Galaxies", GALAXY_COLUMNS, nested.tracks, describe)

    def _hosts(self, epoch: Epoch, redshift: float) -> Columns:
        """With their `stellar_mass`, if that is matched to a function."""
        hosts = load_hosts(epoch, redshift, self._settings)
        box = epoch.run.box
        seed = self._settings.seed
        if self._matcher is None:
            return hosts
        branches = hosts["branch"].astype(np.uint64)
        ranked = hosts.pop("peak_vcirc_max", None)
        if ranked is None:  # whole numbers of particles would tie
            ranked = hosts["peak_mass"] + box.particle_mass * uniform(seed, "ties", branches)
        logarithms = np.log10(np.maximum(ranked, 1e-2, dtype=np.float64))
        draws = normal(seed, "stellar mass", branches)
        volume = (box.size / epoch.run.cosmology.h) ** 3
        masses = self._matcher.masses(epoch.communicator, logarithms, draws, volume)
        return hosts | {"stellar_mass": masses}
