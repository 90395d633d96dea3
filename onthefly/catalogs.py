"""Read a run's output. Nothing here starts MPI."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from nbody.arrays import Array
from nbody.errors import InputError
from nbody.text import read_text
from onthefly.output import check_parameters_version, check_version, epoch_name


class Table(Mapping[str, Array]):
    """The columns of one group of a file, each read when it is asked for."""

    def __init__(self, path: Path, group: str) -> None:
        self._path, self._group = path, group
        with _opened(path) as file:
            if group not in file:
                raise InputError(f"{path} has no {group}; it has {', '.join(file)}")
            self.units: dict[str, str] = {
                name: dataset.attrs["Units"] for name, dataset in file[group].items()
            }
            """The units of each column."""

    def __getitem__(self, name: str) -> Array:
        if name not in self.units:
            raise KeyError(f"no column {name}; there are {', '.join(self)}")
        with _opened(self._path) as file:
            values: Array = file[self._group][name][...]
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self.units)

    def __len__(self) -> int:
        return len(self.units)


class Run:
    """The output directory of a run, finished or not."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser()
        path = self.directory / "params.toml"
        if not path.is_file():
            raise InputError(f"{self.directory} holds no run: it has no params.toml")
        text = read_text(path)
        check_parameters_version(path, text)
        self.parameters: dict[str, Any] = tomllib.loads(text)
        """The resolved parameters, by table."""

    @property
    def redshifts(self) -> list[float]:
        """The epochs whose catalogues have been written, earliest first."""
        return [z for z in self.parameters["output"]["redshifts"] if self._catalog(z).is_file()]

    def halos(self, redshift: float) -> Table:
        """The halo catalogue of an epoch."""
        return self._table(redshift, "Halos")

    def subsample(self, redshift: float, name: str = "A") -> Table:
        """Subsample "A" or "B" of an epoch."""
        return self._table(redshift, f"Subsamples/{name}")

    def trees(self) -> Table:
        """The halos of all epochs with their Sussing pointers, depth-first."""
        path = self.directory / "trees" / "halos.hdf5"
        if not path.is_file():
            raise InputError(f"there is no {path}: trees were off, or the run has not ended")
        return Table(path, "MergerTree")

    def _catalog(self, redshift: float) -> Path:
        return self.directory / "halos" / f"{epoch_name(redshift)}.hdf5"

    def _table(self, redshift: float, group: str) -> Table:
        if not self._catalog(redshift).is_file():
            raise InputError(f"no catalogue at z = {redshift:g}; the epochs are {self.redshifts}")
        return Table(self._catalog(redshift), group)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with h5py.File(path, "r", locking=False) as file:
        check_version(path, file.attrs["FormatVersion"])
        yield file
