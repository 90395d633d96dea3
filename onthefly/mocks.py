"""Galaxies, and halos on light cones, from the catalogues that an epoch has written.

A run and `onthefly mock` both come through here, so they give the same files.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nbody.arrays import Array, Columns, even_edges, join_rows, take_rows
from nbody.hooks import Hook, State
from nbody.parallel.communicator import Communicator
from nbody.parallel.files import Dataset, described, write_hdf5
from nbody.parallel.routing import Route
from onthefly.catalogs import Run
from onthefly.galaxies.hod import Hod, HodHalos
from onthefly.galaxies.redshift_space import in_redshift_space
from onthefly.galaxies.sham import load_hosts, scattered_masses
from onthefly.lightcone.shells import SKY_COLUMNS, Interval, Shell, Tracks
from onthefly.output import Output
from onthefly.parameters.products import HodParameters, ShamParameters
from onthefly.parameters.schema import Parameters
from onthefly.tables import Table
from onthefly.trees.linker import MAIN

_COLUMNS = {
    "position": described("Mpc/h", "Comoving position"),
    "velocity": described("km/s", "Peculiar velocity"),
    "redshift_space_position": described("Mpc/h", "As seen from afar along the line of sight"),
    "is_central": described("1", "The galaxy at the centre of a main halo"),
    "HaloIndex": described("1", "The halo's name in its catalogue"),
    "halo_row": described("1", "The halo's row there"),
    "halo_mass": described("Msun/h", "The halo's mass; on a cone, at the crossing"),
    "pid": described("1", "ID of a satellite's particle; 0 for a central"),
    "stellar_mass": described("Msun", "Stellar mass, with no h"),
    "is_orphan": described("1", "Its clump has merged, and it follows a particle"),
    "peak_mass": described("Msun/h", "The greatest mass that its clump has had"),
    "branch": described("1", "Its name, the same at every epoch"),
    "clump": described("1", "Row of its clump, or of the one that holds an orphan; or -1"),
    "main_halo": described("1", "Row of that clump's outermost host; or -1"),
    "catalog_redshift": described("1", "The epoch whose catalogue the rows and names refer to"),
}


class MockWriter(Hook):
    """Writes them after each epoch's catalogues."""

    def __init__(self, output: Output, parameters: Parameters) -> None:
        self._output = output
        self._parameters = parameters

    def on_epoch(self, state: State) -> None:
        run = Run(self._output.directory)
        epoch = EpochMocks(state.communicator, run, self._parameters, self._output, state.redshift)
        epoch.write_galaxies()
        if self._parameters.halos.lightcone:
            epoch.write_cone_halos()


class EpochMocks:
    """One epoch of `run`, of which each rank takes an even share of the rows. Collective."""

    def __init__(
        self,
        communicator: Communicator,
        run: Run,
        parameters: Parameters,
        output: Output,
        redshift: float,
    ) -> None:
        self._communicator, self._run = communicator, run
        self._parameters, self._output = parameters, output
        self._redshift = redshift
        earlier = [z for z in run.parameters["output"]["redshifts"] if z > redshift]
        self._earlier = min(earlier, default=redshift)
        self._interval = Interval(run.cosmology, run.box.size, self._earlier, redshift)

    def write_galaxies(self) -> None:
        """Those of each model that is on, in the box and on the cones."""
        models = self._parameters.galaxies
        if models.hod and models.hod.enabled:
            self._write_hod(models.hod)
        if models.sham and models.sham.enabled:
            self._write_sham(models.sham)

    def write_cone_halos(self) -> None:
        """The halos that have crossed each cone since the epoch before; cleaned, if they are."""
        if not self._shells:
            return
        cleaned, epochs = bool(self._parameters.cleaning.enabled), []
        for redshift in (self._redshift, self._earlier):
            table = self._run.halos(redshift)
            rows = self._share(table)
            sizes = (
                self._run.cleaning(redshift).read("N_total", rows)
                if cleaned
                else table.read("N", rows)
            )
            names = {"HaloIndex": "HaloIndex", "position": "x_L2com", "velocity": "v_L2com"}
            halos = {name: table.read(column, rows) for name, column in names.items()}
            halos |= {
                "mass": sizes * self._run.box.particle_mass,
                "row": np.arange(rows.start, rows.stop),
            }
            epochs.append(take_rows(halos, sizes > 0))

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            rows, halos = found.pop("row"), epochs[which]
            found["halo_mass"] = found.pop("mass").astype(np.float32)
            return shell.observed(
                found | {"HaloIndex": halos["HaloIndex"][rows], "halo_row": halos["row"][rows]}
            )

        self._write_cones("halos", "Halos", self._halo_tracks(*epochs), describe)

    def _write_hod(self, settings: HodParameters) -> None:
        hod, size = Hod(**settings.model_dump(include=set(Hod.__annotations__))), self._run.box.size

        def load(redshift: float) -> HodHalos:
            rows = self._share(self._run.halos(redshift))
            choice = bool(settings.cleaned), settings.seed, settings.subsample
            return HodHalos.load(self._run, redshift, *choice, rows)

        now = load(self._redshift)
        self._write(
            "galaxies/hod", "Galaxies", [now.populate(hod, "xyz".index(settings.line_of_sight))]
        )
        if not self._shells:
            return
        epochs = now, load(self._earlier)

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            """Galaxies keep their places and motions within a halo, and cross when it does."""
            place, galaxies = epochs[which].occupy(hod, found["row"], found["mass"])
            found = take_rows(found, place)
            halos = take_rows(epochs[which].halos, found["row"])
            offsets = galaxies["position"].astype(np.float64) - halos["position"]
            galaxies["position"] = found["position"] + offsets - size * np.rint(offsets / size)
            galaxies["velocity"] = found["velocity"] + (galaxies["velocity"] - halos["velocity"])
            return shell.observed(galaxies | {"image": found["image"]})

        tracks = self._halo_tracks(now.halos, epochs[1].halos)
        self._write_cones("galaxies/hod", "Galaxies", tracks, describe)

    def _write_sham(self, settings: ShamParameters) -> None:
        run, axis = self._run, "xyz".index(settings.line_of_sight)

        def load(redshift: float) -> Columns:
            orphans = self._share(run.orphans(redshift)) if settings.orphans else slice(0, 0)
            return load_hosts(run, redshift, self._share(run.clumps(redshift)), orphans)

        def with_stars(hosts: Columns, redshift: Array | float) -> Columns:
            masses = scattered_masses(
                hosts, run.cosmology.h, redshift, settings.seed, settings.scatter
            )
            return take_rows(hosts | {"stellar_mass": masses}, masses >= settings.min_stellar_mass)

        now = load(self._redshift)
        galaxies = with_stars(now, self._redshift)
        place = axis, run.box.size, run.cosmology, self._redshift
        galaxies["redshift_space_position"] = in_redshift_space(
            galaxies["position"], galaxies["velocity"], *place
        )
        self._write("galaxies/sham", "Galaxies", [galaxies])
        if not self._shells:
            return
        epochs = now, load(self._earlier)

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            hosts = take_rows(epochs[which], found.pop("row")) | {"peak_mass": found.pop("mass")}
            seen = shell.observed(hosts | found)
            return with_stars(seen, seen["redshift"])

        ends = [
            hosts
            | {"key": hosts["branch"], "progenitor": hosts["branch"], "mass": hosts["peak_mass"]}
            for hosts in epochs
        ]
        tracks = self._interval.tracks(self._communicator, ends[1], ends[0])
        self._write_cones("galaxies/sham", "Galaxies", tracks, describe)

    @cached_property
    def _shells(self) -> dict[int, Shell]:
        cones = [
            (number, cone) for number, cone in enumerate(self._parameters.lightcone) if cone.enabled
        ]
        shells = {number: Shell(self._interval, cone) for number, cone in cones}
        return {number: shell for number, shell in shells.items() if not shell.is_empty}

    def _share(self, table: Table) -> slice:
        edges = even_edges(table.row_count, self._communicator.size).tolist()
        return slice(*edges[self._communicator.rank :][:2])

    def _halo_tracks(self, now: Columns, before: Columns) -> list[Tracks]:
        """Along the main links of the trees, which give no two halos one progenitor."""
        table, keys = self._run.links(self._redshift), now["HaloIndex"]
        links = {name: table.read(name, self._share(table)) for name in table}
        links = take_rows(links, links["kind"] == MAIN)
        links = Route.to_holders(self._communicator, keys, links["descendant"]).send_columns(links)
        links = take_rows(links, np.isin(links["descendant"], keys))
        progenitors = np.full(len(keys), -1)
        progenitors[np.searchsorted(keys, links["descendant"])] = links["progenitor"]
        ends = before | {"key": before["HaloIndex"]}, now | {"key": keys, "progenitor": progenitors}
        return self._interval.tracks(self._communicator, *ends)

    def _write_cones(
        self,
        folder: str,
        group: str,
        tracks: list[Tracks],
        describe: Callable[[Shell, int, Columns], Columns],
    ) -> None:
        """`describe` gets the crossings of this epoch's objects as 0, and of the earlier as 1."""
        for number, shell in self._shells.items():
            parts = [describe(shell, which, shell.crossings(tracks[which])) for which in range(2)]
            for part, redshift in zip(parts, (self._redshift, self._earlier), strict=True):
                part["catalog_redshift"] = np.full(len(part["position"]), redshift, np.float32)
            where = {"Observer": self._parameters.lightcone[number].observer, **shell.edges}
            self._write(f"lightcone/{number}/{folder}", group, parts, where)

    def _write(
        self,
        folder: str,
        group: str,
        parts: list[Columns],
        on_cone: dict[str, object] | None = None,
    ) -> None:
        """Rows go part by part, with a part's orphans after its others, on any number of ranks."""
        if "is_orphan" in parts[0]:
            parts = [
                take_rows(part, part["is_orphan"] == kind)
                for part in parts
                for kind in (False, True)
            ]
        sections = np.array([len(part["position"]) for part in parts])
        words = _COLUMNS | (SKY_COLUMNS if on_cone else {})
        datasets = {
            f"{group}/{name}": Dataset(rows, words[name], sections)
            for name, rows in join_rows(parts).items()
        }
        attributes = self._output.attributes_of(self._run.box, self._redshift, **(on_cone or {}))
        write_hdf5(
            self._communicator,
            self._output.epoch_file(folder, self._redshift),
            datasets,
            attributes,
        )
