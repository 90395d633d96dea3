"""Light cones against a search of every image of every particle along its recorded path."""

import itertools

import h5py
import healpy
import numba
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import onthefly
from nbody import Cosmology
from nbody.kernels.random import murmur_hash
from onthefly.products.lightcone.kernels.sky import quarter_turns, ring_pixel
from tests.support.boxes import OMEGA_M, lattice, periodic, write_gadget
from tests.support.runs import quiet

SIZE, SIDE, NSIDE = 60.0, 10, 4
CONES = [
    {"observer": [30.0, 30.0, 30.0], "max_redshift": 0.05},  # the edge is on a step boundary
    {"observer": [0.0, -7.0, 100.0], "max_redshift": 0.041, "min_redshift": 0.013},
    {"observer": [1.0, 2.0, 3.0], "max_redshift": 0.05, "direction": [0, 2, 2], "half_angle": 20},
    {
        "observer": [1.0, 2.0, 3.0],
        "max_redshift": 0.05,
        "ra_range": [330, 40],
        "dec_range": [-5, 60],
    },
    {"observer": [30.0, 30.0, 30.0], "max_redshift": 0.03, "subsample_b": False},
]
COSMOLOGY = Cosmology(omega_m=OMEGA_M)


class Paths(onthefly.Hook):
    """Every particle's place at every corner of its path, not wrapped."""

    def __init__(self):
        self.times, self.places, self.velocities = [], [], {}

    def on_drift(self, drift):
        self._add(drift, drift.start)

    def on_step(self, state):
        self.velocities[state.scale_factor] = state.velocities[np.argsort(state.ids)]

    def on_finish(self, state):
        self._add(state, state.scale_factor)

    def _add(self, view, time):
        place = view.positions[np.argsort(view.ids)]
        if self.places:
            place = self.places[-1] + periodic(place - self.places[-1], SIZE)
        self.times.append(time)
        self.places.append(place)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    directory, rng = tmp_path_factory.mktemp("cones"), np.random.default_rng(8)
    positions = rng.uniform(0, SIZE, (SIDE**3, 3))
    velocities = rng.normal(0, 6000, (SIDE**3, 3))  # fast, so that many cross the box's faces
    file = write_gadget(directory / "start.hdf5", positions, SIZE, 0.07, velocities)
    tables = {
        "initial": {"file": file},
        "gravity": {"softening": 0.02},
        "subsamples": {"fraction_a": 0.2, "fraction_b": 0.3},
        "lightcone": [cone | {"nside": NSIDE} for cone in CONES],
    }
    paths = Paths()
    onthefly.simulate(quiet(directory / "out", tables, redshifts=[0.05, 0.02, -0.01]), [paths])
    return directory / "out", paths


def search(paths, observer):
    """The ID, place and scale factor of every image's crossing, by bisection."""
    times, places = np.array(paths.times), np.array(paths.places)
    grid = np.linspace(times[0], times[-1], 50)
    distance = CubicSpline(grid, COSMOLOGY.comoving_distance(a=grid))
    drifted = CubicSpline(grid, COSMOLOGY.drift_factor(grid[0], grid))
    shifts = SIZE * np.array(list(itertools.product(range(-4, 6), repeat=3))) - observer
    ids, images = np.indices((SIDE**3, len(shifts))).reshape(2, -1)
    near = np.linalg.norm(places[0, ids] + shifts[images], axis=1) < distance(times[0])
    ids, shifts = ids[near], shifts[images[near]]
    early, late = np.full(len(ids), times[0]), np.full(len(ids), times[-1])
    for _ in range(36):
        a = (early + late) / 2
        leg = np.searchsorted(times, a) - 1
        done = (drifted(a) - drifted(times)[leg]) / np.diff(drifted(times))[leg]
        at = places[leg, ids] + done[:, None] * (places[leg + 1, ids] - places[leg, ids]) + shifts
        inside = np.linalg.norm(at, axis=1) < distance(a)
        early, late = np.where(inside, a, early), np.where(inside, late, a)
    return ids, at, a


def in_cone(cone, at, a):
    x, y, z = (at / np.linalg.norm(at, axis=1)[:, None]).T
    inside = (1 / a - 1 < cone["max_redshift"]) & (1 / a - 1 >= cone.get("min_redshift", 0))
    if "half_angle" in cone:
        inside &= (y + z) / 2**0.5 > np.cos(np.radians(20))
    if "ra_range" in cone:
        ra, dec = np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))
        inside &= (ra > -30) & (ra < 40) & (dec > -5) & (dec < 60)
    return inside


def read_particles(directory):
    parts = []
    for path in sorted(directory.glob("particles/*.hdf5")):
        with h5py.File(path) as file:
            parts.append({name: values[:] for name, values in file.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@pytest.mark.parametrize("number", range(len(CONES)))
def test_each_image_crosses_once_where_the_search_finds_it(run, number):
    directory, cone = run[0] / f"lightcone/{number}", CONES[number]
    ids, at, a = search(run[1], cone["observer"])
    ids, at, a = (values[in_cone(cone, at, a)] for values in (ids, at, a))
    assert len(ids) > 1000

    edges, distances = [], np.linalg.norm(at, axis=1)
    for path in sorted(directory.glob("maps/*.fits")):
        counts, header = healpy.read_map(path, h=True)
        inner, outer = dict(header)["CHI_MIN"], dict(header)["CHI_MAX"]
        pixels = healpy.vec2pix(NSIDE, *at[(distances >= inner) & (distances < outer)].T)
        np.testing.assert_array_equal(counts, np.bincount(pixels, minlength=12 * NSIDE**2))
        edges += [outer, inner]
    limits = 1 / (1 + np.array([cone["max_redshift"], cone.get("min_redshift", 0)]))
    assert [edges[0], edges[-1]] == pytest.approx(COSMOLOGY.comoving_distance(a=limits), abs=1e-9)
    assert edges[1:-1:2] == edges[2::2]

    share = 0.5 if cone.get("subsample_b", True) else 0.2
    ours, sampled = read_particles(directory), murmur_hash(ids.astype(np.uint64)) < share * 2**32
    ids, at, a = ids[sampled], at[sampled], a[sampled]

    def order(ids, at):
        image = np.rint((at + cone["observer"] - run[1].places[0][ids]) / SIZE)
        return np.lexsort((*image.T, ids))

    mine, theirs = order(ours["pid"], ours["pos"]), order(ids, at)
    np.testing.assert_array_equal(ours["pid"][mine], ids[theirs])
    np.testing.assert_allclose(ours["pos"][mine], at[theirs], atol=3e-5)
    np.testing.assert_allclose(ours["redshift"][mine], 1 / a[theirs] - 1, atol=1e-7)


def test_velocities_are_those_of_the_moment_of_crossing(tmp_path):
    """In a growing wave, theory gives the velocity at any redshift; a step changes it by 2%."""
    side, size, start = 12, 3000.0, 3.0
    theory, sites = Cosmology(omega_m=OMEGA_M, omega_smooth=0.0), lattice(side, size) + 10
    wave = np.sin(2 * np.pi * sites[:, :1] / size) * [5.0, 0, 0]

    def speed_per_length(a):
        growth = theory.growth(a=a)
        return a * 100 * theory.expansion_rate(a=a) * growth.first_rate * growth.first

    moved, velocities = wave * theory.growth(a=0.25).first, wave * speed_per_length(0.25)
    file = write_gadget(tmp_path / "wave.hdf5", sites + moved, size, start, velocities)
    tables = {"initial": {"file": file}, "lightcone": {"observer": [0, 0, 0], "max_redshift": 3}}
    onthefly.simulate(quiet(tmp_path / "out", tables, redshifts=[2.5]))
    cone = read_particles(tmp_path / "out/lightcone/0")
    grid = np.linspace(0.25, 1 / 3.5, 5)
    speeds = CubicSpline(grid, [speed_per_length(a) for a in grid])(1 / (1 + cone["redshift"]))
    assert len(speeds) > 100
    expected = wave[cone["pid"]] * speeds[:, None]
    np.testing.assert_allclose(cone["vel"], expected, atol=2e-3 * np.abs(expected).max())


@numba.njit
def ring_pixels(nside, points):
    return [
        int(
            ring_pixel(float(nside), (x, y, z), np.sqrt(x * x + y * y + z * z), quarter_turns(x, y))
        )
        for x, y, z in points
    ]


@pytest.mark.parametrize("nside", [1, 2, 3, 64, 100, 16384])
def test_pixels_are_healpy_s(nside):
    points = np.random.default_rng(nside).normal(size=(60_000, 3))
    points[:5000, :2] *= 1e-4
    points[:6] = [[0, 0, 1], [0, 0, -1], [1, 0, 0.1], [1, -1e-30, 0.9], [1, -1e-30, 0.1], [0, 2, 7]]
    np.testing.assert_array_equal(ring_pixels(nside, points), healpy.vec2pix(nside, *points.T))
    assert ring_pixels(nside, np.zeros((1, 3))) == [0]
