"""Make a hook's view of particles that no stepper is evolving."""

import numpy as np

from nbody.backends.interface import Backend
from nbody.hooks import State
from nbody.parallel.communicator import Communicator
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles
from nbody.stepper import Physics


def place_particles(
    communicator: Communicator,
    backend: Backend,
    physics: Physics,
    particles: Particles,
    step: int,
    redshift: float,
) -> State:
    """Move particles from any rank to slabs of equal load, in canonical order. Collective."""
    slabs = Slabs.even(communicator, physics.grids.cells)
    planes = slabs.plane_of(particles["position"][:, 0])
    slabs = slabs.balanced(np.bincount(planes, minlength=slabs.per_side))
    del planes
    particles.move_to(backend.memory)
    slabs.migrate(particles, backend)
    order = backend.order(particles["position"], particles["id"], slabs.window)
    for name in particles.names:
        backend.reorder(particles[name], order)
    return State(physics.box, physics.cosmology, slabs, particles, backend, step, redshift)
