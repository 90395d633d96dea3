"""Objects on the light cone between epochs, against a search of every image."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from nbody import Cosmology
from nbody.kernels.arrays import join_rows
from nbody.parallel.communicator import Communicator
from onthefly.products.lightcone.schema import LightConeParameters
from onthefly.products.lightcone.shells import Interval, Shell
from tests.support.boxes import periodic
from tests.support.full_run import OBSERVER, SIZE

COSMOLOGY = Cosmology()


def distance(redshift):
    return COSMOLOGY.comoving_distance(z=redshift)


def on_cone(epochs, redshifts, size, **cone):
    parts = []
    for pair, ends in zip(itertools.pairwise(epochs), itertools.pairwise(redshifts), strict=True):
        interval = Interval(COSMOLOGY, size, *ends)
        shell = Shell(interval, LightConeParameters(**cone))
        for tracks, objects in zip(interval.tracks(Communicator(), *pair), pair[::-1], strict=True):
            found = join_rows(list(shell.crossings(tracks)))
            parts.append(shell.observed(found | {"key": objects["key"][found["row"]]}))
    return join_rows(parts)


def objects(rng, keys, position, size):
    values = {"velocity": rng.normal(0, 500, position.shape), "mass": rng.uniform(1, 2, len(keys))}
    return {"key": keys, "progenitor": keys, "position": position % size, **values}


def test_every_image_crosses_once_where_its_path_meets_the_cone():
    rng, size, observer, redshifts = (
        np.random.default_rng(0),
        40.0,
        np.array([1.0, 39, 20]),
        [0.02, 0.012, 0.011, -0.003],
    )
    paths = rng.uniform(0, size, (30, 3)) + np.cumsum(rng.normal(0, 0.6, (4, 30, 3)), axis=0)
    epochs = [objects(rng, np.arange(30), places, size) for places in paths]
    found = on_cone(epochs, redshifts, size, observer=tuple(observer), max_redshift=0.02)
    radii, expected = distance(redshifts)[::-1], []
    for key, image in itertools.product(range(30), itertools.product(range(-3, 4), repeat=3)):

        def place(radius, key=key, image=image):
            return (
                np.array([np.interp(radius, radii, x) for x in paths[::-1, key].T])
                + size * np.array(image)
                - observer
            )

        if np.linalg.norm(place(radii[-1])) < radii[-1]:
            radius = brentq(lambda r, place=place: np.linalg.norm(place(r)) - r, 0, radii[-1])
            mass = np.interp(radius, radii, [epoch["mass"][key] for epoch in epochs[::-1]])
            expected.append((key, *place(radius), mass))
    ours = np.column_stack([found["key"], found["position"], found["mass"]])
    assert len(ours) == len(expected) > 300
    np.testing.assert_allclose(sorted(ours.tolist()), sorted(expected), atol=1e-4)

    ra, dec, radius = np.radians(found["ra"]), np.radians(found["dec"]), distance(found["redshift"])
    ways = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    np.testing.assert_allclose(radius[:, None] * ways, found["position"], atol=1e-4)
    doppler = 1 + (ways * found["velocity"]).sum(axis=1) / 299792.458
    np.testing.assert_allclose(
        1 + found["observed_redshift"], (1 + found["redshift"]) * doppler, rtol=1e-9
    )


def test_the_density_has_no_step_at_an_epoch_or_at_a_face_of_the_box():
    """A third of the objects end at each epoch, and more than that begin."""
    rng, size, redshifts, counts = (
        np.random.default_rng(1),
        100.0,
        [0.06, 0.04, 0.02],
        [30_000, 40_000, 60_000],
    )
    places = rng.uniform(0, size, (90_000, 3))
    keys = [10_000 * number + np.arange(count) for number, count in enumerate(counts)]
    epochs = [objects(rng, k, places[k] + rng.normal(0, 1, (len(k), 3)), size) for k in keys]
    found = on_cone(
        epochs, redshifts, size, observer=(0, 0, 0), max_redshift=0.06, min_redshift=0.02
    )
    radii = distance(redshifts)[::-1]
    edges = np.linspace(radii[0], radii[-1], 41)
    seen = np.histogram(np.linalg.norm(found["position"], axis=1), edges)[0]
    density = np.interp((edges[1:] + edges[:-1]) / 2, radii, counts[::-1]) / size**3
    np.testing.assert_allclose(seen, density * 4 * np.pi / 3 * np.diff(edges**3), rtol=0.03)
    across = np.histogram(periodic(found["position"][:, 0], size), np.linspace(-3, 3, 7))[0]
    np.testing.assert_allclose(across, across.mean(), rtol=0.1)


@pytest.mark.parametrize("what", ["halos", "hod", "sham", "lrg"])
def test_a_run_s_cone_has_the_box_s_density_inside_its_field(run, what):
    cone, depth = run.lightcone(what), distance(0.025)
    if what == "halos":
        boxes = [run.halos(z, cleaned=True).row_count for z in (0.02, 0.0)]
    else:
        boxes = [run.galaxies(z, what).row_count for z in (0.02, 0.0)]
    # The box has under ten LRGs, and between epochs a host or two may fall below their draws.
    slack, copies = max(2, 0.04 * min(boxes)), 4 * np.pi / 3 * (depth / SIZE) ** 3
    assert min(boxes) - slack < cone.row_count / copies < max(boxes) + slack
    narrow = run.lightcone(what, cone=1)
    axis = np.array([1, 0.37, 0.61]) / np.linalg.norm([1, 0.37, 0.61])
    cosines = narrow["position"] @ axis / np.linalg.norm(narrow["position"], axis=1)
    assert 1.45 < np.degrees(np.arccos(cosines.min())) < 1.501
    assert 0.34 < narrow["redshift"].max() <= 0.35


def test_a_run_s_halos_and_galaxies_are_each_seen_once_near_their_catalogue_s_place(run):
    halos, galaxies = run.lightcone("halos"), run.lightcone("sham")
    for redshift in (0.02, 0.0):
        mine = halos["catalog_redshift"] == np.float32(redshift)
        catalog, rows = run.halos(redshift), halos["halo_row"][mine]
        np.testing.assert_array_equal(catalog["HaloIndex"][rows], halos["HaloIndex"][mine])
        apart = (
            halos["position"][mine]
            + OBSERVER
            - SIZE * halos["image"][mine]
            - catalog["x_L2com"][rows]
        )
        assert np.median(np.linalg.norm(apart, axis=1)) < 0.2
    # A galaxy keeps its name, and its images are a box apart.
    names = np.column_stack([galaxies["branch"], galaxies["position"]])
    for branch in np.unique(names[:, 0])[::10]:
        places = galaxies["position"][names[:, 0] == branch]
        assert (np.linalg.norm(places[:, None] - places, axis=2) < SIZE / 2).sum() == len(places)
