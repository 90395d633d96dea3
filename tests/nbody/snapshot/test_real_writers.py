"""Headers, names and units as the common writers have them; and damage of every kind."""

import contextlib
import shutil
import struct

import h5py
import hdf5plugin
import numpy as np
import pytest

from nbody import InputError
from nbody.parallel.communicator import Communicator
from nbody.snapshot.header import Hints, read_header
from nbody.snapshot.reader import read_particles
from onthefly.cli.main import main
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from tests.nbody.snapshot.test_other_formats import (
    COUNT,
    IDS,
    MASS,
    PARTS,
    POSITIONS,
    REDSHIFT,
    SIZE,
    VELOCITIES,
    assert_reads_back,
    write_binary,
    write_in,
    write_swift,
)
from tests.support.boxes import HUBBLE, OMEGA_M, write_gadget
from tests.support.runs import launch, write_toml


def write_parts(folder, pattern, first=0):
    folder.mkdir(exist_ok=True)
    whole = {"NumPart_Total": [0, COUNT], "NumFilesPerSnapshot": 3, "MassTable": [0, MASS / 1e10]}
    paths = [folder / pattern.format(first + number) for number in range(3)]
    for path, rows in zip(paths, PARTS, strict=True):
        write_gadget(path, POSITIONS[rows], SIZE, REDSHIFT, VELOCITIES[rows], IDS[rows], **whole)
    return paths


@pytest.mark.parametrize(
    ("pattern", "first", "stem"),
    [
        ("snap_004.{}.hdf5", 0, "snap_004"),
        ("ics.{}.hdf5", 0, "ics.hdf5"),
        ("ics.hdf5.{}", 0, "ics.hdf5"),
        ("snap_004.{:03d}.h5", 0, "snap_004"),
        ("snap_004_{}.hdf5", 1, "snap_004"),
    ],
)
def test_parts_by_any_of_their_names_their_stem_or_their_folder(tmp_path, pattern, first, stem):
    paths = write_parts(tmp_path / "snapdir", pattern, first)
    for stray in (f"._{paths[0].name}", ".DS_Store", "notes.txt"):
        (tmp_path / "snapdir" / stray).write_bytes(b"\0\5\26\7")
    with h5py.File(tmp_path / "snapdir/fof_subhalo_tab_004.0.hdf5", "w") as groups:
        groups.create_group("Header").attrs["Ngroups_Total"] = 0
    for name in (paths[2], paths[0].with_name(stem), paths[0].parent):
        assert assert_reads_back(name).files == tuple(paths)
    paths[1].unlink()
    with pytest.raises(InputError, match=f"{paths[1].name}: no such file"):
        read_header(paths[0])


def test_parts_of_two_snapshots_are_not_joined(tmp_path):
    paths = write_parts(tmp_path, "snap_004.{}.hdf5")
    later = write_parts(tmp_path, "snap_005.{}.hdf5")
    with pytest.raises(InputError, match="names several snapshots"):
        read_header(tmp_path)
    with h5py.File(later[1], "r+") as file:
        file["Header"].attrs.update(Redshift=1.0, Time=0.5)
    shutil.copy(later[1], paths[1])
    with pytest.raises(InputError, match=r"snap_004\.1\.hdf5 is not of the same snapshot"):
        read_header(paths[0])
    write_binary(tmp_path / "a", parts=PARTS)
    write_binary(tmp_path / "b", parts=PARTS, unit=1000)
    (tmp_path / "b.2").replace(tmp_path / "a.2")
    with pytest.raises(InputError, match=r"a\.2 is not of the same snapshot"):
        read_header(tmp_path / "a")


def test_a_virtual_snapshot_needs_its_parts(tmp_path):
    paths = write_parts(tmp_path, "snap.{}.hdf5")
    whole = write_in(tmp_path / "snap.hdf5", 1)
    with h5py.File(whole, "r+") as file:
        layout = h5py.VirtualLayout((COUNT, 3), "f8")
        for path, rows in zip(paths[1:], PARTS[1:], strict=True):
            source = h5py.VirtualSource(path.name, "PartType1/Velocities", (len(rows), 3))
            layout[rows[0] : rows[-1] + 1] = source
        del file["PartType1/Velocities"]
        file.create_virtual_dataset("PartType1/Velocities", layout)
    assert_reads_back(whole)
    assert len(assert_reads_back(tmp_path).files) == 3
    paths[2].unlink()
    with pytest.raises(InputError, match=r"snap\.2\.hdf5, which is not there"):
        read_header(whole)


def test_blosc_is_read_by_a_process_that_has_not_loaded_it(tmp_path):
    with h5py.File(write_in(tmp_path / "s.hdf5", 1), "r+") as file:
        for name in list(file["PartType1"]):
            values = file["PartType1"].pop(name)[...]
            file["PartType1"].create_dataset(name, data=values, **hdf5plugin.Blosc())
    script = f"""
from pathlib import Path
from nbody.snapshot.header import read_header
header = read_header(Path({str(tmp_path / "s.hdf5")!r}))
print(header.read_rows(header.files[0], slice(0, {COUNT})).ids.sum())
"""
    assert int(launch(["-c", script]).stdout) == IDS.sum()


def write_gadget4(path, kinds, form):
    """Its own header: 64-bit counts for each of NTYPES, and no cosmology."""
    old = write_binary(path, form).read_bytes()
    counts, masses = np.eye(kinds, dtype="u8")[1] * COUNT, np.eye(kinds)[1] * MASS / 1e10
    header = counts.tobytes() * 2 + masses.tobytes()
    header += struct.pack("<3di4x2q", 1 / (1 + REDSHIFT), REDSHIFT, SIZE, 1, 0, 0)
    label = struct.pack("<I4sII", 8, b"HEAD", len(header) + 8, 8) * (form == 2)
    marker = struct.pack("<I", len(header))
    path.write_bytes(label + marker + header + marker + old[len(label) + 264 :])
    return path


@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize("kinds", [2, 6, 7])
def test_gadget4_s_own_binary_header(tmp_path, kinds, form):
    path = write_gadget4(tmp_path / "snap", kinds, form)
    assert assert_reads_back(path, Hints(omega_m=OMEGA_M)).cosmology == {}
    with pytest.raises(InputError, match=r"set cosmology\.omega_m"):
        read_header(path)


def test_gizmo_s_names_and_its_units_without_h(tmp_path):
    with h5py.File(write_in(tmp_path / "s.hdf5", 1000), "r+") as file:
        header = file["Header"].attrs
        header.update(Omega_Matter=header.pop("Omega0"), Omega_Lambda=header.pop("OmegaLambda"))
        header.update(UnitLength_In_CGS=3.085678e21 / HUBBLE, UnitMass_In_CGS=1.989e43 / HUBBLE)
        header.update(Omega_Baryon=0.045, UnitVelocity_In_CGS=1e5, ComovingIntegrationOn=1)
    found = assert_reads_back(tmp_path / "s.hdf5")
    assert (found.cosmology, found.notes) == ({"omega_m": 0.3, "omega_b": 0.045, "h": 0.7}, ())


def plan(path, **tables):
    return plan_run(
        read_parameters({**tables, "initial": {"file": path, **tables.get("initial", {})}})
    )


def test_no_default_stands_in_for_what_a_header_lacks(tmp_path):
    write_swift(tmp_path / "ics")
    for part in tmp_path.glob("ics.*"):  # as monofonIC writes for SWIFT
        with h5py.File(part, "r+") as file:
            del file["Cosmology"]
    with pytest.raises(InputError, match=r"set cosmology\.h"):
        plan(tmp_path / "ics")
    found = plan(tmp_path / "ics", cosmology={"h": HUBBLE})
    expected = {"omega_m": OMEGA_M, "omega_smooth": 0, "h": HUBBLE, "w0": -1, "wa": 0}
    assert found.parameters.as_tables()["cosmology"] == pytest.approx(
        expected | {"radiation": False}, rel=1e-4
    )
    assert "omega_m = 0.3 (the particles' mass)" in found.origins
    assert "sigma8 is not stated" in found.origins
    with pytest.raises(InputError, match=r"does not state h; set cosmology\.h"):
        plan(write_in(tmp_path / "no_h.hdf5", 1, HubbleParam=0.0))
    with pytest.raises(InputError, match=r"h is 70, which cannot be"):
        plan(write_in(tmp_path / "big_h.hdf5", 1, HubbleParam=70.0))


def test_two_times_that_disagree_are_settled_by_the_key(tmp_path):
    path = write_in(tmp_path / "s.hdf5", 1, Redshift=0.0)
    with pytest.raises(InputError, match=r"set initial\.redshift"):
        plan(path)
    first = plan(path, initial={"redshift": REDSHIFT})
    assert plan_run(read_parameters(first.parameters.as_tables())).source.redshift == REDSHIFT


@pytest.mark.parametrize(
    ("factor", "key"), [(1, None), (1000, "velocity_unit=0.001"), (50**-0.5, "velocities=peculiar")]
)
def test_velocities_are_held_to_linear_theory(tmp_path, capsys, factor, key):
    rng, sites = np.random.default_rng(0), np.indices((12,) * 3).reshape(3, -1).T * (SIZE / 12)
    waves = rng.integers(-2, 3, (30, 3)) * (2 * np.pi / SIZE)
    shifts = 0.01 * np.sin(sites @ waves.T + rng.uniform(0, 7, 30)) @ waves
    velocities = shifts * 100 * np.sqrt(OMEGA_M * 50) * factor
    path = write_gadget(tmp_path / "ics.hdf5", (sites + shifts) % SIZE, SIZE, 49.0, velocities)
    command = ["check", str(write_toml(tmp_path / "p.toml", {"initial": {"file": str(path)}}))]
    if key:
        assert main(command) == 2
        assert f"grow {factor:.3g} times as fast" in capsys.readouterr().err
        command += ["--set", f"initial.{key}"]
    assert main(command) == 0
    assert "grow" not in capsys.readouterr().out


def outcome(path):
    """The plan's numbers and the particles, or None if it is refused."""
    with contextlib.suppress(InputError):
        found = plan(path, cosmology={"h": HUBBLE, "omega_m": OMEGA_M})
        particles = read_particles(Communicator(), found.source)
        box = found.physics.box
        numbers = [box.size, box.particle_mass, 1 + found.source.redshift, box.particle_count]
        return np.array(numbers), particles
    return None


WRITERS = {
    "format 1": write_binary,
    "format 2": lambda path: write_binary(path, 2, ">", masses=np.full(COUNT, MASS / 1e10)),
    "GADGET-4": lambda path: write_gadget4(path, 6, 2),
}


@pytest.mark.parametrize("kind", [*WRITERS, "HDF5"])
def test_a_file_cut_anywhere_is_refused(tmp_path, kind):
    path = WRITERS.get(kind, lambda path: write_in(path, 1))(tmp_path / "snap")
    data, rng = path.read_bytes(), np.random.default_rng(1)
    assert outcome(path)
    for length in [*range(0, 320, 7), *rng.integers(320, len(data), 60), len(data) - 1]:
        path.write_bytes(data[:length])
        assert outcome(path) is None, length


@pytest.mark.long
@pytest.mark.parametrize("kind", WRITERS)
def test_any_damage_to_a_header_or_a_marker_is_refused_or_harmless(tmp_path, kind):
    """A particle's own bytes, and a real's last digits, are beyond any check."""
    path, rng = WRITERS[kind](tmp_path / "snap"), np.random.default_rng(2)
    data, (numbers, particles) = path.read_bytes(), outcome(path)
    marks = [struct.pack(f"{o}I", n) for o in "<>" for n in (12 * COUNT, 4 * COUNT)]
    markers = [at for at in range(300, len(data) - 3) if data[at : at + 4] in marks]
    refused = 0
    for place in rng.choice([*range(210), *markers], 400):
        damaged = bytearray(data)
        damaged[place] = damaged[place] ^ 1 << rng.integers(8) if rng.random() < 0.7 else 255
        path.write_bytes(damaged)
        if (found := outcome(path)) is None:
            refused += 1
            continue
        np.testing.assert_allclose(found[0], numbers, rtol=0.11)  # what neutrinos could explain
        np.testing.assert_array_equal(found[1]["id"], particles["id"])
    assert refused > 100
