import numpy as np
import pytest

import onthefly
from nbody import Cosmology, Hook
from tests.support.boxes import OMEGA_M, lattice, periodic, read_gadget, write_gadget
from tests.support.runs import quiet

NO_ANALYSIS = {"halos": {"enabled": False}, "subsamples": {"enabled": False}}


@pytest.mark.parametrize(
    "cosmology", [{}, {"omega_m": 0.35, "omega_smooth": 0.03, "w0": -0.8, "wa": -0.5}]
)
def test_linear_growth(tmp_path, cosmology):
    side, size = 24, 2000.0
    tables = {
        "box": {"size": size, "particles_per_side": side},
        "cosmology": {**cosmology, "sigma8": 0.3},
        "initial": {"fixed_amplitude": True, "redshift": 49.0, "lattice_correction": False},
        **NO_ANALYSIS,
    }
    onthefly.simulate(quiet(tmp_path, tables, redshifts=[], snapshots=[49.0, 1.0, 0.0]))

    def amplitude(redshift):
        ids, positions, _ = read_gadget(tmp_path / f"snapshots/z{redshift:.3f}.hdf5")
        sites = np.column_stack([ids >> shift & 0xFFFF for shift in (0, 16, 32)]) * (size / side)
        moved = periodic(positions - sites, size)
        # The three longest waves, one along each axis.
        return np.abs((moved * np.exp(2j * np.pi * sites / size)).mean(axis=0)).mean()

    theory = Cosmology(**cosmology)
    for redshift in (1.0, 0.0):
        expected = theory.growth(z=redshift).first / theory.growth(a=0.02).first
        assert amplitude(redshift) / amplitude(49.0) == pytest.approx(expected, rel=5e-3)


def test_zeldovich_pancake(tmp_path):
    side, size, start = 32, 64.0, 19.0
    theory, sites = Cosmology(omega_m=OMEGA_M, omega_smooth=0.0), lattice(side, size) + 0.7

    def exact(redshift):
        """Displacement and velocity along x. The density doubles at the centre by z = 0."""
        a = 1 / (1 + redshift)
        growth = theory.growth(a=a)
        moved = np.zeros_like(sites)
        moved[:, 0] = (
            -0.5 * growth.first * np.sin(2 * np.pi * sites[:, 0] / size) * size / 2 / np.pi
        )
        return moved, moved * a * 100 * theory.expansion_rate(a=a) * growth.first_rate

    moved, velocities = exact(start)
    file = write_gadget(tmp_path / "wave.hdf5", (sites + moved) % size, size, start, velocities)
    # Softened to the spacing, the lattice's sheets act as the continuous ones of the theory.
    tables = {"initial": {"file": file}, "gravity": {"softening": 0.6}, **NO_ANALYSIS}
    onthefly.simulate(quiet(tmp_path / "out", tables, snapshots=[0.0]))
    _, positions, velocities = read_gadget(tmp_path / "out/snapshots/z0.000.hdf5")
    for ours, expected in zip(
        (periodic(positions - sites, size), velocities), exact(0), strict=True
    ):
        assert np.sqrt(((ours - expected) ** 2).sum() / (expected**2).sum()) < 5e-3


def test_a_tight_binary_keeps_its_energy_while_the_box_expands(tmp_path):
    size, apart = 10.0, 0.1
    gravity = 3e4 * OMEGA_M * size**3 / (8 * np.pi * 2)
    speed = np.sqrt(gravity / (2 * apart))
    arms, spin = np.array([[0.5, 0, 0], [-0.5, 0, 0]]) * apart, np.array([[0, 1, 0], [0, -1, 0]])
    file = write_gadget(tmp_path / "pair.hdf5", arms % size, size, 0.0, speed * spin - 100 * arms)
    gravity_table = {"softening": 0.02, "softening_max": 0.02, "accuracy": "high"}
    tables = {"initial": {"file": file}, "gravity": gravity_table, **NO_ANALYSIS}
    onthefly.simulate(quiet(tmp_path / "out", tables, redshifts=[], snapshots=[-0.2]))
    _, positions, velocities = read_gadget(tmp_path / "out/snapshots/z-0.200.hdf5")
    proper = periodic(positions[0] - positions[1], size) * 1.25
    relative = velocities[0] - velocities[1] + 100 * np.sqrt(0.3 * 0.8**3 + 0.7) * proper
    energy = relative @ relative / 2 - 2 * gravity / np.linalg.norm(proper)
    assert energy == pytest.approx(-gravity / apart, rel=0.01)  # after seven orbits


class Witness(Hook):
    def __init__(self):
        self.calls, self.drifts = [], []

    def on_start(self, state):
        self.calls.append(("start", state.redshift))
        self.places = dict(zip(state.ids, state.fixed_positions.astype(np.int64), strict=True))
        for values in (state.ids, state.positions, state.fixed_positions, state.velocities):
            with pytest.raises(ValueError, match="read-only"):
                values[0] = 0

    def on_drift(self, drift):
        self.drifts.append((drift.start, drift.end))
        for particle, move in zip(drift.ids, drift.fixed_displacements(slice(None)), strict=True):
            self.places[particle] += move

    def on_epoch(self, state):
        self.calls.append(("epoch", state.redshift))
        followed = np.array([self.places[particle] for particle in state.ids]) % 2**32
        np.testing.assert_array_equal(followed, state.fixed_positions)

    def on_finish(self, state):
        self.calls.append(("finish", state.redshift))


def test_hooks_see_every_drift_and_each_epoch_exactly_and_change_nothing(tmp_path):
    tables = {"box": {"size": 6.0, "particles_per_side": 8}, "initial": {"redshift": 9.0}}
    tables["gravity"] = {"accuracy": "fast"}
    stops = {"redshifts": [0.7, 9.0, -0.1, 2.123, 0.7], "snapshots": [-0.1]}
    witness = Witness()
    onthefly.simulate(quiet(tmp_path / "seen", tables, **stops), [witness])
    epochs = [("epoch", redshift) for redshift in (9.0, 2.123, 0.7, -0.1)]
    assert witness.calls == [("start", 9.0), *epochs, ("finish", -0.1)]
    starts, ends = np.transpose(witness.drifts)
    np.testing.assert_array_equal([*starts, 1 / 0.9], [0.1, *ends])

    onthefly.simulate(quiet(tmp_path / "unseen", tables | NO_ANALYSIS, **stops))
    seen, unseen = (
        read_gadget(tmp_path / f"{d}/snapshots/z-0.100.hdf5") for d in ("seen", "unseen")
    )
    np.testing.assert_equal(seen, unseen)
