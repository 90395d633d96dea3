"""Where a run's files go, and what they all say about the run."""

import json
import os
from pathlib import Path
from typing import Any

import tomli_w

from nbody.box import Box
from nbody.hooks import State
from nbody.parallel.hdf5_layout import Attributes
from onthefly import __version__
from onthefly.io.format import FORMAT_VERSION, INTERIMS, PARAMETERS_HEADING, epoch_name
from onthefly.io.provenance import without_absolute_paths


class Output:
    """The paths and attributes of one run's files, given its parameters as TOML's tables."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self.directory = Path(os.path.expanduser(tables["output"]["directory"])).absolute()
        self.summary = self.directory / "summary.json"
        self.rehearsal = self.directory / "checkpoints/rehearsal"
        self.interims: list[float] = []
        """The redshifts of the light cones' interim epochs so far."""
        self.restate(tables)

    def restate(self, tables: dict[str, Any]) -> None:
        """Have the files from now on carry these parameters."""
        self.tables = tables
        tables = without_absolute_paths(tables, self.directory)
        self.parameters_as_json = json_for_fits(tables)
        self.parameters_as_toml = (
            f"{PARAMETERS_HEADING}\n# Format version {FORMAT_VERSION}.\n\n{tomli_w.dumps(tables)}"
        )
        self.attributes: Attributes = {
            "/": {
                "FormatVersion": FORMAT_VERSION,
                "Creator": f"onthefly {__version__}",
                "Parameters": self.parameters_as_toml,
            }
        }

    def attributes_with(self, state: State, **more: Any) -> Attributes:
        """The root attributes of every file, with the box, the step, and `more`."""
        return self.attributes_in(state.box, Step=state.step, **more)

    def attributes_at(self, state: State, **more: Any) -> Attributes:
        """`attributes_with`, for the file of an epoch."""
        return self.attributes_of(state.box, state.redshift, Step=state.step, **more)

    def attributes_of(self, box: Box, redshift: float, **more: Any) -> Attributes:
        """The same for what is made from an epoch's files."""
        return self.attributes_in(box, Redshift=redshift, ScaleFactor=1 / (1 + redshift), **more)

    def attributes_in(self, box: Box, **more: Any) -> Attributes:
        """The root attributes of every file, with the box and `more`."""
        sizes = {
            "BoxSize": box.size,
            "ParticleCount": box.particle_count,
            "ParticleMassHMsun": box.particle_mass,
        }
        return {"/": {**self.attributes["/"], **sizes, **more}}

    def trees(self, kind: str) -> Path:
        """The file of the trees of "halos", "clumps" or "subhalos"."""
        return self.directory / "trees" / f"{kind}.hdf5"

    def epoch_file(self, folder: str, redshift: float) -> Path:
        """An epoch's file in a folder such as "halos", "snapshots" or "galaxies/hod"."""
        if redshift in self.interims and not folder.startswith(("lightcone/", "snapshots")):
            folder = f"{INTERIMS}/{folder}"
        return self.directory / folder / f"{epoch_name(redshift)}.hdf5"

    def checkpoint(self, step: int) -> Path:
        """The checkpoint taken after a step."""
        return self.directory / f"checkpoints/step{step:05d}.checkpoint"

    def checkpoint_steps(self) -> list[int]:
        """The steps that have a checkpoint, sound or not, newest first."""
        stems = (path.stem[4:] for path in self.directory.glob("checkpoints/step*.checkpoint"))
        return sorted((int(stem) for stem in stems if stem.isdecimal()), reverse=True)

    def cone_particles(self, observer: int, step: int) -> Path:
        """The file of the subsample particles that crossed a cone in one step."""
        return self.directory / f"lightcone/{observer}/particles/step{step:05d}.hdf5"

    def cone_margin(self, observer: int, shell: str) -> Path:
        """The counts of the particles that crossed beside a cone in one shell."""
        return self.directory / f"lightcone/{observer}/margins/{shell}.hdf5"

    def cone_map(self, observer: int, shell: str) -> Path:
        """The map of all particles that crossed a cone in one shell."""
        return self.directory / f"lightcone/{observer}/maps/{shell}.fits"


def json_for_fits(value: Any) -> str:
    """JSON with no apostrophe, since astropy ends a long string at one that precedes a slash."""
    return json.dumps(value, default=float).replace("'", "\\u0027")
