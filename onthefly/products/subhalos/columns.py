"""The units and meaning of every subhalo column."""

from nbody.parallel.hdf5 import described

SUBHALO_COLUMNS = {
    "SubhaloIndex": described("1", "1e12 * step + row"),
    "N": described("particles", "Bound members, without subhalos; 0 for an orphan"),
    "position": described("Mpc/h", "Comoving position of the most bound particle"),
    "velocity": described("km/s", "Mean of the members; an orphan's is its particle's"),
    "host": described("1", "Row of the direct host, or -1"),
    "main_halo": described("1", "Row of the outermost host, or the subhalo's own"),
    "halo_row": described("1", "Row of the CompaSO halo that holds the most bound particle, or -1"),
    "branch": described("1", "Its name at every epoch: 1e12 * step + row, when it was first found"),
    "most_bound_id": described("1", "ID of the member of least energy, which an orphan follows"),
    "vcirc_max": described("km/s", "Greatest circular speed of the members"),
    "sigmav3d": described("km/s", "Rms speed of the members"),
    "angular_momentum": described("km Mpc / (s h)", "Of the members, per unit mass; proper"),
    "virial_mass": described("Msun/h", "All particles within a central's Rvir; else 0"),
    "peak_mass": described("Msun/h", "The greatest bound mass that it has had"),
    "peak_virial_mass": described("Msun/h", "The greatest virial_mass"),
    "peak_vcirc_max": described("km/s", "The greatest vcirc_max"),
    "last_central_redshift": described("1", "When it last had members and no host"),
    "has_merged": described("1", "An orphan whose dynamical-friction time has run out"),
}
