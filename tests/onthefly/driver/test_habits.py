"""Ordinary things that users do: copy, move, interrupt, pickle, and ask for too much."""

import os
import pickle
import shutil
import signal
import tracemalloc

import h5py
import numpy as np
import pytest

import onthefly
from onthefly import InputError
from onthefly.cli.main import main
from onthefly.driver.plan import plan_run
from onthefly.galaxies import Hod, HodHalos, TracerHalos
from onthefly.parameters.reader import read_parameters
from tests.support.runs import (
    all_arrays,
    assert_same_bits,
    finish,
    launch,
    quiet,
    start,
    write_toml,
)

TINY = {
    "box": {"size": 4.0, "particles_per_side": 8},
    "initial": {"redshift": 3.0},
    "output": {"redshifts": [2.5]},
}
LATER = ["output.redshifts=[2.5, 2.4]"]


def test_a_copy_never_changes_the_original(tmp_path):
    first = onthefly.simulate(quiet(tmp_path / "first", TINY)).directory
    before = {path: path.stat().st_mtime_ns for path in first.rglob("*")}
    for name in ("a", "b"):
        shutil.copytree(first, tmp_path / name)
    onthefly.simulate(tmp_path / "a/params.toml", settings=LATER, resume=True)
    onthefly.simulate(onthefly.open(tmp_path / "b").parameters, settings=LATER, resume=True)
    assert [onthefly.open(tmp_path / name).redshifts for name in "ab"] == [[2.5, 2.4]] * 2
    shutil.copytree(first, tmp_path / "c")
    onthefly.simulate(path := tmp_path / "c/params.toml", overwrite=True)
    path.write_text(path.read_text().replace('directory = "."', f'directory = "{first}"'))
    with pytest.raises(InputError, match=r"--set output\.directory"):
        onthefly.simulate(path, overwrite=True)
    assert before == {path: path.stat().st_mtime_ns for path in first.rglob("*")}


def test_overwriting_spares_a_user_s_files_that_have_our_names(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(InputError, match="would replace yours"):
        onthefly.simulate(quiet(tmp_path, TINY), overwrite=True)
    assert (tmp_path / "summary.json").read_text() == "{}"


def test_mocks_replace_only_their_own_names(run, tmp_path):
    def mock(setting, **options):
        return onthefly.make_mocks(run.directory, settings=[setting], to=tmp_path, **options)

    mock("galaxies.hod.seed=7", redshifts=[2.0, 1.4])
    mock("galaxies.sham.seed=7", redshifts=[2.0, 1.4])
    before = all_arrays(tmp_path)
    with pytest.raises(InputError, match="pass --overwrite"):
        mock("galaxies.sham.seed=8", redshifts=[1.4])
    made = mock("galaxies.sham.seed=8", redshifts=[1.4], overwrite=True)
    after = all_arrays(tmp_path)
    changed = [name for name in before if before[name].tobytes() != after[name].tobytes()]
    assert changed == ["galaxies/sham/z1.400.hdf5:Galaxies/stellar_mass"]
    assert made.parameters["galaxies"]["hod"]["seed"] == 7


@pytest.mark.long
@pytest.mark.parametrize("key", ["file", "power_spectrum"])
def test_a_moved_project_resumes_with_its_input_or_without_but_not_with_another(
    tmp_path, monkeypatch, key
):
    def write_input(folder, seed):
        if key == "file":
            seeded = quiet(tmp_path / "ic", TINY, redshifts=[], snapshots=[3.0])
            onthefly.simulate(seeded, settings=[f"initial.seed={seed}"], overwrite=True)
            shutil.copy(tmp_path / "ic/snapshots/z3.000.hdf5", folder / "input")
        else:
            k = np.geomspace(1e-3, 100, 50)
            np.savetxt(folder / "input", np.column_stack([k, (40 + seed) * k**-2]))

    (first := tmp_path / "first").mkdir()
    write_input(first, 1)
    initial = {key: "input", "redshift": 3.0, "power_spectrum_redshift": 0.0}
    write_toml(first / "p.toml", quiet("out", TINY | {"initial": initial}))
    monkeypatch.chdir(first)
    onthefly.simulate("p.toml")
    whole = onthefly.simulate("p.toml", settings=[*LATER, f"output.directory={tmp_path}/whole"])
    for name in ("with", "without", "another"):
        monkeypatch.chdir(shutil.copytree(first, tmp_path / name))
        if name == "another":
            write_input(tmp_path / name, 2)
            with pytest.raises(InputError, match="has other contents"):
                onthefly.simulate("p.toml", settings=LATER, resume=True)
            continue
        if name == "without":
            os.remove("input")
        onthefly.simulate("p.toml", settings=LATER, resume=True)
        assert_same_bits(all_arrays("out"), all_arrays(whole.directory))


class Interrupting(onthefly.Hook):
    def __init__(self, presses):
        self.presses = presses

    def on_step(self, state):
        for _ in range(self.presses * (state.step == 2)):
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_writes_a_checkpoint_and_a_second_stops_at_once(tmp_path, presses):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop:
            onthefly.simulate(quiet(tmp_path, TINY, redshifts=[1.0]), [Interrupting(presses)])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert isinstance(stop.value, onthefly.StoppedEarly) == (presses == 1)
    assert [path.stem for path in tmp_path.glob("checkpoints/*")] == ["step00002"] * (presses == 1)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [None, 2])
def test_ctrl_c_at_the_command_line(tmp_path, ranks):
    tables = quiet(tmp_path / "out", TINY, redshifts=[-0.9], progress="lines")
    script = "import signal as s; s.signal(2, s.default_int_handler)"  # a test may ignore it
    script += "; import onthefly.__main__ as m; m.run_and_exit()"
    job = start(["-c", script, "run", write_toml(tmp_path / "p.toml", tables)], ranks)
    while not job.stdout.readline().startswith("step"):
        assert job.poll() is None
    job.send_signal(signal.SIGINT)
    errors = finish(job, 75).stderr
    assert "stopped on SIGINT" in errors
    assert "Traceback" not in errors


def test_our_objects_survive_pickling_and_a_change_of_directory(run, tmp_path, monkeypatch):
    monkeypatch.chdir(run.directory.parent)
    nearby = onthefly.open(run.directory.name)
    tables = [nearby.halos(0.0), nearby.halos(0.0, cleaned=True), nearby.particles_of(0.0, 1)]
    tables += [nearby.lightcone("hod"), nearby.trees(), nearby.tree_of(0.0, 1)]
    tables += [onthefly.Table(lambda name: np.arange(3), {"a": {}}, {})]
    monkeypatch.chdir(tmp_path)
    assert len(pickle.dumps(tables[3])) < tables[3]["ra"].nbytes * 4
    for table in tables:
        twin = pickle.loads(pickle.dumps(table))
        assert_same_bits(dict(twin), dict(table))
    assert pickle.loads(pickle.dumps(nearby)).halos(0.5).row_count == run.halos(0.5).row_count
    halos, model = HodHalos.load(nearby, 0.0), Hod(12, 13)
    assert_same_bits(pickle.loads(pickle.dumps(halos)).populate(model), halos.populate(model))
    assert pickle.loads(pickle.dumps(onthefly.StoppedEarly())).code == 75


POOLS = """
import multiprocessing, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, onthefly
from tests.onthefly.driver.test_habits import work

if __name__ == "__main__":
    expected = work(sys.argv[1] + "/first")
    for kind in ("fork", "spawn"):
        with multiprocessing.get_context(kind).Pool(1) as pool:
            assert pool.apply_async(work, [f"{sys.argv[1]}/{kind}"]).get(300) == expected
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, [f"{sys.argv[1]}/{n}" for n in range(3)])) == [expected] * 3
"""


def work(directory):
    points = 100 * np.random.default_rng(0).random((3000, 3))
    xi = onthefly.statistics.correlation(points, 100.0, [1, 5, 10])
    return xi.tolist(), onthefly.simulate(quiet(directory, TINY)).subsample(2.5)["pos"].tolist()


@pytest.mark.long
def test_pools_of_every_kind_after_threaded_calls(tmp_path):
    (tmp_path / "pools.py").write_text(POOLS)
    assert launch([tmp_path / "pools.py", tmp_path], threads=2).stderr == ""


def notes(*settings):
    tables = {"box": {"size": 100, "particles_per_side": 128}, "galaxies": {"hod": {}}}
    return " ".join(plan_run(read_parameters(tables, settings)).notes)


def test_what_will_not_be_given_is_said_before_the_run():
    cone = "lightcone={observer=[0,0,0], max_redshift=1, half_angle=1}"
    assert notes(cone) == notes(cone, "output.redshifts=[1, 0]") == ""
    plain = cone, "output.cone_interval=0"
    assert "no halos and galaxies" in notes(*plain)
    assert "only from z = 0.3 to 0," in notes(*plain, "output.redshifts=[0.3, 0]")
    assert "lack some halos" in notes(*plain, "output.redshifts=[1, 0]")
    assert "will have no halos," in notes(*plain, "galaxies={}")
    with pytest.raises(InputError, match="of its satellites"):
        notes("galaxies.hod.log_m1=11.5")
    with pytest.raises(InputError, match=r"under halos\.min_particles.* (\d+) per side") as refusal:
        notes("galaxies.hod.log_m_cut=11.5")
    side = int(str(refusal.value).partition(" per side")[0].split()[-1])
    assert notes("galaxies.hod.log_m_cut=11.5", f"box.particles_per_side={side}") == ""
    assert notes("galaxies.hod.log_m_cut=11.5", "galaxies.hod.allow_incomplete=true") == ""
    with pytest.raises(InputError, match="check its log_m1 and alpha"):
        notes("galaxies.hod.log_m1=0", "galaxies.hod.alpha=2")


def test_no_two_satellites_share_a_particle(run):
    with pytest.raises(InputError, match="of its satellites"):
        HodHalos.load(run, 0.0).populate(Hod(11.5, 10.0))
    galaxies = HodHalos.load(run, 0.0, allow_incomplete=True).populate(Hod(11.5, 10.0))
    assert len(np.unique(galaxies["position"], axis=0)) == len(galaxies["position"]) > 1000


@pytest.mark.long
def test_memory_does_not_grow_with_the_galaxies_on_a_cone(run, tmp_path):
    directory = shutil.copytree(run.directory, tmp_path / "out")
    peaks, counts = [], []
    for number, angle in enumerate((1.5, 18.0, 60.0)):
        text = (
            (run.directory / "params.toml")
            .read_text()
            .replace("half_angle = 1.5", f"half_angle = {angle}")
        )
        for path in [directory / "params.toml", *directory.glob("[hcs]*/z*.hdf5")]:
            restate(path, text)
        tracemalloc.start()
        made = onthefly.make_mocks(
            directory, settings=["galaxies.hod.seed=1"], redshifts=[0.02], to=tmp_path / str(number)
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        with h5py.File(made.directory / "lightcone/1/galaxies/hod/z0.020.hdf5") as file:
            counts.append(len(file["Galaxies/ra"]))
    assert counts[2] > 8 * counts[1] > 1e5
    assert peaks[2] - peaks[1] < 50 * (counts[2] - counts[1])


def restate(path, text):
    if path.suffix == ".toml":
        path.write_text(text)
        return
    with h5py.File(path, "r+") as file:
        file.attrs["Parameters"] = text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a = " + "[" * 3000 + "]" * 3000, "not valid TOML"),
        ("a" + ".a" * 500 + " = 1", "unknown key a"),
        ("# " + "x" * 2 * 10**6, "at most 1 MB"),
        ("box.size = " + "9" * 9000, "not valid TOML"),
        ("".join(f"key{n} = 1\n" for n in range(9000)), "and 8994 more"),
        (f"box.size = '{'[' * 9000}'", "box.size must be"),
    ],
    ids=range(6),
)
def test_parameter_files_beyond_the_limits_get_a_short_message(tmp_path, capsys, text, cause):
    (tmp_path / "p.toml").write_text(text)
    assert main(["check", str(tmp_path / "p.toml")]) == 2
    message = capsys.readouterr().err
    assert cause in message
    assert len(message) < 600


def test_an_unresolved_model_is_refused_in_mocks_and_in_python(run, tmp_path):
    setting, refusal = "galaxies.hod.log_m_cut=10.5", r"under halos\.min_particles"
    with pytest.raises(InputError, match=refusal):
        onthefly.make_mocks(run.directory, settings=[setting], to=tmp_path)
    with pytest.raises(InputError, match=refusal):
        HodHalos.load(run, 0.0).populate(Hod(10.5))
    halos = TracerHalos.load(run, 0.0)
    with pytest.raises(InputError, match=refusal):
        halos.populate_tracers(qso={"log_m_cut": 10.5})
    found = halos.populate_tracers(qso={"log_m_cut": 10.5, "allow_incomplete": True})
    assert len(found["qso"]["position"]) > 30
