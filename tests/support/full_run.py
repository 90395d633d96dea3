"""One small run with every product, made once and shared by all the test processes."""

import fcntl

import onthefly
from tests.support.runs import launch, write_toml

SIZE = 16.0
OBSERVER = [3.0, 8.0, 13.0]
HOD = {"log_m_cut": 12.0, "log_m1": 12.8, "sigma": 0.2}
TRACERS = {
    "lrg": {"log_m_cut": 12.5, "log_m1": 13.2, "b_cent": 0.3},
    "elg": {"log_m_cut": 12.0, "sigma": 0.3, "log_m1": 12.8, "a_sat": 0.2, "satellites": "nfw"},
}
PARAMETERS = {
    "box": {"size": SIZE, "particles_per_side": 32},
    "initial": {"redshift": 12.0, "seed": 3, "lattice_redshift": 6.0},
    "gravity": {"accuracy": "fast"},
    "output": {
        "redshifts": [2.0, 1.4, 1.1, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.1, 0.02, 0.0],
        "snapshots": [0.0],
    },
    "halos": {"min_particles": 20},
    "subsamples": {"fraction_a": 0.1, "fraction_b": 0.2},
    "cleaning": {"kappa": 1.2},
    "subhalos": {"min_particles": 10, "members": True},
    "clumps": {"members": True},
    "galaxies": {"sham": {"hosts": "clumps", "min_stellar_mass": 0}, "hod": HOD, **TRACERS},
    "lightcone": [
        {
            "observer": OBSERVER,
            "max_redshift": 0.025,
            "nside": 16,
            "source_redshifts": [0.02, 0.01],
        },
        {
            "observer": OBSERVER,
            "max_redshift": 0.35,
            "direction": [1, 0.37, 0.61],
            "half_angle": 1.5,
            "nside": 256,
        },
    ],
}


def full_run(tmp_path_factory, worker_id):
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "full"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "out/report.html").exists():
            parameters = write_toml(folder / "params.toml", PARAMETERS)
            log = launch(["-m", "onthefly.run", parameters, "--overwrite"], ranks=2, cwd=folder)
            assert log.stderr == ""
    return onthefly.open(folder / "out")
