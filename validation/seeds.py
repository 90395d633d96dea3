"""The rarest halos of the validation's box, for several seeds, over Tinker et al. (2008).

A seed has the same long waves at any resolution, so few particles will do. Stop it at any time:
the same command goes on from where it was.
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np

import onthefly
from nbody.parallel.communicator import world
from validation.matter import halo_counts

_LIGHTEST = {2.0: 13.0, 1.1: 13.5}  # by redshift, log M200m


def main() -> None:
    """Print the halos found and expected."""
    parser = argparse.ArgumentParser(prog="mpirun -n N python -m validation.seeds")
    parser.description = __doc__
    parser.add_argument("directory", type=Path, help="for the runs")
    parser.add_argument("--side", type=int, default=80, help="particles")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5, 6])
    options = parser.parse_args()
    summit = tomllib.loads(Path(__file__).with_name("summit.toml").read_text())
    for seed in options.seeds:
        folder = options.directory / f"seed{seed}"
        tables = {
            "box": summit["box"] | {"particles_per_side": options.side},
            "initial": summit["initial"] | {"seed": seed},
            "output": {"directory": folder, "redshifts": list(_LIGHTEST), "progress": "none"},
            **{table: {"enabled": False} for table in ("trees", "subsamples", "report")},
        }
        run = onthefly.simulate(tables, resume=True)
        for redshift, lightest in _LIGHTEST.items() if world().rank == 0 else ():
            found, expected = halo_counts(run, redshift, 10 ** np.array([lightest, lightest + 0.5]))
            print(f"seed {seed}, z = {redshift:g}: {found[0]} for {expected[0]:.1f}", flush=True)


if __name__ == "__main__":
    main()
