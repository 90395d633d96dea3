"""The hook that writes the halos on light cones."""

import difflib

import numpy as np

from nbody.errors import InputError
from nbody.kernels.arrays import Columns, take_rows
from onthefly.io.format import INTERIM_LINKS
from onthefly.products.context import Context
from onthefly.products.lightcone.objects import Epoch, FromCatalogs
from onthefly.products.lightcone.schema import HALO_COLUMNS, SKY_COLUMNS, catalog_columns
from onthefly.products.lightcone.shells import Shell

HALO_TRACKS = {
    "halos/Halos": ("HaloIndex", "N", "x_L2com", "v_L2com"),
    "halos/Cleaning": ("N_total",),
    "halos/Links": ("progenitor", "descendant", "kind"),
    f"{INTERIM_LINKS}/Links": ("progenitor", "descendant", "kind"),
}
"""The columns from which halos are followed between epochs."""


class HalosOnCones(FromCatalogs):
    """The halos that have crossed each cone since the epoch before; cleaned, if they are."""

    def __init__(self, context: Context) -> None:
        cones = context.parameters.cones.values()
        self._more = sorted({name for cone in cones for name in cone.halo_columns})
        known = catalog_columns(context.parameters) | context.hook_columns
        for number, cone in context.parameters.cones.items():
            key = f"lightcone.{number}.halo_columns"
            for name in cone.halo_columns:
                if name not in known:
                    close = difflib.get_close_matches(name, known, n=1)
                    hint = (
                        f"did you mean {close[0]}?" if close else "if it is a hook's, pass the hook"
                    )
                    raise InputError(f"{key}: this run's halos have no column {name}; {hint}")
                if name in context.hook_columns and name in HALO_COLUMNS | SKY_COLUMNS:
                    raise InputError(f"{key}: a cone has its own {name}; rename the hook's column")
        self._table = known | HALO_COLUMNS
        self.reads = HALO_TRACKS | {"halos/Halos": (*HALO_TRACKS["halos/Halos"], *self._more)}
        super().__init__(context)

    def write(self, epoch: Epoch) -> None:
        if not epoch.shells:
            return
        cleaned = bool(epoch.parameters.cleaning.enabled)
        epochs = []
        for redshift in (epoch.redshift, epoch.earlier):
            table = epoch.run.table("halos", redshift, "Halos")
            rows = epoch.share(table)
            sizes = (
                epoch.run.table("halos", redshift, "Cleaning").read("N_total", rows)
                if cleaned
                else table.read("N", rows)
            )
            names = {"HaloIndex": "HaloIndex", "position": "x_L2com", "velocity": "v_L2com"}
            halos = {name: table.read(column, rows) for name, column in names.items()}
            halos |= {
                "mass": sizes * epoch.run.box.particle_mass,
                "row": np.arange(rows.start, rows.stop),
            }
            halos |= {f"catalog {name}": table.read(name, rows) for name in self._more}
            epochs.append(take_rows(halos, sizes > 0))

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            rows = found.pop("row")
            halos = epochs[which]
            found["halo_mass"] = found.pop("mass").astype(np.float32)
            found |= {name: halos[f"catalog {name}"][rows] for name in shell.cone.halo_columns}
            return shell.observed(
                found | {"HaloIndex": halos["HaloIndex"][rows], "halo_row": halos["row"][rows]}
            )

        epoch.write_cones("halos", "Halos", self._table, epoch.halo_tracks(*epochs), describe)
