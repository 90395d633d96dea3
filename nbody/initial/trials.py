"""The self-test's trial of the initial conditions."""

from typing import ClassVar

import numpy as np

from nbody.box import Box
from nbody.cosmology import Cosmology
from nbody.hardware.trials import Finish, Trials
from nbody.initial.lpt import lpt_particles
from nbody.initial.potentials import RandomField
from nbody.initial.spectrum import LinearSpectrum
from nbody.kernels.arrays import Array
from nbody.parallel.communicator import Communicator


class InitialTrials(Trials):
    """Both back ends draw the same modes, and so must agree to rounding."""

    tolerances: ClassVar = {"initial_conditions": 1e-4}

    def initial_conditions(self) -> Finish:
        """At third order, with f_NL and the lattice's modes. The spacing is 1 Mpc/h."""
        side = round(self._box.particles_per_side)
        box = Box(float(side), side**3, 1.0)
        spectrum = LinearSpectrum(np.array([1e-4, 0.02, 100.0]), np.array([400.0, 3e4, 1e-3]))
        field = RandomField(spectrum, seed=1, order=3, lattice_redshift=1.0, f_nl=100.0)

        def finish() -> Finish:
            particles = lpt_particles(Communicator(), self._backend, box, Cosmology(), field, 9.0)

            def displacements() -> tuple[Array, Array, Array]:
                ids = particles.fetch("id")
                sites = np.column_stack([ids >> shift & 0xFFFF for shift in (0, 16, 32)])
                moved = particles.fetch("position") - (sites * 2**32 // side).astype(np.uint32)
                return ids, moved.view(np.int32), particles.fetch("momentum")

            return displacements

        return finish
