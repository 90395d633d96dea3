"""What a hook may ask of some rows, against the whole columns and the steps' own ends."""

import numpy as np
import pytest

import onthefly
from tests.support.runs import quiet


class Witness(onthefly.Hook):
    """Keeps the velocities, by ID, of every state and at both ends of every drift."""

    def __init__(self):
        self.states, self.drifts, self.checked = {}, [], 0

    def on_start(self, state):
        self.states[state.step] = state.velocities[np.argsort(state.ids)]
        self.check_rows(state)

    on_step = on_start

    def on_drift(self, drift):
        rows = np.argsort(drift.ids)
        times = drift.start, (drift.start + drift.end) / 2, drift.end
        found = [drift.velocities_at(rows, np.full(len(rows), a)) for a in times]
        mixed = drift.velocities_at(rows[:3], np.array(times))
        np.testing.assert_array_equal(mixed, [found[n][n] for n in range(3)])
        self.drifts.append((drift.step, found))
        self.check_rows(drift)

    def check_rows(self, view):
        for rows in (np.array([7, 0, 7, 300]), slice(5, 50, 3), view.ids % 3 == 0, np.arange(0)):
            ids, positions = view.ids_of(rows), view.fixed_positions_of(rows)
            np.testing.assert_array_equal(ids, view.ids[rows], strict=True)
            np.testing.assert_array_equal(positions, view.fixed_positions[rows], strict=True)
            assert not ids.flags.writeable
            assert not positions.flags.writeable
            self.checked += 1


@pytest.fixture(scope="module")
def witness(tmp_path_factory):
    tables = {
        "box": {"size": 40.0, "particles_per_side": 12},
        "initial": {"redshift": 9.0, "power_spectrum": "eisenstein_hu"},
        "halos": {"enabled": False},
        "subsamples": {"enabled": False},
    }
    onthefly.simulate(
        quiet(tmp_path_factory.mktemp("run"), tables, redshifts=[0.0]), [hook := Witness()]
    )
    return hook


def test_some_rows_are_those_of_the_whole_columns(witness):
    assert witness.checked == 4 * (len(witness.states) + len(witness.drifts)) > 100


def test_velocities_within_a_drift_join_those_of_the_steps(witness):
    """At a drift's end they are extrapolated, which is exact only while the growth is linear."""
    assert len(witness.drifts) > len(witness.states)  # so there were sub-steps
    for step in range(1, len(witness.states)):
        own = [found for number, found in witness.drifts if number == step]
        before, after = witness.states[step - 1], witness.states[step]
        assert (own[0][0] - before).std() < 0.005 * before.std()
        if step <= 3:
            assert (own[-1][2] - after).std() < 0.01 * after.std() < (after - before).std() / 5
