from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nbody import Cosmology
from nbody.gravity.accuracy import PRESETS, Tolerances, preset
from nbody.timesteps import TICKS, Timeline, largest_step, lead_of


def growth_error(cosmology, rung, follows_growth):
    """Of a linear wave's displacement and momentum, after ten steps from z = 19 to 0."""

    def exact(a):
        growth = cosmology.growth(a=a)
        return growth.first * np.array(
            [1, 100 * a**2 * cosmology.expansion_rate(a=a) * growth.first_rate]
        )

    strength, times = 1.5e4 * cosmology.omega_particles, np.geomspace(0.05, 1, 11)
    place, momentum = exact(times[0])
    for start, end in pairwise(times):
        line, span = Timeline(cosmology, start, end, follows_growth), TICKS >> rung
        for tick in range(0, TICKS, span):
            momentum += strength * place * line.opening_kicks(tick)[rung]
            place += momentum * cosmology.drift_factor(*map(line.scale_factor, (tick, tick + span)))
            momentum += strength * place * line.closing_kicks(tick + span)[rung]
    return np.abs(np.array([place, momentum]) / exact(1.0) - 1).max()


@pytest.mark.parametrize("rung", [0, 2])
@pytest.mark.parametrize(
    "cosmology",
    [
        Cosmology(),
        Cosmology(omega_m=0.35, omega_smooth=0.03, w0=-0.8, wa=-0.5),
        Cosmology(radiation=True),
    ],
)
def test_kicks_that_follow_growth_leave_a_twentieth_of_the_leapfrog_s_error(cosmology, rung):
    assert growth_error(cosmology, rung, True) < growth_error(cosmology, rung, False) / 20


def test_they_are_exact_where_matter_is_all():
    assert growth_error(Cosmology(omega_m=1.0, omega_smooth=0.0), 0, True) < 1e-5


def test_on_deep_rungs_they_are_the_leapfrog_s():
    ours, plain = (Timeline(Cosmology(), 0.5, 0.52, follows) for follows in (True, False))
    for kicks in (Timeline.opening_kicks, Timeline.closing_kicks):
        np.testing.assert_allclose(kicks(ours, TICKS // 2)[8:], kicks(plain, TICKS // 2)[8:], 1e-4)


@pytest.mark.parametrize("stops", [{20}, {7, 8, 20}, {2, 11, 18, 20}])
def test_the_steps_beside_stops_make_a_kick_once_a_step_third_order(stops):
    cosmology, accuracy = Cosmology(), PRESETS["standard"].with_long_steps(1.0)

    def force(a):
        return np.sin(5 * np.log(2 * a) + 1)

    def slopes(a, state):
        rate = 100 * a**2 * cosmology.expansion_rate(a=a)
        return state[1] / (a * rate), force(a) / rate

    def error(is_corrected, split):
        place = momentum = 0.0
        for step, (start, end) in enumerate(pairwise(np.geomspace(0.5, 1, 20 * split + 1))):
            ends = step / split in {0, *stops}, (step + 1) / split in stops
            lead = is_corrected * lead_of(accuracy, np.log(end / start), *ends)
            line = Timeline(cosmology, start, end, False, lead)
            momentum += force(start) * line.opening_kicks(0)[0]
            place += momentum * cosmology.drift_factor(start, end)
            momentum += force(end) * line.closing_kicks(TICKS)[0]
        return place - exact

    exact = solve_ivp(slopes, (0.5, 1), [0, 0], rtol=1e-12, atol=1e-20).y[0, -1]
    orders = [np.log2(error(on, 1) / error(on, 2)) for on in (False, True)]
    assert orders == pytest.approx([2, 3], abs=0.15)


def test_a_lead_moves_the_same_share_of_either_kind_of_kick():
    lines = [Timeline(Cosmology(), 0.5, 0.502, follows, -1 / 12) for follows in (True, False)]
    whole = Cosmology().kick_factor(0.5, 0.502)
    for line in lines:
        kicks = [*line.opening_kicks(0)[:2], *line.closing_kicks(TICKS)[:2]]
        np.testing.assert_allclose(kicks, np.array([5, 3, 7, 3]) / 12 * whole, rtol=2e-3)


@pytest.mark.parametrize("spacing", [0.1, 0.5, 0.8, 1.0, 2.0, 8.0])
def test_stored_runs_and_high_keep_the_steps_of_format_4(spacing):
    def limits(name, is_earlier):
        accuracy = preset(name, is_earlier).with_long_steps(spacing)
        if is_earlier or name == "high":  # no limit goes with time, and no block is hot
            assert accuracy.tolerances.at(0.3) == Tolerances(*accuracy.tolerances[:5])
        return [*largest_step(accuracy, [1.0, 0.1]), *accuracy.tolerances[2:5]]

    slack = min(max(spacing, 0.5), 2) / 0.5
    step = 0.05 * slack**0.25
    standard = [step, min(2 * step, 0.126), 0.009 * slack**0.75, 0.1, 0.3]
    assert limits("standard", True) == limits("precise", True) == pytest.approx(standard, 1e-14)
    assert limits("fast", True) == [0.1, 0.2, 0.03, 0.25, 0.7]
    assert limits("high", True) == limits("high", False) == [0.025, 0.05, 0.002, 0.02, 0.06]
    assert [largest_step(PRESETS[name], 0.1) for name in PRESETS] == [0.08, 0.04, 0.04, 0.02]
    assert max(limits(name, False)[1] for name in PRESETS) <= 0.126
