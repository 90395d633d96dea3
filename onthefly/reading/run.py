"""Read a run's output. Nothing here starts MPI."""

import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array, Columns, rows_of_runs
from nbody.parallel.hdf5 import described
from onthefly import registry
from onthefly.io.catalogs import members_of
from onthefly.io.format import epoch_name, text_of
from onthefly.io.provenance import refuse_stranger, tables_of
from onthefly.reading import lensing, one_tree, origins
from onthefly.reading.cones import cone_table, shell_files
from onthefly.reading.files import RunFiles
from onthefly.reading.history import LISTS, checked_rows, history
from onthefly.reading.merger_trees import MergerTrees
from onthefly.reading.table import FileTable, Table

if TYPE_CHECKING:
    from onthefly.statistics.zeldovich import Zeldovich


class Run(RunFiles):
    """The output of a run, finished or not. `onthefly.open` makes one.

    Lengths are comoving Mpc/h, velocities peculiar km/s and masses Msun/h, except in the trees.
    Each table states its own units. Asking for what the run lacks raises an `InputError` that says
    what it has.

    Parameters
    ----------
    directory : str or path
        The run's output directory.

    Attributes
    ----------
    parameters : dict
        The resolved parameters, by table.
    """

    def halos(self, redshift: float, cleaned: bool = False) -> Table:
        """The CompaSO halo catalogue of an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        cleaned : bool, default False
            Leave out the halos that cleaning merged away. `N` then counts what each received, the
            columns of `cleaning` are added, and `row` is each one's row in the whole catalogue.

        Returns
        -------
        Table
            One row for each halo.

        Examples
        --------
        >>> halos = onthefly.open("out").halos(0.0)
        >>> halos.units["M200c"], halos["x_L2com"].shape[1]
        ('Msun/h', 3)
        """
        halos = self.table("halos", redshift, "Halos")
        if not cleaned:
            return halos
        cleaning = self.cleaning(redshift)
        rows = np.flatnonzero(cleaning["is_merged_to"] < 0)
        sources = {name: (t, name) for t in (halos, cleaning) for name in t if name not in LISTS}
        sources["N"] = cleaning, "N_total"
        words = {n: described(t.units[own], t.descriptions[own]) for n, (t, own) in sources.items()}
        words["row"] = described("1", "Row in the catalogue that is not cleaned")

        load = functools.partial(_cleaned_column, sources, rows)
        return Table(load, words, halos.attributes)

    def associations(self, redshift: float) -> Table:
        """The halos' progenitors at the two epochs before, by AbacusSummit's method.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            Rows as in `halos`, except in the list `Progenitors`.
        """
        return self.table("halos", redshift, "Associations")

    def cleaning(self, redshift: float) -> Table:
        """What cleaning did to each halo.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            Rows as in `halos`, except in the lists `rowsA_merge` and `rowsB_merge`.
        """
        return self.table("halos", redshift, "Cleaning")

    def subsample(self, redshift: float, name: str = "A") -> Table:
        """One of the two particle subsamples of an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        name : {"A", "B"}, default "A"
            Which one.

        Returns
        -------
        Table
            The members of halos first, halo by halo, and then the other particles.
        """
        if name not in ("A", "B"):
            raise InputError(f'the subsamples are "A" and "B", not {name!r}')
        return self.table("halos", redshift, f"Subsamples/{name}")

    def particles_of(
        self, redshift: float, row: int, samples: str = "AB", cleaned: bool = False
    ) -> Table:
        """The subsample particles of one halo.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        row : int
            The halo's row in the catalogue that is not cleaned.
        samples : {"AB", "A", "B"}, default "AB"
            Which subsamples.
        cleaned : bool, default False
            Add the particles that it received in cleaning. A halo that was merged away then has
            none.

        Returns
        -------
        Table
            The columns of a subsample.
        """
        if not 0 <= row < (count := self.halos(redshift).row_count):
            raise InputError(f"there is no halo {row} at z = {redshift:g}, of {count}")
        first = self.subsample(redshift, samples[:1])
        particles = self.members(redshift, slice(row, row + 1), list(first), samples, cleaned)[1]
        return Table(particles.__getitem__, first.column_attributes, first.attributes)

    def members(
        self,
        redshift: float,
        rows: slice,
        names: Sequence[str],
        samples: str = "AB",
        cleaned: bool = False,
    ) -> tuple[Array, Columns]:
        """The subsample particles of a range of halos.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        rows : slice
            The halos' rows in the catalogue that is not cleaned.
        names : sequence of str
            The columns to read, such as `["pos", "vel"]`.
        samples : {"AB", "A", "B"}, default "AB"
            Which subsamples.
        cleaned : bool, default False
            As for `particles_of`.

        Returns
        -------
        counts : ndarray
            How many particles each halo has.
        columns : dict of ndarray
            Those particles, halo by halo.
        """
        for name in samples:
            self.subsample(redshift, name)  # which says what there is
        return members_of(self, redshift, rows, names, samples, cleaned)

    def links(self, redshift: float, kind: str = "halos") -> Table:
        """The merger trees' links that end at an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        kind : {"halos", "clumps", "subhalos"}, default "halos"
            Which objects.

        Returns
        -------
        Table
            One row for each link.
        """
        return self.table(kind, redshift, "Links")

    def power_spectrum(self, redshift: float, control_variate: bool = False) -> Table:
        """The matter power spectrum of an epoch, up to the particles' Nyquist wavenumber.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        control_variate : bool, default False
            Take most of the sample variance out of the long waves, by the Zel'dovich approximation.

        Returns
        -------
        Table
            `k` in h/Mpc and `power` in (Mpc/h)³, from which no shot noise is taken off.
        """
        table = self.table("statistics", redshift, "Power")
        if not control_variate:
            return table
        from onthefly.reading.initial_field import with_less_variance  # it loads kernels

        return with_less_variance(self, table)

    def fof(self, redshift: float) -> Table:
        """The plain friends-of-friends groups of an epoch, from a run with a `[fof]` table.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            `N`, `mass`, `position` and `velocity`, with one row for each group.
        """
        return self.table("fof", redshift, "Groups")

    def density_slice(self, redshift: float) -> Table:
        """A picture of the matter in a slice of the box.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            `counts`, by x and y, of the particles with z under the attribute `SliceThickness`.
        """
        return self.table("statistics", redshift, "Slice")

    def galaxies(self, redshift: float, model: str) -> Table:
        """The mock galaxies in the box at an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        model : {"hod", "sham", "lrg", "elg", "qso"}
            Which galaxy model.

        Returns
        -------
        Table
            One row for each galaxy.
        """
        if model not in (models := registry.galaxy_models()):
            names = ", ".join(f'"{name}"' for name in models)
            raise InputError(f"the galaxy models are {names}, not {model!r}")
        return self.table(f"galaxies/{model}", redshift, "Galaxies")

    def lightcone(self, what: str = "particles", cone: int = 0) -> Table:
        """What has crossed a light cone, from all its shells.

        Parameters
        ----------
        what : str, default "particles"
            "particles", "halos", or the name of a galaxy model.
        cone : int, default 0
            The light cone's number, from 0, in the order of the parameter file.

        Returns
        -------
        Table
            One row for each crossing, the farthest shell first. Positions are from the observer.

        Examples
        --------
        >>> galaxies = onthefly.open("out").lightcone("hod")
        >>> galaxies.units["ra"]
        'deg'
        """
        return cone_table(self, what, cone)

    def lightcone_maps(self, cone: int = 0) -> list[Path]:
        """The HEALPix maps of the particles that have crossed a light cone.

        Parameters
        ----------
        cone : int, default 0
            The light cone's number, from 0, in the order of the parameter file.

        Returns
        -------
        list of pathlib.Path
            One FITS file for each shell, the farthest first, for `healpy.read_map`.
        """
        return shell_files(self, "maps", cone)

    def lensing(
        self,
        source_redshift: lensing.Sources,
        cone: int = 0,
        *,
        column: str | int | None = None,
        units: str | None = None,
        cut_tail: bool = False,
        beyond: bool = False,
        seed: int | None = None,
    ) -> Table:
        """Maps of convergence and shear, in the Born approximation.

        Parameters
        ----------
        source_redshift : float, (z, dN/dz), path or "cmb"
            The sources' redshift; or their distribution, as a pair of arrays or as a table in a
            file. For the CMB, the result is the part that the cone's own matter gives.
        cone : int, default 0
            The light cone's number, from 0, in the order of the parameter file.
        column : str or int, optional
            For a file with several distributions, the name or number of one.
        units : {"density", "dndz", "counts"}, optional
            For a file, what its values are, if it does not say.
        cut_tail : bool, default False
            Leave out the sources beyond the cone, with a warning of what that changes.
        beyond : bool, default False
            For the CMB, add a Gaussian field for the matter beyond the cone. It needs CAMB.
        seed : int, optional
            That of this field. The default is the run's.

        Returns
        -------
        Table
            `kappa`, `gamma1` and `gamma2`, as HEALPix maps in RING order. They are NaN outside the
            cone.

        Examples
        --------
        >>> onthefly.open("out").lensing(0.02)["kappa"].shape
        (3072,)
        """
        choices = lensing.Choices(column, units, cut_tail, beyond, seed)
        return lensing.lensing_maps(self, source_redshift, cone, choices)

    def lensing_of(self, what: str, cone: int = 0) -> Table:
        """The convergence and shear of each object on a light cone, at its own redshift.

        They are of the shells that end 5 Mpc/h or more in front of it, and so not of its halo.

        Parameters
        ----------
        what : str
            "halos", or the name of a galaxy model.
        cone : int, default 0
            The light cone's number, from 0, in the order of the parameter file.

        Returns
        -------
        Table
            `kappa`, `gamma1` and `gamma2`, with the rows of `lightcone(what)`.
        """
        return lensing.lensing_of(self, what, cone)

    def clumps(self, redshift: float) -> Table:
        """The halos and subhalos that PHEW's watershed found at an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            Each main halo, followed by its subhalos.
        """
        return self.table("clumps", redshift, "Clumps")

    def orphans(self, redshift: float) -> Table:
        """The particles that stand for clumps which have merged.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            One row for each orphan.
        """
        return self.table("clumps", redshift, "Orphans")

    def subhalos(self, redshift: float) -> Table:
        """The centrals, subhalos and orphans that were followed by their history to an epoch.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.

        Returns
        -------
        Table
            Each central, followed by its subhalos and orphans. An orphan has `N` = 0.
        """
        return self.table("subhalos", redshift, "Subhalos")

    def trees(self, kind: str = "halos") -> MergerTrees:
        """The merger trees through all epochs, which are written when the run ends.

        Parameters
        ----------
        kind : {"halos", "clumps", "subhalos"}, default "halos"
            Which objects.

        Returns
        -------
        MergerTrees
            In depth-first order. Their units are Mpc and Msun, with no h.
        """
        path = self.directory / "trees" / f"{kind}.hdf5"
        if not path.is_file():
            there = ", ".join(file.stem for file in path.parent.glob("[!.]*.hdf5")) or "none"
            raise InputError(
                f"there is no {path}: those trees were off, or the run has not ended; "
                f"the trees there are: {there}"
            )
        return checked_trees(self, MergerTrees.open(path), path)

    def history(
        self,
        redshift: float,
        rows: ArrayLike | slice,
        columns: str | Sequence[str],
        kind: str = "halos",
    ) -> Columns:
        """Any columns of the catalogues along main branches. The run need not have ended.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        rows : array_like or slice
            Rows of that epoch's catalogue, or a mask of them.
        columns : str or sequence of str
            The catalogue's columns, or those of `cleaning` or `associations`. `host_separation`
            (Mpc/h) and `host_velocity` (km/s) are relative to the main branch of the `host` that an
            object has at `redshift`, or of a halo's `parent`.
        kind : {"halos", "clumps", "subhalos"}, default "halos"
            Which objects.

        Returns
        -------
        dict of ndarray
            By name, reals of shape (rows, epochs), or (rows, epochs, n) for a vector. The epochs
            are the first of `redshifts`, up to `redshift`. It is NaN where a branch has no object.

        Examples
        --------
        >>> run = onthefly.open("out")
        >>> masses = run.history(0.0, [0, 1], ["M200c"])["M200c"]
        >>> masses.shape == (2, len(run.redshifts))
        True
        """
        return history(self, redshift, rows, columns, kind)

    def member_ids(self, redshift: float, row: int, kind: str = "halos") -> Array:
        """The IDs of all of one object's particles, from a run with `halos.members` or its like.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        row : int
            Its row in that epoch's catalogue.
        kind : {"halos", "clumps", "subhalos"}, default "halos"
            Which objects.

        Returns
        -------
        ndarray of uint64
            Its `N` particles.
        """
        table = self.table(kind, redshift, kind.capitalize())
        if "first_member" not in table:
            raise InputError(
                f"the run did not keep its members' IDs; it needs {kind}.members = true"
            )
        rows = checked_rows(row, table.row_count, f"{kind} at z = {redshift:g}")
        first, count = (table.read(name, rows).astype(np.int64) for name in ("first_member", "N"))
        return self.table(kind, redshift, "Members").read("id", rows_of_runs(first, count))

    def white_noise(self) -> Array:
        """The random numbers behind the initial conditions, which `initial.white_noise` takes.

        They have the run's `fixed_amplitude` and `invert_phases` in them already.

        Returns
        -------
        (n, n, n) ndarray
            Of unit variance. Node (i, j, k) is at that site of the particles' lattice.
        """
        from onthefly.reading.initial_field import white_noise

        return white_noise(self)

    def linear_field(self, redshift: float = 0.0) -> Array:
        """The linear density contrast that the run started from, with no lattice correction.

        Parameters
        ----------
        redshift : float, default 0.0
            To which it is grown.

        Returns
        -------
        (n, n, n) ndarray
            Node (i, j, k) is at that site of the particles' lattice.
        """
        from onthefly.reading.initial_field import linear_field

        return linear_field(self, redshift)

    def zeldovich(self, redshift: float, redshift_space: bool = False) -> "Zeldovich":
        """The run's Zel'dovich approximation, as the `control` of `statistics.power_multipoles`.

        Parameters
        ----------
        redshift : float
            That of the points whose power is measured.
        redshift_space : bool, default False
            Whether they are in redshift space.

        Returns
        -------
        onthefly.statistics.Zeldovich
            Its mean power is worked out when it is first used, and serves all seeds.
        """
        from onthefly.reading.initial_field import zeldovich

        return zeldovich(self, redshift, redshift_space)

    def lagrangian_positions(self, ids: ArrayLike) -> Array:
        """Where particles started: their lattice sites, or their positions in the initial file.

        Parameters
        ----------
        ids : array_like of int
            The particles' IDs.

        Returns
        -------
        (N, 3) ndarray
            In Mpc/h.
        """
        return origins.lagrangian_positions(self, ids)

    def write_zoom_region(self, path: str | os.PathLike[str], ids: ArrayLike) -> None:
        """Write the `region_point_file` that MUSIC takes for a zoom on some particles.

        Parameters
        ----------
        path : str or path
            The text file, which has their `lagrangian_positions` in units of the box's side.
        ids : array_like of int
            The particles' IDs, such as those of `member_ids`.
        """
        origins.write_zoom_region(self, path, ids)

    def tree_of(self, redshift: float, row: int, kind: str = "halos") -> MergerTrees:
        """The merger tree of one object, without reading the others.

        Parameters
        ----------
        redshift : float
            One of the epochs, to three decimals.
        row : int
            Its row in that epoch's catalogue.
        kind : {"halos", "clumps", "subhalos"}, default "halos"
            Which objects.

        Returns
        -------
        MergerTrees
            The object is its row 0.

        Examples
        --------
        >>> run = onthefly.open("out")
        >>> tree = run.tree_of(0.0, run.halos(0.0)["N"].argmax())
        >>> int(tree.main_branch(0)[0])
        0
        """
        trees = self.trees(kind)
        path = self.directory / "trees" / f"{kind}.hdf5"
        epochs = {epoch_name(z): number for number, z in enumerate(trees.redshifts)}
        nodes = FileTable(path, "MergerTree")
        epoch = epochs.get(epoch_name(redshift))
        if epoch is None:
            raise InputError(
                f"the trees have no row {row} at z = {redshift:g}; their epochs are "
                f"{trees.redshifts.tolist()}"
            )
        if (node := one_tree.find_node(path, nodes, epoch, row)) is None:
            cause = "it is beyond the catalogue, or was pruned"
            if kind == "subhalos" and 0 <= row < (subhalos := self.subhalos(redshift)).row_count:
                cause = _why_no_node(subhalos, row) or cause
            raise InputError(f"the trees have no row {row} at z = {redshift:g}: {cause}")
        return one_tree.extract(trees, nodes, node)


def _why_no_node(subhalos: Table, row: int) -> str | None:
    own = {name: subhalos.read(name, slice(row, row + 1))[0] for name in subhalos}
    earlier = f"its own `branch`, {own['branch']}, is in the trees of earlier epochs"
    if own.get("merged_into", -1) >= 0:
        return f"it is an orphan that has merged into the branch {own['merged_into']}; {earlier}"
    if not own.get("is_in_trees", own["N"] > 0):
        return f"it is an orphan of a run whose trees had none; {earlier}"
    return None


def checked_trees(run: Run, trees: MergerTrees, path: Path) -> MergerTrees:
    """The same, if they are the run's; with a warning if it has been extended since."""
    refuse_stranger(path, tables_of(text_of(trees.attributes.get("Parameters"))), run._stated)
    if len(trees.snapshots) < len(run._stated["output"]["redshifts"]):
        warnings.warn(
            f"{path} ends at z = {trees.redshifts[-1]:g}, and the run has been extended since; "
            "--resume writes it again when the run ends",
            InputWarning,
            stacklevel=3,
        )
    return trees


def _cleaned_column(sources: dict[str, tuple[Table, str]], rows: Array, name: str) -> Array:
    return rows.copy() if name == "row" else sources[name][0].read(sources[name][1], rows)


def open(directory: str | os.PathLike[str]) -> Run:
    """Open the output of a run. That starts no MPI, and reads a column only when it is asked for.

    Parameters
    ----------
    directory : str or path
        A run's output directory.

    Returns
    -------
    Run
        Its catalogues, trees and light cones.

    Examples
    --------
    >>> onthefly.open("out").redshifts[-1]
    0.0
    """
    return Run(directory)
