"""What the rest of the code needs to know of a product.

Readers import every declaration, so one loads its hooks and kernels only inside its methods.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from onthefly.io.format import EPOCH_FILE

if TYPE_CHECKING:
    from nbody.hardware.trials import Trials
    from nbody.hooks import Hook
    from onthefly.config.schema import Parameters
    from onthefly.products.context import Context
    from onthefly.products.forecast import Forecast

Bytes = dict[str, float]
"""Sizes, by the heading under which `onthefly check` adds them up."""


class MemoryNeed(NamedTuple):
    """Bytes of a rank's host memory: when idle, for each particle, and shared out among ranks.

    `on_device` is of a GPU's. When the run ends, `end_ranks` ranks each need `at_end` more.
    """

    idle: float = 0.0
    per_particle: float = 0.0
    shared: float = 0.0
    on_device: float = 0.0
    at_end: float = 0.0
    end_ranks: int = 0


class TreeSource(NamedTuple):
    """The catalogues behind `trees/<folder>.hdf5`. The mappings give their columns' names."""

    folder: str
    group: str
    nodes: Mapping[str, str]  # for `key`, `size`, `position`, `velocity` and `vcirc_max`
    exported: Mapping[str, str]  # for what the tree formats take beyond the Sussing file

    @classmethod
    def of_nested(cls, folder: str, group: str, key: str) -> TreeSource:
        """That of clumps or subhalos, whose columns have the same names."""
        nodes = {name: name for name in ("position", "velocity", "vcirc_max")}
        exported = {name: name for name in ("angular_momentum", "most_bound_id")}
        return cls(
            folder,
            group,
            {"key": key, "size": "N", **nodes},
            {"dispersion": "sigmav3d", **exported},
        )


HALO_TREES = TreeSource(
    "halos",
    "Halos",
    nodes={
        "key": "HaloIndex",
        "size": "N",
        "position": "x_L2com",
        "velocity": "v_L2com",
        "vcirc_max": "vcirc_max_L2com",
    },
    exported={"dispersion": "sigmav3d_L2com", "angular_momentum": "angular_momentum"},
)
"""That of the CompaSO halos."""


class Product:
    """Subclass this in a folder's `product.py`, and override what applies."""

    table: str
    """Its table of the parameters, such as "galaxies.hod"."""
    switch: str
    """How a user turns it on, to end "a run needs ..."."""
    folder: str | None = None
    """Where it writes at each epoch."""
    groups: Sequence[str] = ()
    """Its groups in that file."""
    other_files: Sequence[str] = ()
    """Regular expressions for its other paths. Each starts with its folder."""
    trees: TreeSource | None = None
    follows_particles = False
    """Whether it needs the same particles at every epoch."""
    goes_first = False
    """Whether its hooks run before the others, such as for the memory that they need."""
    fills_a_wait = False
    """Whether its hooks run last if a caller waits for the files, which the disk then takes."""
    feeds_cones = False
    """Whether its hooks also run at the light cones' interim epochs."""
    made_from: str | None = None
    """For a galaxy model, the folder from which `onthefly mock` makes it again."""
    drawn_with: Sequence[str] = ()
    """The names of the galaxy models, this one among them, that must be made together."""

    @property
    def files(self) -> list[str]:
        """Regular expressions for all its paths, which `--overwrite` may remove."""
        return [
            *([f"{self.folder}/{EPOCH_FILE}"] if self.folder else []),
            *([rf"trees/{self.trees.folder}\.hdf5"] if self.trees else []),
            *self.other_files,
        ]

    def is_on(self, parameters: Parameters) -> bool:
        """Whether it is to be written."""
        table: Any = parameters
        for name in self.table.split("."):
            table = getattr(table, name)
        return bool(table and table.enabled)

    def source(self, parameters: Parameters) -> str | None:
        """`made_from`, where that depends on the parameters."""
        return self.made_from

    def needs(self, parameters: Parameters) -> Mapping[str, str]:
        """The tables that it switches on, each with words for a mock of a run that lacks it."""
        return {}

    def settled(self, parameters: Parameters, asked: Parameters) -> Parameters:
        """With its open defaults filled in. Those of the products before it already are."""
        return parameters

    def fitted(self, forecast: Forecast) -> Parameters:
        """The settled parameters, with the defaults that depend on the box or the cosmology."""
        return forecast.parameters

    def without_steps(self, parameters: Parameters, notes: list[str]) -> Parameters:
        """With what it cannot make from snapshots switched off, and a note of that."""
        return parameters

    def check(self, forecast: Forecast, notes: list[str]) -> None:
        """Refuse settled parameters that it cannot serve, or add a note."""

    def providers(self, context: Context) -> Sequence[Hook]:
        """Hooks that run only if another hook needs what they provide, whether it is on or not."""
        return ()

    def hooks(self, context: Context) -> Sequence[Hook]:
        """The hooks that write it, if it is on."""
        return ()

    def trials(self) -> Sequence[type[Trials]]:
        """How `onthefly selftest` holds its CUDA kernels against their CPU twins."""
        return ()

    def memory(self, forecast: Forecast) -> MemoryNeed:
        """What it adds to the stepper's and the halo finder's peak, if it is on."""
        return MemoryNeed()

    def known_disk(self, forecast: Forecast) -> Bytes:
        """The disk that follows from the parameters alone. A run that lacks it is refused."""
        return {}

    def likely_disk(self, forecast: Forecast) -> Bytes:
        """The rest of its disk, by a model of the halos."""
        return {}


def given_or(given: bool | None, default: bool) -> bool:
    """A switch's value, where None leaves it open."""
    return default if given is None else given
