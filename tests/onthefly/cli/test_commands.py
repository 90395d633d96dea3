"""The commands and examples, as users run them."""

import contextlib
import os
import pty
import re
import subprocess

import h5py
import numpy as np
import pytest

import onthefly
from onthefly.cli.main import main
from onthefly.driver.estimates import estimate_disk
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from tests.support.boxes import lattice, write_gadget
from tests.support.runs import ROOT, all_arrays, analyze, command, launch, quiet, write_toml
from tests.support.small_run import PARAMETERS
from tests.support.sussing import assert_depth_first

TINY = {
    "report": {"enabled": False},
    "box": {"size": 4.0, "particles_per_side": 8},
    "initial": {"redshift": 3.0, "seed": 4},
    "gravity": {"accuracy": "fast", "softening": 0.03},
    "output": {"redshifts": [2.5, 2.0]},
}


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return str(write_toml(tmp_path / "tiny.toml", TINY))


@pytest.mark.long
def test_the_quickstart_shows_every_product(tmp_path):
    log = launch(["-m", "onthefly.run", ROOT / "examples/quickstart.toml"], ranks=2, cwd=tmp_path)
    assert re.search(r"^step +\d+ +z = +0\.000 +\S+ updates/s +\d+ halos", log.stdout, re.M)
    assert "\x1b" not in log.stdout
    assert log.stderr == ""
    run = onthefly.open(tmp_path / "out/quickstart")
    counts = [len(run.halos(redshift)["N"]) for redshift in run.redshifts]
    assert len(counts) == 9
    assert counts[-1] > 50
    tree = dict(run.trees())
    assert_depth_first(tree)
    assert np.bincount(tree["Snapshot"]).tolist() == counts
    large = (tree["Snapshot"] == 8) & (tree["NPart"] > 300)
    assert np.median(tree["Snapshot"][tree["EndMainBranchIndex"][large]]) <= 1

    arrays = all_arrays(run.directory)
    seen = sum(values.sum() for name, values in arrays.items() if name.endswith(".fits"))
    assert seen == pytest.approx(4 * np.pi / 3 * (89.3 * 40 / 24) ** 3, rel=0.02)
    for path in run.directory.rglob("*.hdf5"):
        with h5py.File(path) as file:
            assert file.attrs["FormatVersion"] == 5
            assert file.attrs["Parameters"] == (run.directory / "params.toml").read_text()
            assert file.visititems(lambda name, item: name if lacks_units(item) else None) is None

    estimate = sum(estimate_disk(plan_run(read_parameters(run.directory / "params.toml"))).values())
    written = sum(path.stat().st_size for path in run.directory.rglob("*") if path.is_file())
    assert estimate == pytest.approx(written, rel=0.3)

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    with contextlib.chdir(tmp_path):
        exec(example, shown := {})
    assert 50 < shown["halos"].row_count <= counts[-1]
    assert min(run.lightcone(model).row_count for model in ("sham", "hod")) > 1000

    again = analyze(tmp_path / "again", [run.directory / "snapshots/z0.000.hdf5"]).halos(0.0)
    for name in ("N", "L0_N", "L2_N", "x_L2com", "r50_com", "npoutA", "id"):
        np.testing.assert_array_equal(again[name], run.halos(0.0)[name])


def lacks_units(item):
    return isinstance(item, h5py.Dataset) and "Units" not in item.attrs


@pytest.mark.long
def test_the_example_hook(tmp_path):
    parameters = write_toml(tmp_path / "p.toml", PARAMETERS)
    log = launch([ROOT / "examples/custom_hook.py", parameters], ranks=2, cwd=tmp_path).stdout
    fraction = onthefly.open(tmp_path / "out/hooked").halos(2.0)["N"].sum() / 16**3
    assert fraction > 0
    assert f"z = 2: {fraction:.2%} of the mass is in halos" in log


@pytest.mark.long
def test_a_terminal_gets_a_bar_even_through_mpirun(tiny):
    screen, terminal = pty.openpty()
    environment = os.environ | {"PYTHONPATH": str(ROOT), "TERM": "xterm", "COLUMNS": "110"}
    arguments = command(["-m", "onthefly.run", tiny], 2)
    with subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, stdout=terminal, env=environment
    ) as job:
        os.close(terminal)
        shown = b""
        while b"done in" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert job.returncode == 0
    assert re.search("━.*100%.*updates/s.*left", shown.decode())


@pytest.mark.long
def test_bad_input_on_one_rank_is_one_message_and_no_output(tmp_path):
    positions = lattice(6, 10.0)
    positions[-1, 0] = np.nan
    tables = {"initial": {"file": write_gadget(tmp_path / "ics.hdf5", positions, 10.0, 9.0).name}}
    arguments = ["-m", "onthefly.run", write_toml(tmp_path / "p.toml", tables)]
    result = launch(arguments, status=2, ranks=3, cwd=tmp_path)
    assert re.fullmatch(
        r"error: \S+ics.hdf5: Coordinates is not finite .* row 215\n", result.stderr
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run"], "required: params.toml"),
        (["run", "absent.toml"], "absent.toml: no such file"),
        (["run", "tiny.toml", "--sett", "a=1"], "unrecognized arguments"),
        (["run", "tiny.toml", "--set", "gravity.backend=cuda"], '"cuda"'),
        (["run", "tiny.toml", "--set", "output.directory=tiny.toml/out"], "not a directory"),
        (["analyze", "tiny.toml", "--set", "a=1", "b=2", "x.hdf5"], "unknown key a"),
        (["analyze", "tiny.toml", "tiny.toml"], "not a readable HDF5 or GADGET binary file"),
    ],
)
def test_bad_command_lines_exit_with_2(tiny, capsys, arguments, cause, monkeypatch):
    # Or CuPy would be loaded before the simulator, which later tests in this process need.
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_an_earlier_run_goes_only_when_asked_and_other_files_stay(tiny, tmp_path, capsys):
    assert main(["run", tiny, "--set", "output.snapshots=2"]) == 0
    mine = tmp_path / "out/halos/notes.hdf5"
    mine.write_text("mine")
    assert main(["run", tiny]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["analyze", tiny, "out/snapshots/z2.000.hdf5", "--overwrite"]) == 2
    assert "would remove the input" in capsys.readouterr().err

    assert main(["run", tiny, "--overwrite", "--set", "output.redshifts=2.8"]) == 0
    files = {path.name for path in tmp_path.glob("out/**/*.hdf5")}
    assert files == {"notes.hdf5", "z2.800.hdf5", "halos.hdf5"}

    write_toml(tmp_path / "params.toml", TINY)
    assert main(["run", "params.toml", "--overwrite", "--set", "output.directory=."]) == 2
    assert "would replace yours" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize(
    ("product", "written"),
    [
        ("halos", {"Halos"}),
        ("subsamples", {"Subsamples"}),
        ("trees", {"Links", "Lookup", "MergerTree", "Snapshots"}),
        ("associations", {"Associations"}),
        ("statistics", {"Power", "Slice"}),
        ("lightcone", {"pos", "vel", "pid", "redshift", "map", "pixel", "count"}),
        ("nothing", set()),
    ],
)
def test_each_product_alone(tmp_path, product, written):
    names = ("halos", "subsamples", "trees", "associations", "cleaning", "statistics")
    tables = {name: {"enabled": name == product} for name in names}
    cone = {"observer": [0, 0, 0], "max_redshift": 2.001, "half_angle": 0.02}
    tables["lightcone"] = cone | {"enabled": product == "lightcone"}
    onthefly.simulate(quiet(tmp_path, TINY | tables))
    groups = {name.partition(":")[2].split("/")[0] or "map" for name in all_arrays(tmp_path)}
    assert groups == written


def test_hooks_are_ordered_by_what_they_need(tmp_path):
    class Named(onthefly.Hook):
        def __init__(self, provides, needs):
            self.provides, self.needs = [provides], needs

        def on_epoch(self, state):
            state.products[self.provides[0]] = None
            self.saw = list(state.products)

    tables = quiet(tmp_path, TINY | {"halos": {"enabled": False}, "subsamples": {"enabled": False}})
    with pytest.raises(onthefly.InputError, match="circle"):
        onthefly.simulate(tables, [Named("a", ["b"]), Named("b", ["a"])])
    with pytest.raises(onthefly.InputError, match='needs "halo", which no hook provides'):
        onthefly.simulate(tables, [Named("a", ["halo"])])
    last = Named("a", ["b"])
    onthefly.simulate(tables, [last, Named("b", ["halos"])])
    assert last.saw == ["density", "halos", "b", "a"]
