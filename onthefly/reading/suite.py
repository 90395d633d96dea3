"""Read a suite: its runs, its design, and statistics over its members. Nothing here starts MPI."""

import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from nbody.errors import InputError, InputWarning
from nbody.kernels.arrays import Array
from nbody.parallel.hdf5 import described
from onthefly.io import suite as files
from onthefly.io.format import MEASURED
from onthefly.io.suite import Member
from onthefly.reading.run import Run
from onthefly.reading.table import Table
from onthefly.statistics.covariance import hartlap_factor

Measurement = Callable[[Run], ArrayLike] | str


class Suite(Sequence[Run]):
    """The runs of a suite: by point, then seed, then pair. `onthefly.open_suite` makes one.

    Its methods take a measurement, which is a function of a `Run` that returns numbers, or else the
    name of something that the suite's `measure` returned. That is "measured" if it was not a dict.

    Parameters
    ----------
    directory : str or path
        The suite's output directory.
    skip_missing : bool, default False
        Leave out the members that have not finished, which are otherwise an error.

    Attributes
    ----------
    missing : list of str
        The folders of those that were left out.
    """

    def __init__(self, directory: str | os.PathLike[str], skip_missing: bool = False) -> None:
        self.directory = Path(directory).expanduser().absolute()
        self._manifest = files.read_manifest(self.directory)
        states = {m: files.state_of(self.directory / m.name) for m in self._manifest.members}
        self._members = [member for member, state in states.items() if state == "finished"]
        absent = [member for member, state in states.items() if state != "finished"]
        self.missing = [member.name for member in absent]
        if absent and not skip_missing:
            first = self.directory / absent[0].name
            has_failed = states[absent[0]] == "failed"
            fate = f"failed: {files.cause_of_failure(first)}" if has_failed else "has not finished"
            raise InputError(
                f"{len(absent)} of {len(states)} members are missing; {first} {fate}. Go on with "
                "`onthefly suite --resume`, or pass skip_missing=True"
            )

    def __repr__(self) -> str:
        return f"<Suite of {len(self)} runs in {self.directory}>"

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> list[Run]: ...
    def __getitem__(self, index: int | slice) -> Run | list[Run]:
        if isinstance(index, slice):
            return [Run(self.directory / member.name) for member in self._members[index]]
        return Run(self.directory / self._members[index].name)

    @property
    def design(self) -> Table:
        """A row for each run: the keys that vary, and `point`, `seed` and `inverted`."""
        columns = self._values([member.point for member in self._members])
        for place, name in enumerate(Member._fields):
            columns[name] = np.array([member[place] for member in self._members])
        return _as_table(columns)

    @property
    def points(self) -> Table:
        """A row for each point that has a run: the keys that vary."""
        return _as_table(self._values(sorted({member.point for member in self._members})))

    def stack(self, measurement: Measurement) -> Array:
        """A measurement of every run.

        Parameters
        ----------
        measurement : callable or str
            See above.

        Returns
        -------
        ndarray
            Its first axis goes with the rows of `design`.
        """
        return self._stacked(measurement, self._members)

    def paired_means(self, measurement: Measurement) -> Array:
        """The mean of a measurement over each pair of runs with opposite phases.

        Parameters
        ----------
        measurement : callable or str
            See above.

        Returns
        -------
        ndarray
            By point and then seed, along its first axis. A pair that lacks a run is left out.
        """
        if not self._manifest.paired:
            raise InputError("this suite has no pairs; resume it with suite.paired = true")
        return self._by_seed(measurement, self._samples())

    def mean(self, measurement: Measurement) -> Array:
        """The mean of a measurement over the seeds of each point.

        Parameters
        ----------
        measurement : callable or str
            See above.

        Returns
        -------
        ndarray
            Its first axis goes with the rows of `points`.
        """
        values, points = self.stack(measurement), np.array([m.point for m in self._members])
        return np.array([values[points == point].mean(axis=0) for point in np.unique(points)])

    def covariance(self, measurement: Measurement, point: int | None = None) -> Array:
        """The sample covariance of a measurement of one run, over the seeds of a point.

        The two runs of a pair are not independent, so only the first of each counts.

        Parameters
        ----------
        measurement : callable or str
            See above. It is flattened.
        point : int, optional
            The default is the only point, or the fiducial one.

        Returns
        -------
        ndarray
            A square matrix.
        """
        members = self._independent(point)
        if self._manifest.tables["initial"].get("fixed_amplitude"):
            words = "these runs have fixed amplitudes, so they scatter far less than a survey does"
            warnings.warn(words, InputWarning, stacklevel=2)
        values = self._stacked(measurement, members).reshape(len(members), -1)
        return np.atleast_2d(np.cov(values, rowvar=False))

    def precision(self, measurement: Measurement, point: int | None = None) -> Array:
        """The inverse of `covariance`, made unbiased by the factor of Hartlap et al. (2007).

        Parameters
        ----------
        measurement : callable or str
            See above. It is flattened.
        point : int, optional
            The default is the only point, or the fiducial one.

        Returns
        -------
        ndarray
            A square matrix.
        """
        covariance = self.covariance(measurement, point)
        factor = hartlap_factor(len(self._independent(point)), len(covariance))
        if not (np.diag(covariance) > 0).all():
            raise InputError("some bins are NaN, or the same in every run; leave them out")
        return factor * np.linalg.inv(covariance)

    def derivative(self, measurement: Measurement, key: str) -> Array:
        """The central difference of a measurement in a design of "steps", as a mean over the seeds.

        Both sides have the same seeds, so that their sample variance cancels. Where the two steps
        are unequal, the fiducial point keeps the result of second order.

        Parameters
        ----------
        measurement : callable or str
            See above.
        key : str
            A key that varies, such as "cosmology.sigma8".

        Returns
        -------
        ndarray
            Shaped as the measurement, in its units over those of the key.
        """
        manifest = self._manifest
        sides = {p[key]: n for n, p in enumerate(manifest.points) if list(p) == [key]}
        if len(sides) < 2:
            keys = ", ".join(dict.fromkeys(key for point in manifest.points for key in point))
            raise InputError(f"the suite has no steps in {key}; it varies {keys or 'only seeds'}")
        middle = manifest.fiducial.get(key, np.mean(list(sides)))
        nearest = sorted(sorted(sides, key=lambda value: abs(value - middle))[:2])
        offsets, points = [value - middle for value in nearest], [sides[v] for v in nearest]
        if (
            all(offsets)
            and not np.isclose(offsets[0], -offsets[1], atol=0)
            and {} in manifest.points
        ):
            offsets.append(0.0)
            points.append(manifest.points.index({}))
        weights = np.linalg.inv(np.vander(offsets, increasing=True))[1]
        samples = set(self._samples())
        seeds = [seed for seed in manifest.seeds if all((p, seed) in samples for p in points)]
        means = [self._by_seed(measurement, [(p, s) for s in seeds]).mean(axis=0) for p in points]
        return np.tensordot(weights, means, 1)

    def _samples(self) -> list[tuple[int, int]]:
        """The points and seeds that have all their runs."""
        counts = Counter(member[:2] for member in self._members)
        return [sample for sample, count in counts.items() if count == 1 + self._manifest.paired]

    def _by_seed(self, measurement: Measurement, samples: list[tuple[int, int]]) -> Array:
        phases = [False, True][: 1 + self._manifest.paired]
        values = self._stacked(
            measurement, [Member(*s, phase) for s in samples for phase in phases]
        )
        means: Array = values.reshape(len(samples), len(phases), *values.shape[1:]).mean(axis=1)
        return means

    def _independent(self, point: int | None) -> list[Member]:
        points = self._manifest.points
        if point is None and len(points) > 1 and {} not in points:
            raise InputError(
                f"a covariance is over the seeds of one point; pass point= of {len(points)}"
            )
        point = (points.index({}) if {} in points else 0) if point is None else point
        members = list({m.seed: m for m in self._members[::-1] if m.point == point}.values())
        if len(members) < 2:
            raise InputError(
                f"a covariance needs two seeds or more; point {point} has {len(members)}"
            )
        return members[::-1]

    def _stacked(self, measurement: Measurement, members: list[Member]) -> Array:
        if not members:
            raise InputError(f"{self.directory} has no finished members that serve for this")
        rows: list[Array] = []
        for member in members:
            folder = self.directory / member.name
            if isinstance(measurement, str):
                rows.append(_measured(folder / MEASURED, measurement))
            else:
                rows.append(np.asarray(measurement(Run(folder))))
            if rows[-1].shape != rows[0].shape:
                raise InputError(
                    f"the measurement has the shape {rows[0].shape} for {members[0].name}, and "
                    f"{rows[-1].shape} for {member.name}"
                )
        return np.array(rows)

    def _values(self, numbers: list[int]) -> dict[str, Array]:
        manifest = self._manifest
        columns = {}
        for key in dict.fromkeys(key for point in manifest.points for key in point):
            values: list[Any] = [
                manifest.points[n].get(key, manifest.fiducial.get(key, np.nan)) for n in numbers
            ]
            is_ragged = len({np.shape(value) for value in values}) > 1
            columns[key] = np.array(values, object if is_ragged else None)
        return columns


def _as_table(columns: dict[str, Any]) -> Table:
    return Table(columns.__getitem__, dict.fromkeys(columns, described("", "")), {})


def _measured(path: Path, name: str) -> Array:
    if not path.is_file():
        raise InputError(f"there is no {path}; resume the suite with --measure")
    try:
        with np.load(path) as file:
            values: Array | None = file.get(name)
            names = ", ".join(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}); remove it, and resume the suite") from None
    if values is None:
        raise InputError(f'{path} has no "{name}"; it has {names}')
    return values


def open_suite(directory: str | os.PathLike[str], skip_missing: bool = False) -> Suite:
    """Open the output of `onthefly suite`.

    Parameters
    ----------
    directory : str or path
        The suite's output directory.
    skip_missing : bool, default False
        Leave out the members that have not finished, which are otherwise an error.

    Returns
    -------
    Suite
        A sequence of its runs, with their design and their statistics.
    """
    return Suite(directory, skip_missing)
