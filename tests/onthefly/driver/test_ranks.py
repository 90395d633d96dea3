"""The same bits on any number of ranks and threads."""

import numpy as np
import pytest

from tests.support.boxes import clustered, directions, write_gadget
from tests.support.runs import all_arrays, assert_same_bits, launch, write_toml

# Ten planes of cells, so that 16 ranks leave some with none.
SMALL_BOX = {
    "box": {"size": 8.0, "particles_per_side": 20},
    "initial": {"redshift": 4.0, "seed": 7},
    "cosmology": {"sigma8": 1.0},
    "gravity": {"accuracy": "fast", "softening": 0.05},
    "output": {"redshifts": [4.0, 1.0, 0.4, 0.0], "snapshots": [4.0, 0.0]},
    "halos": {"min_particles": 8, "checks": True},
    "subsamples": {"fraction_b": 0.4},
    "cleaning": {"kappa": 1.05, "merge_splits": True},
    "galaxies": {
        "sham": {"min_stellar_mass": 0, "hosts": "clumps"},
        "hod": {"log_m_cut": 11.3, "log_m1": 11.8},
    },
    "report": {"enabled": False},
    "clumps": {"min_particles": 5},
    "lightcone": [
        {"observer": [1.0, 2.0, 3.0], "max_redshift": 0.008, "nside": 8},
        {"observer": [4.0, 4.0, 4.0], "max_redshift": 0.04, "half_angle": 2.0, "nside": 32},
    ],
}


def outputs(directory, arguments, ranks, threads=1):
    directory.mkdir(exist_ok=True)
    launch(
        [*arguments, "--set", "output.directory=out"], ranks=ranks, threads=threads, cwd=directory
    )
    return all_arrays(directory / "out")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    directory = tmp_path_factory.mktemp("serial")
    arrays = outputs(
        directory, ["-m", "onthefly.run", write_toml(directory / "p.toml", SMALL_BOX)], 1
    )
    assert len(arrays["halos/z4.000.hdf5:Halos/N"]) == 0
    assert len(arrays["halos/z0.000.hdf5:Halos/N"]) > 10
    assert len(arrays["clumps/z0.000.hdf5:Orphans/id"]) > 3
    assert arrays["halos/z0.000.hdf5:Associations/NumProgenitors"].max() > 1
    assert 1 in arrays["halos/z0.000.hdf5:Links/kind"]
    assert sum(len(values) for name, values in arrays.items() if name.endswith(":pid")) > 10_000
    return directory / "out", arrays


@pytest.mark.parametrize(
    ("ranks", "threads"),
    [
        (3, 2),
        *(
            pytest.param(*shape, marks=pytest.mark.long)
            for shape in [(1, 2), (2, 1), (5, 1), (16, 1)]
        ),
    ],
)
def test_a_run_repeated_from_its_resolved_parameters(serial, tmp_path, ranks, threads):
    arguments = ["-m", "onthefly.run", serial[0] / "params.toml"]
    assert_same_bits(outputs(tmp_path, arguments, ranks, threads), serial[1])


@pytest.mark.long
def test_a_filament_round_the_whole_box_is_one_group_on_any_ranks(tmp_path):
    rng, size, count = np.random.default_rng(1), 36, 36**3
    filament = np.linspace([0, 0, 5], [size, size, 5], 9000) + 0.15 * directions(rng, 9000)
    twins = np.full((40, 3), 20.0)
    positions = np.concatenate([filament, twins, clustered(rng, count - 9040, size)]) % size
    ids = rng.permutation(count).astype(np.uint64) << np.uint64(44)
    snapshot = write_gadget(
        tmp_path / "s.hdf5", positions, size, 0, rng.normal(size=(count, 3)), ids
    )
    arguments = [
        "-m",
        "onthefly.analyze",
        write_toml(tmp_path / "p.toml", {"clumps": {}, "report": {"enabled": False}}),
        snapshot,
    ]
    expected = outputs(tmp_path / "one", arguments, 1)
    assert expected["halos/z0.000.hdf5:Halos/L0_N"].max() >= 9000
    measured = [name for name in expected if "Halos" in name and "formation" not in name]
    assert all(np.isfinite(expected[name]).all() for name in measured)
    assert_same_bits(outputs(tmp_path / "many", arguments, 5, threads=2), expected)


@pytest.mark.parametrize("ranks", [2, 3, 5])
@pytest.mark.long
def test_the_distributed_unit_tests(ranks):
    # Through mpi4py's runner, a rank that fails ends the others.
    files = [
        "tests/nbody/parallel",
        "tests/nbody/initial",
        "tests/onthefly/products/trees",
        "tests/onthefly/products/associations",
        "tests/onthefly/products/lightcone/test_maps.py",
    ]
    arguments = ["-m", "mpi4py", "-m", "pytest", "-m", "mpi", "-xq", "-p", "no:cacheprovider"]
    assert launch([*arguments, *files], ranks=ranks).stdout.count(" passed") == ranks
