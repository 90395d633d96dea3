"""What is incomplete, mixed or damaged never reads as whole."""

import contextlib
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest

import onthefly
from onthefly import InputError, report
from onthefly.cli.main import main
from onthefly.reading.files import read_summary
from onthefly.reading.table import FileTable

WHATS = {"particles": "particles", "halos": "halos", "hod": "galaxies/hod", "maps": "maps"}


@pytest.fixture
def copy(run, tmp_path):
    return onthefly.open(shutil.copytree(run.directory, tmp_path / "out"))


def load(run, what):
    return run.lightcone_maps(1) if what == "maps" else run.lightcone(what, 1)


def claim_another_seed(path):
    with h5py.File(path, "r+") as file:
        file.attrs["Parameters"] = file.attrs["Parameters"].replace("seed = 3", "seed = 4")


@pytest.mark.parametrize("what", WHATS)
def test_any_lost_shell_is_named(copy, what):
    files = sorted((copy.directory / "lightcone/1" / WHATS[what]).iterdir())
    (files[0].parent / f"._{files[0].name}").write_bytes(b"\0\5\26\7")
    (files[0].parent / f"{files[0].stem} copy{files[0].suffix}").touch()
    assert load(copy, what)
    for path in (files[0], files[2], files[-1]):
        path.rename(aside := copy.directory / "aside")
        with pytest.raises(InputError, match=f"lacks its shell .*{path.name}; (restore|make)"):
            load(copy, what)
        aside.rename(path)


def test_a_cone_that_is_not_yet_whole_warns_and_has_its_own_edges(run, tmp_path):
    mocks = onthefly.make_mocks(
        run.directory, settings=["galaxies.hod.seed=1"], redshifts=[0.2, 0.1], to=tmp_path
    )
    with pytest.warns(UserWarning, match="only the part"):
        part = mocks.lightcone("hod", 1)
    edges = run.cosmology.comoving_distance(a=1 / np.array([1.1, 1.3]))
    assert [part.attributes[name] for name in ("CHI_MIN", "CHI_MAX")] == pytest.approx(edges)
    onthefly.make_mocks(
        run.directory, settings=["galaxies.hod.seed=1"], redshifts=[0.0], to=tmp_path
    )
    with pytest.raises(InputError, match=r"z0\.020\.hdf5"):
        mocks.lightcone("hod", 1)


def test_shells_of_two_models_and_tables_of_replaced_files(copy):
    tables = [copy.galaxies(0.2, "hod"), copy.lightcone("hod", 1)]
    onthefly.make_mocks(
        copy.directory, settings=["galaxies.hod.log_m1=13.5"], redshifts=[0.2], overwrite=True
    )
    for table in tables:
        with pytest.raises(InputError, match="has been replaced"):
            table["position"]
    assert copy.galaxies(0.2, "hod").row_count < tables[0].row_count
    with pytest.raises(InputError, match=r"another model.*log_m1 is 13\.5"):
        copy.lightcone("hod", 1)
    assert copy.lightcone("sham", 1).row_count
    trees = copy.trees()
    shutil.copy(copy.directory / "trees/clumps.hdf5", copy.directory / "trees/halos.hdf5")
    with pytest.raises(InputError, match="has been replaced"):
        trees["Mass"]


def test_a_file_of_another_run_is_refused_wherever_it_is_used(copy, tmp_path, capsys):
    for name in ("halos/z0.200", "trees/clumps", "lightcone/1/halos/z0.100"):
        claim_another_seed(copy.directory / f"{name}.hdf5")
    for use in (
        lambda: copy.halos(0.2),
        lambda: copy.trees("clumps"),
        lambda: copy.lightcone("halos", 1),
        lambda: onthefly.relink(copy),
        lambda: onthefly.make_mocks(copy.directory, to=tmp_path / "mocks"),
        lambda: onthefly.export(copy.directory, "gadget4", tmp_path / "t", trees="halos"),
    ):
        with pytest.raises(InputError, match=r"initial\.seed is 4, and not 3"):
            use()
    shutil.copy(copy.directory / "halos/z0.300.hdf5", copy.directory / "halos/z0.400.hdf5")
    with pytest.raises(InputError, match="renamed"):
        copy.halos(0.4)


@pytest.mark.long
def test_a_lost_catalogue_is_named_and_not_filled_in(copy, tmp_path, capsys):
    (copy.directory / "halos/z0.650.hdf5").unlink()
    for kind in ("clumps", "subhalos"):
        (copy.directory / f"trees/{kind}.hdf5").unlink()
    for use in (
        lambda: onthefly.relink(copy),
        lambda: onthefly.make_mocks(copy.directory, to=tmp_path / "mocks"),
        lambda: report.write_report(copy),
        *(
            lambda form=form: onthefly.export(copy.directory, form, tmp_path / form)
            for form in ("abacus", "gadget4", "consistent-trees", "hlist")
        ),
    ):
        with pytest.raises(InputError, match=r"halos/z0\.650\.hdf5; restore"):
            use()
    with pytest.raises(InputError, match=r"z = 0\.65"):
        onthefly.reclean(copy, 0.2)
    assert "z0.650.hdf5" in (copy.directory / "report.html").read_text()


@pytest.mark.long
def test_an_export_is_not_mixed_with_another(copy, tmp_path):
    def export(**options):
        return onthefly.export(copy.directory, "abacus", tmp_path / "to", name="a", **options)

    export(redshifts=[2.0]), export(redshifts=[1.4])
    stale = tmp_path / "to/a/halos/z2.000/halo_info/halo_info_001.asdf"
    stale.touch()
    with pytest.raises(InputError, match=f"{stale.name} is left from another export"):
        export(redshifts=[2.0], overwrite=True)
    stale.unlink()
    record = tmp_path / "to/a/onthefly.toml"
    record.write_text(record.read_text().replace("seed = 3", "seed = 4"))
    with pytest.raises(InputError, match="left from another export"):
        export(redshifts=[1.1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("pattern", "use"),
    [
        ("params.toml", lambda run: (run.redshifts, run.halos(0.0)["N"].sum(), run.cosmology.h)),
        ("summary.json", lambda run: read_summary(run.directory)["ranks"]),
        ("lightcone/0/maps/*", lambda run: len(run.lightcone_maps(0))),
        ("halos/z0.000.hdf5", lambda run: run.halos(0.0)["N"].sum()),
        ("trees/halos.hdf5", lambda run: run.trees()["NPart"].sum()),
    ],
)
def test_our_own_files_cut_anywhere_give_the_right_result_or_a_refusal(copy, pattern, use):
    path, expected = next(copy.directory.glob(pattern)), use(copy)
    data = path.read_bytes()
    for length in np.random.default_rng(5).integers(0, len(data), 25):
        path.write_bytes(data[:length])
        with contextlib.suppress(InputError):
            assert use(onthefly.open(copy.directory)) == expected


@pytest.mark.long
@pytest.mark.parametrize("name", ["params.toml", "summary.json"])
def test_a_damaged_byte_in_our_text_files_causes_no_traceback(copy, name):
    path, rng = copy.directory / name, np.random.default_rng(6)
    data, expected = path.read_bytes(), copy.halos(0.0)["N"].tolist()
    for place in rng.integers(0, len(data), 150):
        path.write_bytes(
            data[:place] + bytes([rng.choice(list(b'x7"[=\n\xff'))]) + data[place + 1 :]
        )
        with contextlib.suppress(InputError):
            run = onthefly.open(copy.directory)
            read_summary(run.directory)
            assert run.halos(0.0)["N"].tolist() == expected


def test_places_that_cannot_be_written(run, tmp_path, capsys):
    (tmp_path / "file").touch()
    for command in (["mock"], ["export", "--format", "gadget4"]):
        for place in (tmp_path / "file/below", "/proc/onthefly", tmp_path / ("x" * 300)):
            assert main([*command, str(run.directory), "--to", str(place)]) in (1, 2)
            assert len(capsys.readouterr().err.splitlines()) == 1
    with pytest.raises(InputError, match="cannot be written"):
        run.tree_of(0.0, 0).write(tmp_path / "file/tree.hdf5")


def test_ten_rows_of_an_unaligned_column_do_not_copy_it(tmp_path):
    with h5py.File(tmp_path / "old.hdf5", "w") as file:
        file["odd"], file["values"] = np.zeros(2049 * 3, bool), np.arange(2e6)
        assert file["values"].id.get_offset() % 8
    table = FileTable(tmp_path / "old.hdf5", "/")
    tracemalloc.start()
    rows = table.read("values", np.arange(10) * 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.tolist() == list(range(0, 10_000, 1000))
    assert peak < 1e5
