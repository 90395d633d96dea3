"""Which files a run has, and whether they are its own. Nothing here starts MPI."""

import copy
import dataclasses
import json
import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from nbody.box import Box
from nbody.cosmology import SPECTRUM_FIELDS, Cosmology
from nbody.errors import InputError
from nbody.io import read_text
from onthefly import registry
from onthefly.io.format import INTERIMS, epoch_name, opened, parameters_version, text_of
from onthefly.io.provenance import parse_toml, refuse_stranger, tables_of, with_absolute_inputs
from onthefly.reading.table import FileTable, Table
from onthefly.reading.unchanged import version_of

_ALWAYS_WRITTEN: dict[str, dict[str, Any]] = {
    "cosmology": dict.fromkeys(("omega_m", "omega_smooth", "h", "w0", "wa"), int | float),
    "output": {"directory": str, "redshifts": list, "snapshots": list},
    "resources": {"enforce": bool},  # the last
}


class RunFiles:
    """The parameters, epochs and tables of an output directory. `Run` gives those tables names."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._given = Path(directory).expanduser()
        self._absolute = self._given.absolute()
        path = self.directory / "params.toml"
        if not os.path.isfile(path):
            advice = (
                ". It is a suite, which open_suite reads" * (self.directory / "suite.json").exists()
            )
            raise InputError(f"{self.directory} holds no run: it has no params.toml{advice}")
        self.parameters: dict[str, Any] = with_absolute_inputs(_read_resolved(path), self._absolute)
        """The resolved parameters, by table. `output.directory` is where the run is now."""
        if os.path.realpath(
            os.path.expanduser(self.parameters["output"]["directory"])
        ) != os.path.realpath(self._absolute):
            self.parameters["output"]["directory"] = str(self._absolute)
        self._stated = copy.deepcopy(self.parameters)  # users may change the others
        self._tables: dict[tuple[Path, str], tuple[object, Table]] = {}

    @property
    def directory(self) -> Path:
        """Where it is, also after a change of the working directory."""
        return self._given if self._given.absolute() == self._absolute else self._absolute

    def __repr__(self) -> str:
        return f"<Run in {self.directory}, with epochs {self.redshifts}>"

    @property
    def redshifts(self) -> list[float]:
        """The epochs whose catalogues have been written, earliest first."""
        written = {z for folder in registry.epoch_folders() for z in self.redshifts_of(folder)}
        return sorted(written, reverse=True)

    @property
    def interim_redshifts(self) -> list[float]:
        """The steps between epochs at which the light cones' objects were found, earliest first.

        `halos` and the like open their catalogues too, whose subsamples have only halos' members.
        """
        redshifts = []
        paths = self.directory.glob(f"{INTERIMS}/**/z*.hdf5")
        for path in {path.name: path for path in paths}.values():
            with opened(path) as file:
                redshifts.append(float(file.attrs["Redshift"]))
        return sorted(redshifts, reverse=True)

    def redshifts_of(self, folder: str) -> list[float]:
        """The epochs that one product has been written for.

        Parameters
        ----------
        folder : str
            A product's folder, such as "halos", "clumps" or "galaxies/hod".

        Returns
        -------
        list of float
            Their redshifts, earliest first.
        """
        epochs = self.parameters["output"]["redshifts"]
        return [z for z in epochs if self._path(folder, z).is_file()]

    def has(self, folder: str, redshift: float, group: str) -> bool:
        """Whether the run has a table.

        Parameters
        ----------
        folder : str
            A product's folder, such as "halos", "clumps" or "galaxies/hod".
        redshift : float
            One of the epochs, to three decimals.
        group : str
            An HDF5 group in that file, such as "Halos" or "Links".

        Returns
        -------
        bool
            Whether that epoch's file is there, and has this group.
        """
        if not self._path(folder, redshift).is_file():
            return False
        with opened(self._path(folder, redshift)) as file:
            return group in file

    def files(self) -> list[Path]:
        """The files of the run's epochs.

        Returns
        -------
        list of pathlib.Path
            Product by product, earliest first.
        """
        return [
            self._path(folder, z)
            for folder in registry.epoch_folders()
            for z in self.redshifts_of(folder)
        ]

    @cached_property
    def cosmology(self) -> Cosmology:
        """The background. What an initial file did not state is NaN."""
        return Cosmology(**dict.fromkeys(SPECTRUM_FIELDS, math.nan) | self.parameters["cosmology"])

    @cached_property
    def box(self) -> Box:
        """The box's size (Mpc/h), particle count and particle mass (Msun/h)."""
        for path in self.files() or self.directory.glob(f"{INTERIMS}/**/z*.hdf5"):
            with opened(path) as file:
                refuse_stranger(path, tables_of(text_of(file.attrs["Parameters"])), self._stated)
                size = float(file.attrs["BoxSize"])
                count = int(file.attrs["ParticleCount"])
                return Box(size, count, float(file.attrs["ParticleMassHMsun"]))
        raise InputError(f"{self.directory} holds no epoch yet")

    def table(self, folder: str, redshift: float, group: str) -> Table:
        """Any group of an epoch's file.

        Parameters
        ----------
        folder : str
            A product's folder, such as "halos", "clumps" or "galaxies/hod".
        redshift : float
            One of the epochs, to three decimals.
        group : str
            An HDF5 group in that file, such as "Halos" or "Links".

        Returns
        -------
        Table
            Its datasets, as columns.
        """
        path = self._path(folder, redshift)
        if not path.is_file():
            epochs = self.redshifts_of(folder)
            advice = (
                f"the epochs are {epochs}"
                if epochs
                else f"a run needs {registry.switch_for(folder)}"
            )
            raise InputError(f"no catalogue of {folder} at z = {redshift:g}; {advice}")
        # Reading a catalogue's units takes longer than reading a column.
        version, table = self._tables.get((path, group), (None, None))
        if table is None or version != version_of(path):
            version = version_of(path)
            with opened(path) as file:
                refuse_stranger(path, tables_of(text_of(file.attrs["Parameters"])), self._stated)
                own = file.get("Header", file).attrs["Redshift"]  # a snapshot's is GADGET's
                if epoch_name(float(own)) != path.stem:
                    raise InputError(f"{path} is of z = {own:g}; was it renamed?")
                if group not in file:
                    need = registry.switch_for(folder, group.split("/")[0])
                    raise InputError(
                        f"{path} has no {group}; it has {', '.join(file)}. A run needs {need}"
                    )
            table = FileTable(path, group)
            self._tables[path, group] = version, table
        return table

    def _path(self, folder: str, redshift: float) -> Path:
        name = f"{folder}/{epoch_name(redshift)}.hdf5"
        path = self.directory / name
        interim = self.directory / INTERIMS / name
        return interim if not path.exists() and interim.exists() else path


def unbroken_epochs(run: RunFiles, folder: str) -> list[float]:
    """The epochs that a folder has, which must be all up to the last that the run has reached."""
    written = run.redshifts_of(folder)
    epochs = run.parameters["output"]["redshifts"]
    has_ended = (run.directory / "summary.json").is_file()
    for redshift in epochs if written else ():
        if redshift not in written and (has_ended or redshift > written[-1]):
            raise InputError(
                f"the run lacks {run._path(folder, redshift)}; restore it from a copy, or repeat "
                "the run from its params.toml"
            )
    return written


def interims_before(run: RunFiles, epochs: Sequence[float] | None) -> list[float]:
    """The interims between each of these epochs and the one before it; with none, all of them."""
    every = run.parameters["output"]["redshifts"]
    names = set(map(epoch_name, epochs or ()))
    return [
        interim
        for interim in run.interim_redshifts
        if not epochs or epoch_name(max((z for z in every if z < interim), default=-1)) in names
    ]


def _read_resolved(path: Path) -> dict[str, Any]:
    text = read_text(path)
    parameters_version(path, text)
    advice = "the attribute Parameters of any of the run's HDF5 files has its whole text"
    try:
        tables = parse_toml(text, path)
    except InputError as error:
        raise InputError(f"{error}; {advice}") from None
    for section, keys in _ALWAYS_WRITTEN.items():
        table = tables.get(section)
        for key, kind in keys.items():
            if not isinstance(table, dict) or not isinstance(table.get(key), kind):
                raise InputError(
                    f"{path} is cut short, or no run wrote it: it has no {section}.{key}; {advice}"
                )
    known = {field.name for field in dataclasses.fields(Cosmology)}
    numbers = [*tables["output"]["redshifts"], *tables["output"]["snapshots"]]
    if not tables["cosmology"].keys() <= known or not all(
        isinstance(z, int | float) for z in numbers
    ):
        raise InputError(f"{path} is damaged; {advice}")
    return tables


def read_summary(directory: Path) -> dict[str, Any] | None:
    """None if the run has not ended."""
    path = directory / "summary.json"
    if not path.is_file():
        return None
    text = read_text(path, most_bytes=10**7)
    try:
        summary: dict[str, Any] = json.loads(text)
        times = [summary["seconds"], summary["ranks"], *summary["phase_seconds"].values()]
        if not all(0 <= value < 1e12 for value in times) or not summary["seconds"]:
            raise ValueError("a time is out of range")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}); --resume writes it again"
        ) from None
    return summary
