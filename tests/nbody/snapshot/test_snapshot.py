import h5py
import numpy as np
import pytest

import onthefly
from nbody import InputError
from nbody.box import to_fixed_point
from nbody.parallel.communicator import Communicator
from nbody.snapshot.description import Rows
from nbody.snapshot.header import read_header
from nbody.snapshot.reader import empty_columns, read_particles, store_rows
from tests.support.boxes import OMEGA_M, periodic, read_gadget, write_gadget
from tests.support.runs import quiet

RNG = np.random.default_rng(2)
POSITIONS, VELOCITIES = RNG.uniform(0, 20, (500, 3)), RNG.normal(0, 200, (500, 3))


def load(path):
    header = read_header(path)
    return header, read_particles(Communicator(), header)


def test_what_is_read_is_written_back(tmp_path):
    positions = POSITIONS.copy()
    positions[0] = [20.0, -1e-9, np.nextafter(20.0, 0)]
    ids = RNG.permutation(500).astype(np.uint64) * np.uint64(2**55 + 12345)
    file = write_gadget(tmp_path / "in.hdf5", positions, 20.0, 3.0, VELOCITIES, ids)
    onthefly.simulate(
        quiet(tmp_path / "out", {"initial": {"file": file}}, redshifts=3, snapshots=3)
    )
    written = tmp_path / "out/snapshots/z3.000.hdf5"
    before, after = read_gadget(file), read_gadget(written)
    np.testing.assert_array_equal(after[0], before[0])
    assert np.abs(periodic(after[1] - before[1], 20.0)).max() <= 20 / 2**33
    assert 0 <= after[1].min() <= after[1].max() < 20
    np.testing.assert_allclose(after[2], before[2], rtol=1e-6)
    header = read_header(written)
    assert header.box.particle_mass == pytest.approx(read_header(file).box.particle_mass, rel=1e-14)
    assert header.cosmology["omega_m"] == OMEGA_M


def test_kiloparsecs_and_several_files_give_the_same_particles(tmp_path):
    plain_header, plain = load(
        write_gadget(tmp_path / "one.hdf5", POSITIONS, 20.0, 1.0, VELOCITIES)
    )
    whole = {
        "NumPart_Total": [0, 500],
        "NumFilesPerSnapshot": 2,
        "MassTable": [0, plain_header.box.particle_mass / 1e10],
        "UnitLength_in_cm": 3.0857e21,
    }
    for number, rows in enumerate((np.arange(123), np.arange(123, 500))):
        path = tmp_path / f"split.{number}.hdf5"
        write_gadget(path, 1000 * POSITIONS[rows], 20e3, 1.0, VELOCITIES[rows], rows, **whole)
    header, particles = load(path)
    assert header.box == plain_header.box
    for name in ("position", "momentum", "id"):
        np.testing.assert_array_equal(particles[name], plain[name])


def set_value(name, index, value):
    return lambda file: file[name].__setitem__(index, value)


def set_header(name, value):
    return lambda file: file["Header"].attrs.create(name, value)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (set_value("PartType1/Coordinates", (7, 1), np.nan), "Coordinates is not finite.*row 7"),
        (set_value("PartType1/Velocities", (9, 0), np.inf), "Velocities is not finite.*row 9"),
        (set_value("PartType1/Velocities", (9, 0), 1e6), "speed of light"),
        (set_value("PartType1/Coordinates", (7, 1), 9000), "far outside"),
        (set_value("PartType1/ParticleIDs", 3, 4), "duplicate particle IDs, such as 4"),
        (set_header("NumPart_Total", [0, 501]), "header counts 501"),
        (set_header("NumPart_ThisFile", [0, 499]), "Coordinates has shape"),
        (set_header("NumPart_Total", [10, 500]), "PartType0"),
        (set_header("MassTable", [0, 0]), "particle mass"),
        (set_header("BoxSize", -1.0), "BoxSize"),
        (set_header("BoxSize", [20, 20, 40]), "BoxSize"),
        (set_header("OmegaLambda", 0.0), "flat"),
        (set_header("NumFilesPerSnapshot", 4), "NumFilesPerSnapshot"),
        (lambda file: file.pop("PartType1/Velocities"), "no dataset PartType1/Velocities"),
        (lambda file: file.pop("Header"), "no Header"),
        (lambda file: file.create_dataset("PartType1/Masses", data=1 + POSITIONS[:, 0]), "differ"),
    ],
)
def test_a_bad_snapshot_is_explained(tmp_path, damage, cause):
    path = write_gadget(tmp_path / "bad.hdf5", POSITIONS, 20.0)
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(InputError, match=f"bad.hdf5: .*{cause}"):
        load(path)


def test_missing_and_truncated_files_are_explained(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load(tmp_path / "absent.hdf5")
    path = write_gadget(tmp_path / "cut.hdf5", POSITIONS, 20.0)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="not a readable HDF5"):
        load(path)


@pytest.mark.parametrize("kind", ["f2", "f4", ">f4", "f8", "i4"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_of_any_type_and_layout_are_stored_as_numpy_rounds_them(kind, order):
    positions = np.vstack([[20.0, -1e-9, np.nextafter(20.0, 0)], POSITIONS[1:] * 2.9 - 19])
    positions, velocities = (np.array(x, kind, order=order) for x in (positions, VELOCITIES))
    out = empty_columns(500)
    store_rows(Rows(positions, velocities, np.arange(500), None), 0, 20.0, 1.7, 3.0, out)
    np.testing.assert_array_equal(out["position"], to_fixed_point(positions, 20.0))
    np.testing.assert_array_equal(out["momentum"], np.float32(np.float64(velocities) * 1.7 / 4))
