"""A cone's default direction, against a plain count of how often its rays meet themselves."""

import numpy as np
import pytest

from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters


def direction(size, **cone):
    tables = {
        "box": {"size": size, "particles_per_side": 8},
        "initial": {"power_spectrum": "eisenstein_hu"},
        "lightcone": {"observer": [0, 0, 0], "max_redshift": 1.0, **cone},
    }
    return np.array(plan_run(read_parameters(tables)).parameters.lightcone[0].direction)


def repeats(axis, half_angle, size, depth=2300):
    """The mean length of the rays that is within 10 Mpc/h of an image of their start."""
    ways = np.random.default_rng(0).normal(size=(400, 3))
    ways = axis / np.linalg.norm(axis) + ways * np.radians(half_angle) / 2
    lags = np.arange(size / 2, depth, 2.0)
    points = (ways / np.linalg.norm(ways, axis=1, keepdims=True))[:, None] * lags[:, None]
    is_near = np.linalg.norm((points + size / 2) % size - size / 2, axis=2) < 10
    return (is_near * (1 - lags / depth)).mean()


@pytest.mark.parametrize(("size", "half_angle"), [(100, 2.5), (250, 5), (500, 1)])
def test_the_default_repeats_less_than_most_directions(size, half_angle):
    ours = repeats(direction(size, half_angle=half_angle), half_angle, size)
    others = [
        repeats(way, half_angle, size) for way in np.random.default_rng(1).normal(size=(20, 3))
    ]
    assert ours <= np.median(others)
    assert ours < 0.2 * repeats(np.array([0, 0, 1]), half_angle, size)


def test_a_direction_stays_where_it_is_given_or_does_not_matter():
    for size, cone in ((100, {"direction": [0, 0, 1]}), (100, {"dec_range": [80, 90]}), (3000, {})):
        assert direction(size, half_angle=5, **cone).tolist() == [0, 0, 1]
