"""Fixed and paired runs from a seed, with every default, against EuclidEmulator2.

It needs `pip install euclidemu2`, which builds against GSL. Stop it at any time: the same command
goes on from where it was.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import onthefly
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import world
from onthefly.report.theory import linear_spectrum

_COMMON = {"neutrino_masses": [0.02, 0.02, 0.02]}  # the emulator's neutrinos are three alike
_COSMOLOGIES: dict[str, dict[str, Any]] = {
    "planck": _COMMON | {"a_s": 2.083e-9},
    "other": _COMMON | {"a_s": 2.4e-9, "omega_m": 0.28, "h": 0.7, "n_s": 0.98, "w0": -0.9},
}
_REDSHIFTS = (1.0, 0.0)
_EDGES = np.geomspace(0.1, 1.0, 7)  # h/Mpc


def main() -> None:
    """Print our power over the emulator's, band by band."""
    parser = argparse.ArgumentParser(prog="mpirun -n N python -m validation.emulator")
    parser.description = __doc__
    parser.add_argument("directory", type=Path, help="for the four runs")
    parser.add_argument("--side", type=int, default=192, help="particles")
    parser.add_argument("--size", type=float, default=320.0, help="Mpc/h")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    pairs = {name: list(_pair(options, name)) for name in _COSMOLOGIES}
    if world().rank:
        return
    print(f"{'k, in h/Mpc':26}", *(f"{k:7.2f}" for k in np.sqrt(_EDGES[1:] * _EDGES[:-1])))
    for redshift in _REDSHIFTS:
        rows = {name: _over_emulator(pair, redshift) for name, pair in pairs.items()}
        rows["their ratio"] = rows["other"] / rows["planck"]
        for name, ratios in rows.items():
            print(f"{f'z = {redshift:g}, {name}':26}", *(f"{r - 1:+7.1%}" for r in ratios))


def _pair(options: argparse.Namespace, name: str) -> Iterator[onthefly.Run]:
    for inverted in (False, True):
        folder = options.directory / f"{name}{'-inverted' * inverted}"
        tables = {
            "box": {"size": options.size, "particles_per_side": options.side},
            "cosmology": _COSMOLOGIES[name],
            "initial": {"seed": options.seed, "fixed_amplitude": True, "invert_phases": inverted},
            "output": {"directory": folder, "redshifts": _REDSHIFTS, "progress": "none"},
            **{table: {"enabled": False} for table in ("halos", "subsamples", "report")},
        }
        yield onthefly.simulate(tables, resume=True)


def _over_emulator(pair: list[onthefly.Run], redshift: float) -> Array:
    """The emulator's boost times the linear power is averaged over the box's own waves."""
    import euclidemu2

    run = pair[0]
    table = pair[0].power_spectrum(redshift)
    c = run.cosmology
    size = run.box.size
    kept = (table["k"] >= _EDGES[0]) & (table["k"] < _EDGES[-1])
    edges = np.append(table["k_min"][kept], table["k_max"][kept][-1])
    along = np.arange(-int(edges[-1] * size / 6), int(edges[-1] * size / 6) + 1) ** 2
    squares, modes = np.unique(along[:, None, None] + along[:, None] + along, return_counts=True)
    k = 2 * np.pi / size * np.sqrt(squares[1:])
    modes = modes[1:]
    names = {"As": c.a_s, "ns": c.n_s, "Omb": c.omega_b, "Omm": c.omega_m, "h": c.h, "w": c.w0}
    knots, boosts = euclidemu2.PyEuclidEmulator().get_boost(
        names | {"wa": c.wa, "mnu": sum(c.massive_neutrinos)}, [redshift]
    )
    linear = linear_spectrum(run)(k) * c.growth(z=redshift).first ** 2
    theirs = np.histogram(k, edges, weights=modes * linear * np.interp(k, knots, boosts[0]))[0]
    ours = np.mean([each.power_spectrum(redshift)["power"][kept] for each in pair], axis=0)
    band = np.searchsorted(_EDGES, table["k"][kept], "right") - 1
    ratios: Array = np.bincount(band, ours * table["modes"][kept]) / np.bincount(band, theirs)
    return ratios


if __name__ == "__main__":
    main()
