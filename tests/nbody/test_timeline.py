from itertools import pairwise

import numpy as np
import pytest

from nbody import Cosmology
from nbody.timeline import TICKS, Timeline


def growth_error(cosmology, rung, follows_growth):
    """Of a linear wave's displacement and momentum, after ten steps from z = 19 to 0."""

    def exact(a):
        growth = cosmology.growth(a)
        return growth.first * np.array(
            [1, 100 * a**2 * cosmology.expansion_rate(a) * growth.first_rate]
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
