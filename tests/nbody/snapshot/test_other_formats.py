"""The same particles as other codes write them must come back the same."""

import struct

import asdf
import h5py
import numpy as np
import pytest
import yt

from nbody import InputError
from nbody.box import from_fixed_point
from nbody.parallel.communicator import Communicator
from nbody.snapshot.header import Hints, read_header
from nbody.snapshot.reader import read_particles
from tests.support.boxes import HUBBLE, OMEGA_M, periodic, write_gadget

COUNT, SIZE, REDSHIFT = 1001, 50.0, 3.0
RNG = np.random.default_rng(0)
POSITIONS, VELOCITIES = RNG.uniform(0, SIZE, (COUNT, 3)), RNG.normal(0, 200, (COUNT, 3))
IDS, MASS = RNG.permutation(COUNT) + 1, 2.7746e11 * OMEGA_M * SIZE**3 / COUNT
PARTS = np.split(np.arange(COUNT), [0, 400])  # the first file is empty


def assert_reads_back(path, hints=None, near=1e-5, slow=1e-3):
    header = read_header(path, hints)
    particles = read_particles(Communicator(), header)
    assert (header.box.size, header.box.particle_mass, header.redshift) == pytest.approx(
        (SIZE, MASS, REDSHIFT), rel=1e-6
    )
    order, expected = np.argsort(particles["id"]), np.argsort(IDS)
    np.testing.assert_array_equal(particles["id"][order], IDS[expected])
    assert (
        np.abs(
            periodic(
                from_fixed_point(particles["position"][order], SIZE) - POSITIONS[expected], SIZE
            )
        ).max()
        < near
    )
    np.testing.assert_allclose(
        particles["momentum"][order] * (1 + REDSHIFT), VELOCITIES[expected], atol=slow
    )
    return header


def write_binary(
    path, form=1, order="<", real="f4", integer="u4", unit=1.0, masses=None, parts=None, gas=0
):
    files = (
        [path] if parts is None else [path.with_name(f"{path.name}.{n}") for n in range(len(parts))]
    )
    for file, rows in zip(files, parts or [np.arange(COUNT)], strict=True):
        header = struct.pack(f"{order}6I", gas, len(rows), 0, 0, 0, 0)
        header += struct.pack(f"{order}6d", 0, MASS / 1e10 * (masses is None), 0, 0, 0, 0)
        header += struct.pack(
            f"{order}2d8x2I20xi", 1 / (1 + REDSHIFT), REDSHIFT, gas, COUNT, len(files)
        )
        header += struct.pack(f"{order}4d", SIZE * unit, OMEGA_M, 1 - OMEGA_M, HUBBLE)
        blocks = {
            "HEAD": header.ljust(256, b"\0"),
            "POS ": (POSITIONS[rows] * unit).astype(order + real).tobytes(),
            **({"INFO": b"other"} if form == 2 else {}),
            "VEL ": (VELOCITIES[rows] * np.sqrt(1 + REDSHIFT)).astype(order + real).tobytes(),
            "ID  ": IDS[rows].astype(order + integer).tobytes(),
            **({} if masses is None else {"MASS": masses[rows].astype(order + real).tobytes()}),
        }
        with file.open("wb") as out:
            for name, data in blocks.items():
                if form == 2:
                    out.write(struct.pack(f"{order}I4sII", 8, name.encode(), len(data) + 8, 8))
                out.write(struct.pack(f"{order}I{len(data)}sI", len(data), data, len(data)))
    return path


@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("real", "integer"), [("f4", "u4"), ("f8", "u4"), ("f4", "u8")])
def test_binary_files(tmp_path, form, order, real, integer):
    assert_reads_back(write_binary(tmp_path / "one", form, order, real, integer))
    equal = np.full(COUNT, MASS / 1e10)
    many = write_binary(tmp_path / "ics", form, order, real, integer, 1000, equal, PARTS)
    assert "kpc/h" in assert_reads_back(many).notes[0]
    assert_reads_back(tmp_path / "ics.2")


@pytest.mark.parametrize(("form", "order"), [(1, "<"), (1, ">"), (2, "<")])
def test_yt_reads_those_binary_files_alike(tmp_path, form, order):
    path = write_binary(tmp_path / "ics", form, order, unit=1000)
    if form == 2:  # yt allows no block that it does not know
        data = path.read_bytes()
        path.write_bytes(data[: data.index(b"INFO") - 4] + data[data.index(b"VEL ") - 4 :])
    dataset = yt.load(path)  # its regions hold it only weakly
    halo = dataset.all_data()
    rows = np.argsort(halo["Halo", "ParticleIDs"].d)
    np.testing.assert_allclose(
        halo["Halo", "particle_position"].to("Mpccm/h").d[rows],
        POSITIONS[np.argsort(IDS)],
        rtol=1e-6,
    )
    np.testing.assert_allclose(
        halo["Halo", "particle_velocity"].to("km/s").d[rows], VELOCITIES[np.argsort(IDS)], rtol=1e-6
    )


def test_binary_files_that_cannot_be_used(tmp_path):
    cut = write_binary(tmp_path / "cut")
    cut.write_bytes(cut.read_bytes()[:-10])
    write_binary(tmp_path / "lost", parts=PARTS)
    (tmp_path / "lost.1").unlink()
    for path, cause in (
        (cut, "cut short"),
        (tmp_path / "lost", r"lost\.1: no such file"),
        (write_binary(tmp_path / "gas", gas=5), r"PartType0 \(gas\)"),
        (
            write_binary(tmp_path / "zoom", masses=MASS / 1e10 * (1 + (IDS == 7))),
            "must all be equal",
        ),
    ):
        with pytest.raises(InputError, match=cause):
            read_particles(Communicator(), read_header(path))


def write_swift(path):
    for number, rows in enumerate(PARTS):
        with h5py.File(path.with_suffix(f".{number}.hdf5"), "w") as file:
            counts = {
                "NumPart_Total": [0, COUNT, *[0] * 5],
                "NumPart_ThisFile": [0, len(rows), *[0] * 5],
            }
            header = {
                "BoxSize": [SIZE / HUBBLE] * 3,
                "Redshift": [REDSHIFT],
                "Time": [0.002],
                "MassTable": [0.0] * 7,
            }
            file.create_group("Header").attrs.update(
                header | counts, NumFilesPerSnapshot=[3], Code=b"SWIFT"
            )
            units = {
                "length in cgs (U_L)": 3.08567758e24,
                "mass in cgs (U_M)": 1.98841e43,
                "time in cgs (U_t)": 3.08567758e19,
            }
            file.create_group("Units").attrs.update(
                {f"Unit {name}": [value] for name, value in units.items()}
            )
            densities = {
                "Omega_m": [OMEGA_M],
                "Omega_nu_0": [0.004],
                "Omega_lambda": [0.996 - OMEGA_M],
            }
            file.create_group("Cosmology").attrs.update(densities, h=[HUBBLE], w_0=[-0.9])
            file.create_group("Parameters").attrs["Cosmology:h"] = b"0.7"
            if len(rows):
                file["PartType1/Coordinates"], file["PartType1/Velocities"] = (
                    POSITIONS[rows] / HUBBLE,
                    VELOCITIES[rows],
                )
                file["PartType1/ParticleIDs"] = IDS[rows]
                file["PartType1/Masses"] = np.full(len(rows), MASS / HUBBLE / 1e10, np.float32)
    return path


def test_swift(tmp_path):
    header = assert_reads_back(write_swift(tmp_path / "snap_0003"))
    assert (header.cosmology, header.notes) == (
        pytest.approx({"omega_m": 0.304, "h": 0.7, "w0": -0.9}),
        (),
    )


def write_in(path, length, mass=1.0, centred=False, **header):
    positions = (periodic(POSITIONS, SIZE) if centred else POSITIONS) * length
    table = [0, MASS / 1e10 * mass]
    return write_gadget(
        path,
        positions,
        SIZE * length,
        REDSHIFT,
        VELOCITIES,
        IDS.astype("u4"),
        MassTable=table,
        **header,
    )


@pytest.mark.parametrize(
    ("unit", "length"), [("Mpc/h", 1), ("kpc/h", 1e3), ("Mpc", 1 / HUBBLE), ("kpc", 1e3 / HUBBLE)]
)
def test_units_that_are_not_stated_follow_from_the_mass_or_the_key(tmp_path, unit, length):
    mass = 1 if "/h" in unit else 1 / HUBBLE
    assert (
        assert_reads_back(write_in(tmp_path / "s.hdf5", length, mass, centred=True))
        .notes[0]
        .endswith(unit)
    )
    in_suns = write_in(tmp_path / "suns.hdf5", length, 1e10 * mass)
    assert not read_header(in_suns).states_units
    assert assert_reads_back(in_suns, Hints(unit, mass_unit=1.0)).notes == ()


def test_gadget4_with_h_in_its_hubble_constant_and_its_cosmology_in_parameters(tmp_path):
    with h5py.File(write_in(tmp_path / "s.hdf5", 1 / HUBBLE, 1 / HUBBLE), "r+") as file:
        moved = {
            name: file["Header"].attrs.pop(name)
            for name in ("Omega0", "OmegaLambda", "HubbleParam")
        }
        stated = {"UnitLength_in_cm": 3.085678e24, "HubbleParam": 1.0, "Hubble": 70.0}
        file.create_group("Parameters").attrs.update(moved | stated)
    assert assert_reads_back(tmp_path / "s.hdf5").cosmology["h"] == pytest.approx(HUBBLE)


def test_peculiar_velocities_by_the_key(tmp_path):
    with h5py.File(write_in(tmp_path / "s.hdf5", 1), "r+") as file:
        file["PartType1/Velocities"][...] = VELOCITIES
    assert_reads_back(tmp_path / "s.hdf5", Hints(velocities="peculiar"))


def pack9(numbers):
    """Six signed 12-bit numbers in nine bytes, as abacusutils unpacks them."""
    first, second = (np.asarray(numbers, int) + 2048).reshape(-1, 2).T
    return (
        np.column_stack([first >> 4, first & 15 | second >> 8 << 4, second & 255])
        .astype("u1")
        .reshape(-1, 9)
    )


def test_an_abacus_slice(tmp_path):
    header = {"BoxSize": SIZE, "NP": COUNT, "Redshift": REDSHIFT, "H0": 70.0, "Omega_M": OMEGA_M}
    header |= {"ParticleMassHMsun": MASS, "VelZSpace_to_kms": 5000.0}
    for kind, rows in zip(("L0", "field"), PARTS[1:], strict=True):
        cells, inside = np.divmod(
            periodic(POSITIONS[rows], SIZE) / 10 + 2.5, 1
        )  # five cells a side
        records = np.empty((len(rows), 2, 6))
        # Each particle has a cell header of its own, with a velocity step of 0.5 km/s.
        records[:, 0] = np.column_stack([[[2032, 5 - 2000, 1 - 2000]] * len(rows), cells - 2000])
        records[:, 1] = np.rint(np.column_stack([2000 * (inside - 0.5), 2 * VELOCITIES[rows]]))
        tagged = IDS[rows].astype("u8") | np.uint64(77 << 48)
        for folder, ending, data in (
            ("pack9", "", {"pack9": pack9(records)}),
            ("pack9_pid", ".pid", {"pid": tagged}),
        ):
            (tmp_path / f"{kind}_{folder}").mkdir()
            asdf.AsdfFile({"header": header, "data": data}).write_to(
                tmp_path / f"{kind}_{folder}/slab000.{kind}.pack9{ending}.asdf"
            )
    assert_reads_back(tmp_path, near=2.6e-3, slow=0.26)
    assert_reads_back(tmp_path / "L0_pack9/slab000.L0.pack9.asdf", near=2.6e-3, slow=0.26)
    (tmp_path / "L0_pack9/slab000.L0.pack9.asdf").unlink()
    with pytest.raises(InputError, match="needs all its field and L0 files"):
        read_header(tmp_path)
