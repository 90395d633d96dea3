"""Multipoles and the sky's correlation function, against Corrfunc and plain sums."""

import numpy as np
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from scipy.special import eval_legendre

from nbody import Cosmology, InputError
from onthefly import statistics
from onthefly.statistics.sky import jackknife_regions
from tests.support.boxes import clustered, directions

SIZE, EDGES = 60.0, np.array([0.5, 2, 5, 9])
RNG = np.random.default_rng(6)
POINTS, OTHERS = (clustered(RNG, count, SIZE) * [1, 1, 2] % SIZE for count in (3000, 1000))
WEIGHTS = RNG.lognormal(0, 0.5, 3000)


def direct_modes(points, weights, reach):
    waves = np.arange(-reach, reach + 1) * 2 * np.pi / SIZE
    x, y, z = (np.exp(-1j * np.outer(coordinates, waves)) for coordinates in points.T)
    return np.array([(y.T * (weights * along)) @ z for along in x.T]) / weights.sum()


@pytest.mark.parametrize(("axis", "is_cross"), [(2, False), (0, False), (1, True)])
def test_power_multipoles_are_a_direct_sum_to_most_of_nyquist(axis, is_cross):
    others = np.concatenate([OTHERS, POINTS[:500] + 0.3]) if is_cross else None
    edges = np.array([0.5, 2.5, 5.5, 9.5, 13.5, 15.2, 16]) * 2 * np.pi / SIZE - 1e-9
    found = statistics.power_multipoles(
        POINTS, SIZE, edges, others, weights=WEIGHTS, axis=axis, mesh=40
    )
    one = direct_modes(POINTS, WEIGHTS, 16)
    other = direct_modes(others, np.ones(1500), 16) if is_cross else one
    waves = (np.indices((33,) * 3) - 16) * 2 * np.pi / SIZE
    k, power = np.linalg.norm(waves, axis=0), SIZE**3 * (one * other.conj()).real
    modes = np.histogram(k, edges)[0]
    noise = SIZE**3 * (WEIGHTS**2).sum() / WEIGHTS.sum() ** 2 * (not is_cross)
    power -= noise
    expected = [
        (2 * order + 1)
        * np.histogram(k, edges, weights=power * eval_legendre(order, waves[axis] / (k + 1e-99)))[0]
        / modes
        for order in (0, 2, 4)
    ]
    np.testing.assert_array_equal(found["modes"], modes)
    np.testing.assert_allclose(found.k, np.histogram(k, edges, weights=k)[0] / modes)
    errors = np.abs(np.array([found.P0, found.P2, found.P4]) - expected)
    assert (errors < 0.002 * np.abs(expected[0])).all()


def test_power_of_nothing_and_of_too_fine_bins():
    assert np.isnan(statistics.power_multipoles([], SIZE, [0.1, 0.5]).P0).all()
    assert statistics.power_multipoles(POINTS, SIZE, [0, 0.01, 0.2]).modes.tolist() == [0, 26]
    with pytest.raises(InputError, match="48 nodes or more"):
        statistics.power_multipoles(POINTS, SIZE, [0.1, 2], mesh=32)
    with pytest.raises(InputError, match="h/Mpc"):
        statistics.power_multipoles(POINTS, SIZE, [0.1, 2000])


def test_s_and_mu_in_the_box_are_corrfunc_s():
    corrfunc = pytest.importorskip("Corrfunc.theory", reason="needs the extra test-corrfunc")
    counts = corrfunc.DDsmu(1, 1, EDGES, 1.0, 20, *POINTS.T, boxsize=SIZE)["npairs"].reshape(3, 20)
    expected = (
        counts / (3000 * 2999 * 4 * np.pi / 3 * np.diff(EDGES**3)[:, None] / 20 / SIZE**3) - 1
    )
    np.testing.assert_allclose(statistics.correlation_s_mu(POINTS, SIZE, EDGES, 20), expected, 1e-9)
    mu = (np.arange(20_000) + 0.5) / 20_000
    poles = [
        (2 * n + 1) * (expected.repeat(1000, 1) * eval_legendre(n, mu)).mean(1) for n in (0, 2, 4)
    ]
    ours = statistics.correlation_multipoles(POINTS[:, [2, 0, 1]], SIZE, EDGES, axis=0, mu_bins=20)
    np.testing.assert_allclose(ours, poles, rtol=1e-5, atol=1e-5)
    assert ours[1, 0] > 0.1 * ours[0, 0]


def plain_estimate(data, weights, randoms, second_edges, is_angular):
    def pairs(one, first, other, second):
        apart, middle = other - one[:, None], other + one[:, None]
        s = np.linalg.norm(apart, axis=2)
        along = np.abs((apart * middle).sum(axis=2)) / np.linalg.norm(middle, axis=2)
        products = np.outer(first, second) * (s > 0)
        axes = (
            (s, along / (s + 1e-99)) if is_angular else (np.sqrt(np.abs(s * s - along**2)), along)
        )
        counts = np.histogram2d(
            *map(np.ravel, axes), [EDGES, second_edges], weights=products.ravel()
        )
        return counts[0] / products.sum()

    ours, theirs = (data, weights), (randoms, np.ones(len(randoms)))
    return (pairs(*ours, *ours) - 2 * pairs(*ours, *theirs)) / pairs(*theirs, *theirs) + 1


@pytest.mark.parametrize(("key", "second"), [("mu_edges", [0, 0.4, 1]), ("pi_edges", [0, 3, 8])])
def test_landy_szalay_and_its_jackknife_are_plain_sums(key, second):
    data = POINTS[:300] / 2 - [8, -3, 10]
    randoms, weights = (
        np.random.default_rng(0).uniform(0, 30, (600, 3)) - [8, -3, 10],
        WEIGHTS[:300],
    )
    found = statistics.landy_szalay(
        data, randoms, EDGES, weights=weights, regions=5, **{key: second}
    )
    how = second, key == "mu_edges"
    np.testing.assert_allclose(found.values, plain_estimate(data, weights, randoms, *how), 1e-9)
    own, theirs = jackknife_regions(data, randoms, 5)
    assert np.ptp(np.bincount(theirs)) <= 2
    samples = [
        plain_estimate(data[own != n], weights[own != n], randoms[theirs != n], *how)
        for n in range(5)
    ]
    expected = 4 * np.cov(np.reshape(samples, (5, -1)).T, bias=True)
    np.testing.assert_allclose(found.covariance, expected, rtol=1e-7)


def test_pairs_on_the_sky_are_corrfunc_s():
    mocks = pytest.importorskip("Corrfunc.mocks", reason="needs the extra test-corrfunc")
    rng = np.random.default_rng(2)
    data, randoms = POINTS + 100, rng.uniform(100, 160, (6000, 3))

    def sky(points):
        r = np.linalg.norm(points, axis=1)
        return (
            np.degrees(np.arctan2(points[:, 1], points[:, 0])),
            np.degrees(np.arcsin(points[:, 2] / r)),
            r,
        )

    def pairs(one, other):
        second = dict(zip(("RA2", "DEC2", "CZ2"), sky(other), strict=True))
        found = mocks.DDsmu_mocks(
            0, 1, 1, 1.0, 4, EDGES, *sky(one), is_comoving_dist=True, **second
        )
        return found["npairs"].reshape(3, 4) / (len(one) * (len(other) - (one is other)))

    expected = (pairs(data, data) - 2 * pairs(data, randoms)) / pairs(randoms, randoms) + 1
    found = statistics.landy_szalay(data, randoms, EDGES, mu_edges=4)
    np.testing.assert_allclose(found.values, expected, rtol=1e-8)
    np.testing.assert_allclose(found.multipoles().values[0], expected.mean(axis=1))
    with pytest.raises(InputError, match="regions="):
        _ = found.errors


def test_sky_positions_are_astropy_s():
    ways, z = directions(RNG, 50), RNG.uniform(0, 3, 50)
    ra, dec = np.degrees(np.arctan2(ways[:, 1], ways[:, 0])), np.degrees(np.arcsin(ways[:, 2]))
    distances = FlatLambdaCDM(100, Cosmology().omega_m).comoving_distance(z).value
    found = statistics.sky_positions(ra, dec, z, Cosmology())
    np.testing.assert_allclose(found, ways * distances[:, None], atol=1e-3)


def test_sparse_profiles_give_the_true_concentration():
    rng, edges, x = np.random.default_rng(1), np.geomspace(0.01, 1, 21), np.linspace(0, 1, 5000)
    mass, found = np.log1p(5 * x) - 5 * x / (1 + 5 * x), []
    for _ in range(200):
        counts = np.histogram(np.interp(rng.random(250), mass / mass[-1], x), edges)[0]
        found.append(
            statistics.fit_nfw(statistics.Profile(edges, counts / np.diff(edges**3), counts))
        )
    assert np.mean([fit.concentration for fit in found]) == pytest.approx(5, rel=0.05)


def test_poisson_points_have_no_hexadecapole():
    rng, edges = np.random.default_rng(1), np.linspace(0.02, 0.1, 5)
    each = [
        statistics.power_multipoles(rng.uniform(0, 500, (500, 3)), 500, edges) for _ in range(200)
    ]
    found = np.array([power.P4 for power in each])
    assert (np.abs(found.mean(axis=0)) < 4 * found.std(axis=0) / np.sqrt(len(found))).all()


def test_units_count_and_a_count_may_be_numpy_s():
    expected = statistics.sky_positions(90, 30, 0.05, Cosmology())
    given = np.pi / 2 * units.rad, 1800 * units.arcmin
    np.testing.assert_allclose(statistics.sky_positions(*given, 0.05, Cosmology()), expected)
    for speed in (14990.0, 15 * units.km / units.s):
        with pytest.raises(InputError, match="redshift"):
            statistics.sky_positions(90, 30, speed, Cosmology())
    points = np.random.default_rng(1).uniform(0, 100, (300, 3))
    assert statistics.correlation_s_mu(points, 100, [5, 20], np.int64(4)).shape == (1, 4)


def test_two_tracers_and_shifted_randoms_against_plain_sums():
    rng = np.random.default_rng(4)
    one, two, first, second = (rng.uniform(50, 70, (count, 3)) for count in (90, 70, 200, 150))
    moved, edges = [each + rng.normal(0, 1, each.shape) for each in (first, second)], [2, 5, 9]
    weights, theirs = rng.uniform(1, 2, 70), rng.uniform(1, 2, 150)

    def pairs(a, b, w=None):
        w = np.ones((len(a), 1)) * (np.ones(len(b)) if w is None else w)
        w = w * (1 - np.eye(len(a))) if a is b else w
        return np.histogram(np.linalg.norm(a[:, None] - b, axis=2), edges, weights=w)[0] / w.sum()

    keys = {"others": two, "other_weights": weights, "shifted": moved[0], "regions": 3}
    own = {"other_randoms": second, "other_random_weights": theirs, "other_shifted": moved[1]}
    common = pairs(one, two, weights) - pairs(moved[0], two, weights)
    for found, excess, uniform in [
        (
            keys | own,
            common - pairs(one, moved[1], theirs) + pairs(*moved, theirs),
            pairs(first, second, theirs),
        ),
        (keys, common - pairs(one, moved[0]) + pairs(moved[0], moved[0]), pairs(first, first)),
        (
            {"shifted": moved[0]},
            pairs(one, one) - 2 * pairs(one, moved[0]) + pairs(moved[0], moved[0]),
            pairs(first, first),
        ),
    ]:
        np.testing.assert_allclose(
            statistics.landy_szalay(one, first, edges, **found).values, excess / uniform
        )
