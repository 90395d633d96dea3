"""Plain FoF groups, against scipy's connected components."""

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import onthefly
from tests.support.gpu import on_gpu
from tests.support.runs import analyze, launch, quiet, write_toml

OFF = {name: {"enabled": False} for name in ("halos", "trees", "subsamples", "statistics")}
TABLES = OFF | {"fof": {"min_particles": 5}}


@pytest.fixture(scope="module")
def snapshot(run):
    return run.directory / "snapshots/z0.000.hdf5"


@pytest.fixture(scope="module")
def groups(snapshot, tmp_path_factory):
    return analyze(tmp_path_factory.mktemp("fof"), [snapshot], **TABLES).fof(0.0)


def test_they_are_the_connected_components(run, groups):
    particles = run.table("snapshots", 0.0, "PartType1")
    x, size = particles["Coordinates"], run.box.size
    pairs = KDTree(x, boxsize=size).query_pairs(0.2 * run.box.spacing, output_type="ndarray")
    labels = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(x),) * 2))[1]
    sizes = np.bincount(labels)
    assert sorted(groups["N"]) == sorted(sizes[sizes >= 5])
    ours = KDTree(groups["position"], boxsize=size)
    for label in np.flatnonzero(sizes >= 5):
        own = x[labels == label]
        centre = own[0] + ((own - own[0] + size / 2) % size - size / 2).mean(axis=0)
        distance, row = ours.query(centre % size)
        assert distance < 1e-5
        velocity = particles["Velocities"][labels == label].mean(axis=0, dtype=float)
        np.testing.assert_allclose(groups["velocity"][row], velocity, atol=0.01)
    np.testing.assert_allclose(groups["mass"], groups["N"] * run.box.particle_mass, rtol=1e-6)


@pytest.mark.long
def test_three_ranks_and_the_gpu_find_the_same(snapshot, groups, tmp_path):
    parameters = write_toml(tmp_path / "p.toml", quiet(tmp_path / "three", TABLES))
    launch(["-m", "onthefly.analyze", parameters, snapshot], ranks=3)
    theirs = onthefly.open(tmp_path / "three").fof(0.0)
    assert [theirs[name].tobytes() for name in groups] == [groups[n].tobytes() for n in groups]
    options = ["--overwrite", "--set", "gravity.backend=cuda"]
    launch(["-m", "onthefly.analyze", parameters, snapshot, *options], ranks=2, **on_gpu())
    theirs = onthefly.open(tmp_path / "three").fof(0.0)
    for name in groups:
        np.testing.assert_allclose(theirs[name], groups[name], rtol=1e-5, atol=1e-3)
