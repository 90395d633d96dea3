"""Halos and trees for another code, with no snapshot: mpirun -n 2 python examples/other_code.py

The "other code" here only moves two balls of particles towards each other through a thin field.
"""

import numpy as np
from mpi4py import MPI

import onthefly

SIZE = 10.0
COUNT = 8000
BALLS = {2000: -1.0, 1000: 1.0}  # particle count, and the side that it comes from

# Each rank holds any share of the particles. Here every rank makes all, and keeps every nth.
random = np.random.default_rng(1)
ids = np.arange(COUNT)
starts = random.uniform(0, SIZE, (COUNT, 3))
sides = np.zeros(COUNT)
first = 0
for members, side in BALLS.items():
    directions = random.normal(size=(members, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = random.uniform(0, 0.035 * members ** (1 / 3), (members, 1))
    starts[first : first + members] = SIZE / 2 + radii * directions
    sides[first : first + members] = side
    first += members
mine = slice(MPI.COMM_WORLD.rank, None, MPI.COMM_WORLD.size)

parameters = {
    "box": {"size": SIZE},
    "cosmology": {"omega_m": 0.3, "h": 0.7},
    "output": {"directory": "out/other", "progress": "none"},
}
with onthefly.Analysis(parameters) as analysis:
    for redshift, distance in ((1.0, 2.0), (0.5, 1.2), (0.0, 0.0)):
        positions = starts + np.outer(sides, [distance, 0, 0])  # comoving Mpc/h
        velocities = np.outer(sides, [-300.0, 0, 0])  # peculiar km/s
        products = analysis.add_epoch(redshift, positions[mine], velocities[mine], ids[mine])
        if MPI.COMM_WORLD.rank == 0:
            print(f"z = {redshift}: {products['halos'].total} halos")
