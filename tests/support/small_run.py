"""A short run that has every product, and a user's hook with state."""

import numpy as np

import onthefly

PARAMETERS = {
    "box": {"size": 6.0, "particles_per_side": 16},
    "initial": {"redshift": 7.0, "seed": 4, "order": 2, "lattice_correction": False},
    "cosmology": {"sigma8": 1.6},
    "gravity": {"accuracy": "fast", "softening": 0.03},
    "output": {"redshifts": [2.0, 1.8, 1.6], "snapshots": [1.8, 1.6]},
    "halos": {"min_particles": 6},
    "clumps": {"min_particles": 5},
    "subhalos": {"min_particles": 5, "interval": 0.04},
    "subsamples": {"fraction_a": 0.2},
    "lightcone": [{"observer": [1, 2, 3], "max_redshift": 1.85, "half_angle": 0.005, "nside": 4}],
    "galaxies": {"sham": {"min_stellar_mass": 0}, "hod": {"log_m_cut": 11.0, "log_m1": 11.5}},
    "report": {"enabled": False},
    "checkpoint": {"every_steps": 3},
}


class Visitors(onthefly.Hook):
    """Remembers every particle that it has seen near x = 0, and counts the steps."""

    def on_start(self, state):
        self.steps, self.ids = 0, np.empty(0, np.uint64)

    def on_step(self, state):
        self.steps += 1
        self.ids = np.concatenate([self.ids, state.ids[state.positions[:, 0] < 0.5]])

    def on_finish(self, state):
        everyone = np.concatenate(state.communicator.gather_all(self.ids))
        self.result = self.steps, np.sort(everyone).tolist()

    def get_state(self):
        return {"steps": self.steps, "ids": self.ids}

    def set_state(self, state):
        self.steps, self.ids = state["steps"], state["ids"]
