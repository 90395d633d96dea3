"""Time `Analysis.add_epoch` as a caller does, on 2³ copies of some snapshots. It prints JSON.

python add_epoch.py THREADS SNAPSHOT ...
"""

import json
import sys
import tempfile
import time
from typing import Any

import h5py
import numpy as np

import onthefly

_ANALYSES = 4  # the first loads the kernels


def copies_of(path: str) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """The parameters that a GADGET HDF5 snapshot implies, and the arguments for its epoch."""
    with h5py.File(path) as file:
        header, particles = dict(file["Header"].attrs), file["PartType1"]
        position, velocity = particles["Coordinates"][...], particles["Velocities"][...]
        ids = particles["ParticleIDs"][...].argsort().argsort()
    size, redshift = float(header["BoxSize"]), float(header["Redshift"])
    shifts = size * np.array(list(np.ndindex(2, 2, 2)), position.dtype)
    cosmology = {"omega_m": float(header["Omega0"]), "h": float(header["HubbleParam"])}
    return {"box": {"size": 2 * size}, "cosmology": cosmology}, (
        redshift,
        (position + shifts[:, None]).reshape(-1, 3),
        np.tile(velocity * (1 + redshift) ** -0.5, (8, 1)),
        (ids + len(ids) * np.arange(8)[:, None]).ravel(),
    )


def last_epoch_seconds(parameters: dict[str, Any], epochs: tuple[Any, ...]) -> float:
    """The earlier ones give it progenitors."""
    with tempfile.TemporaryDirectory() as folder:
        output = {"directory": folder, "progress": "none"}
        with onthefly.Analysis(parameters | {"output": output}) as analysis:
            for epoch in epochs:
                started = time.perf_counter()
                analysis.add_epoch(*epoch)
            return time.perf_counter() - started


if __name__ == "__main__":
    tables, given = zip(*map(copies_of, sys.argv[2:]), strict=True)
    own = {"gravity": {"threads": int(sys.argv[1]), "backend": "cpu"}, "report": {"enabled": False}}
    print(json.dumps([last_epoch_seconds(tables[0] | own, given) for _ in range(_ANALYSES)][1:]))
