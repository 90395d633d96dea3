"""The hook that writes the halos on light cones."""

import numpy as np

from nbody.kernels.arrays import Columns, take_rows
from onthefly.io.format import INTERIM_LINKS
from onthefly.products.lightcone.columns import HALO_COLUMNS
from onthefly.products.lightcone.objects import Epoch, FromCatalogs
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

    reads = HALO_TRACKS

    def write(self, epoch: Epoch) -> None:
        if not epoch.shells:
            return
        cleaned, epochs = bool(epoch.parameters.cleaning.enabled), []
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
            epochs.append(take_rows(halos, sizes > 0))

        def describe(shell: Shell, which: int, found: Columns) -> Columns:
            rows, halos = found.pop("row"), epochs[which]
            found["halo_mass"] = found.pop("mass").astype(np.float32)
            return shell.observed(
                found | {"HaloIndex": halos["HaloIndex"][rows], "halo_row": halos["row"][rows]}
            )

        epoch.write_cones("halos", "Halos", HALO_COLUMNS, epoch.halo_tracks(*epochs), describe)
