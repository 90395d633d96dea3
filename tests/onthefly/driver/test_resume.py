"""Whatever stops a run, resuming it gives the bits of an unbroken one."""

import os
import re
import shutil
import signal
import subprocess

import h5py
import numpy as np
import pytest

import onthefly
from nbody.hooks import overrides
from nbody.parallel.checksum import is_sound
from nbody.parallel.communicator import Communicator
from onthefly.cli.main import main
from onthefly.driver.assembly import assemble_hooks
from onthefly.driver.plan import plan_run
from onthefly.io.output import Output
from onthefly.parameters.reader import read_parameters
from tests.support.runs import (
    ROOT,
    all_arrays,
    assert_same_bits,
    finish,
    launch,
    quiet,
    start,
    write_toml,
)
from tests.support.small_run import PARAMETERS, Visitors
from tests.support.sussing import assert_depth_first


def simulate(directory, *settings, hooks=(), **options):
    return onthefly.simulate(quiet(directory, PARAMETERS), hooks, settings=settings, **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The arrays of an unbroken run, what its user's hook found, and its directory."""
    directory, visitors = tmp_path_factory.mktemp("unbroken"), Visitors()
    simulate(directory, hooks=[visitors])
    arrays = all_arrays(directory)
    assert (arrays["trees/halos.hdf5:MergerTree/DescendantIndex"] >= 0).sum() > 10
    assert arrays["halos/z1.600.hdf5:Subsamples/A/tagged"].any()
    assert sum(len(values) for name, values in arrays.items() if name.endswith(":pid")) > 100
    return arrays, visitors.result, directory


@pytest.fixture
def parameters(tmp_path):
    return write_toml(tmp_path / "p.toml", quiet(tmp_path / "out", PARAMETERS, progress="lines"))


def checkpoints(directory):
    return sorted(directory.glob("checkpoints/*"))


@pytest.mark.long
def test_sigkill_at_twenty_moments(unbroken, tmp_path):
    log = launch(["-m", "tests.support.killer", tmp_path, 20]).stdout.splitlines()
    assert [line.split()[0] for line in log] == ["-9"] * 20
    kinds = {line.split(maxsplit=1)[1] for line in log}
    assert {"writing checkpoints", "writing halos", "just after halos", "stepping"} <= kinds
    for number in range(20):
        directory = tmp_path / f"killed{number}"
        finished = all_arrays(directory)
        names = {name.partition(":")[0] for name in finished}
        whole = {key: a for key, a in unbroken[0].items() if key.partition(":")[0] in names}
        assert_same_bits(finished, whole)
        assert all(is_sound(Communicator(), path) for path in directory.rglob("*.checkpoint"))
        simulate(directory, resume=True)
        assert_same_bits(all_arrays(directory), unbroken[0])
        assert not list(directory.rglob("*.partial"))


SCRIPT = """
import os, signal, sys, onthefly
from tests.support.small_run import Visitors

class Fault(onthefly.Hook):
    def on_step(self, state):
        if state.step == int(sys.argv[2]) and state.communicator.rank == 1:
            exec(sys.argv[3])

onthefly.simulate(sys.argv[1], [Visitors(), Fault()], resume=True)
"""


@pytest.mark.long
def test_through_a_killed_rank_an_exception_and_a_signal_on_changing_rank_counts(
    unbroken, parameters, tmp_path
):
    def attempt(ranks, step, fault, status):
        return launch(["-c", SCRIPT, parameters, step, fault], status, ranks=ranks)

    killed = attempt(2, 5, "os.kill(os.getpid(), signal.SIGKILL)", None)
    assert killed.returncode not in (0, 75)
    assert "no checkpoint to resume from" in killed.stdout
    failed = attempt(3, 7, "raise RuntimeError('my hook broke')", 1)
    assert "resuming from step 3" in failed.stdout
    assert re.search("error on rank 1: Traceback.*my hook broke", failed.stderr, re.S)
    stopped = attempt(5, 8, "os.kill(os.getpid(), signal.SIGUSR1)", 75)
    assert stopped.stderr == "note: stopped on SIGUSR1 after step 8; go on with --resume\n"
    assert [path.stem for path in checkpoints(tmp_path / "out")] == ["step00006", "step00008"]

    with pytest.raises(onthefly.InputError, match="holds the state of Visitors"):
        onthefly.simulate(parameters, resume=True)
    visitors = Visitors()
    onthefly.simulate(parameters, [visitors], resume=True)
    assert visitors.result == unbroken[1]
    assert_same_bits(all_arrays(tmp_path / "out"), unbroken[0])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
@pytest.mark.long
def test_a_signal_to_mpirun_stops_a_run_that_meanwhile_keeps_others_out(
    unbroken, parameters, tmp_path, capsys, number
):
    script = """
import os, sys, time, onthefly
class Slow(onthefly.Hook):
    def on_step(self, state):
        while state.step > 1 and not os.path.exists(sys.argv[2]):
            time.sleep(0.05)
        time.sleep(0.5)
onthefly.simulate(sys.argv[1], [Slow()])
"""
    job = start(["-c", script, parameters, tmp_path / "signalled"], ranks=2)
    while not job.stdout.readline().startswith("step"):
        assert job.poll() is None
    statuses = [main(["run", str(parameters), flag]) for flag in ("--resume", "--overwrite")]
    os.kill(job.pid, number)
    (tmp_path / "signalled").touch()
    assert f"stopped on {number.name}" in finish(job, 75).stderr
    assert statuses == [2, 2]
    assert capsys.readouterr().err.count("in use by a run or a command that is still alive") == 2
    assert main(["run", str(parameters), "--resume"]) == 0
    assert_same_bits(all_arrays(tmp_path / "out"), unbroken[0])


@pytest.mark.long
def test_a_wall_limit_that_allows_one_step_resumes_at_every_step_and_epoch(unbroken, tmp_path):
    visitors, stops = Visitors(), 0
    while not (tmp_path / "summary.json").exists():
        try:
            simulate(tmp_path, "checkpoint.wall_limit_minutes=1e-9", hooks=[visitors], resume=True)
        except onthefly.StoppedEarly as stop:
            stops += stop.code == 75
    assert stops == visitors.steps - 1
    assert visitors.result == unbroken[1]
    assert_same_bits(all_arrays(tmp_path), unbroken[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("table", "kept"),
    [("{every_minutes=1e-9, at_end=false}", 2), ("{}", 1), ("{every_minutes=0, at_end=false}", 0)],
)
def test_checkpoints_change_no_result(unbroken, tmp_path, table, kept):
    simulate(tmp_path, f"checkpoint={table}")
    assert len(checkpoints(tmp_path)) == kept
    assert_same_bits(all_arrays(tmp_path), unbroken[0])


def test_a_finished_run_is_extended(unbroken, tmp_path):
    simulate(tmp_path, "output.redshifts=[2.0, 1.8]", "output.snapshots=1.8")
    first = (tmp_path / "halos/z1.800.hdf5").stat().st_mtime_ns
    simulate(tmp_path, "gravity.threads=2", resume=True)
    assert (tmp_path / "halos/z1.800.hdf5").stat().st_mtime_ns == first
    assert_same_bits(all_arrays(tmp_path), unbroken[0])


@pytest.mark.long
@pytest.mark.parametrize(
    "setting",
    [
        "gravity.softening=0.05",
        "cosmology.h=0.7",
        "initial.seed=5",
        "trees.tracers=20",
        "lightcone.0.nside=8",
        "output.redshifts=[2.0, 1.7, 1.6]",
    ],
)
def test_a_change_to_the_physics_is_refused_by_name(unbroken, setting):
    before = (unbroken[2] / "params.toml").read_text()
    with pytest.raises(onthefly.InputError, match=f"cannot resume.*: {setting.split('=')[0]} was"):
        simulate(unbroken[2], setting, resume=True)
    assert (unbroken[2] / "params.toml").read_text() == before


def flip(place):
    def damage(data):
        data[int(place * (len(data) - 1))] ^= 4

    return damage


@pytest.mark.long
@pytest.mark.parametrize(
    ("damage", "how_many"),
    [(flip(0.002), 1), (flip(0.6), 1), (flip(1), 1), (bytearray.pop, 1), (bytearray.clear, 2)],
)
def test_a_damaged_checkpoint_is_passed_over(unbroken, tmp_path, capsys, damage, how_many):
    directory = shutil.copytree(unbroken[2], tmp_path / "out")
    (directory / "halos/z1.600.hdf5").unlink()
    for path in checkpoints(directory)[-how_many:]:
        data = bytearray(path.read_bytes())
        damage(data)
        path.write_bytes(data)
    simulate(directory, hooks=[Visitors()], resume=True)
    assert capsys.readouterr().err.count("is damaged") == how_many
    assert_same_bits(all_arrays(directory), unbroken[0])
    assert [is_sound(Communicator(), path) for path in checkpoints(directory)] == [True, True]


@pytest.mark.long
def test_a_full_disk_ends_the_run_clearly_and_loses_nothing(unbroken, parameters, tmp_path):
    disk = tmp_path / "out"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", disk]).returncode:
        pytest.skip("this user cannot mount a small file system")
    try:
        arguments = [
            "-m",
            "onthefly.run",
            parameters,
            "--resume",
            "--set",
            "resources.enforce=false",
        ]
        for ranks, size in ((None, "600k"), (2, "20m")):
            errors = launch(arguments, 1, ranks=ranks).stderr
            assert re.search(f"No space left on device: '{disk}", errors)
            assert "Traceback" not in errors
            assert checkpoints(disk)
            subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)
        assert main(["run", str(parameters), "--resume"]) == 0
        assert_same_bits(all_arrays(disk), unbroken[0])
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_files_of_a_later_format_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        for module in ("format", "output"):
            patch.setattr(f"onthefly.io.{module}.FORMAT_VERSION", 99)
        simulate(tmp_path, "output.redshifts=4.9", "output.snapshots=4.9", "lightcone=[]")
    message = "has format version 99.*upgrade"
    with pytest.raises(onthefly.InputError, match=f"params.toml {message}"):
        onthefly.open(tmp_path)
    path = tmp_path / "params.toml"
    path.write_text(path.read_text().replace("version 99", "version 3"))
    with pytest.raises(onthefly.InputError, match=f"hdf5 {message}"):
        onthefly.open(tmp_path).halos(4.9)
    with pytest.raises(onthefly.InputError, match=f"hdf5 {message}"):
        onthefly.analyze_snapshots({}, [tmp_path / "snapshots/z4.900.hdf5"])
    with pytest.raises(onthefly.InputError, match=f"checkpoint {message}"):
        onthefly.simulate(path, resume=True)


def test_a_version_1_run_resumes_from_its_user_s_own_file_without_what_it_lacked(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_1", "version_1")
    own = onthefly.open("version_1").parameters
    own["output"]["redshifts"].append(1.7)
    with pytest.raises(
        onthefly.InputError, match=r"associations\.enabled was False and is now True"
    ):
        onthefly.simulate(own, settings=["associations.enabled=true"], resume=True)
    run = onthefly.simulate(own, resume=True)
    assert list(run.halos(1.7)) == list(run.halos(1.8))


def test_a_version_1_run_opens_and_resumes(tmp_path, monkeypatch):
    """The stored run is never to be made again: it stands for what users have on their disks."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_1", "version_1")
    before, stored = onthefly.open("version_1"), all_arrays("version_1")
    assert before.redshifts == [1.8]
    count = len(before.halos(1.8)["N"])
    assert count == len(before.trees()["Mass"]) > 3
    tagged = set(before.subsample(1.8)["pid"][before.subsample(1.8)["tagged"]])
    with h5py.File(next(before.directory.glob("checkpoints/*"))) as file:
        assert file["Particles/id"].shape == (16**3,)

    after = onthefly.simulate(
        "version_1/params.toml", settings=["output.redshifts=[1.8, 1.7]"], resume=True
    )
    kept = {name: values for name, values in stored.items() if not name.startswith("trees")}
    now = all_arrays("version_1")
    assert_same_bits({name: now[name] for name in kept}, kept)
    tree = dict(after.trees())
    assert_depth_first(tree)
    assert (tree["DescendantIndex"][tree["Snapshot"] == 0] >= 0).sum() >= 0.7 * count
    assert tagged <= set(after.subsample(1.7)["pid"][after.subsample(1.7)["tagged"]])


def test_a_version_2_run_opens_and_resumes(tmp_path, monkeypatch):
    """Nor is this one to be made again."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_2", "version_2")
    before, stored = onthefly.open("version_2"), all_arrays("version_2")
    halos = before.halos(1.8, cleaned=True)
    assert halos["N"].sum() == before.halos(1.8)["N"].sum() > 0
    assert (halos["M200m"] > 0).all()
    clumps = before.clumps(1.8)
    assert before.trees("clumps").row_count == before.clumps(2.0).row_count + clumps.row_count
    assert before.galaxies(1.8, "sham").row_count >= clumps.row_count > 3
    assert before.galaxies(1.8, "hod")["is_central"].any()
    assert before.power_spectrum(1.8)["power"].min() > 0
    assert before.lightcone("halos")["redshift"].min() >= 1.8

    after = onthefly.simulate(
        "version_2/params.toml", settings=["output.redshifts=[2, 1.8, 1.7]"], resume=True
    )
    kept = {name: values for name, values in stored.items() if not name.startswith("trees")}
    now = all_arrays("version_2")
    assert_same_bits({name: now[name] for name in kept}, kept)
    assert np.isin(after.clumps(1.7)["branch"], clumps["branch"]).mean() > 0.6
    assert after.parameters["galaxies"]["sham"]["recipe"] == "acacia"
    assert np.isin(after.associations(1.7)["MainProgenitor"], halos["HaloIndex"]).any()


def test_a_version_3_run_opens_and_resumes(tmp_path, monkeypatch):
    """Nor this one. It has CAMB's table, radiation, third order, and the trees' index."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_3", "version_3")
    before, stored = onthefly.open("version_3"), all_arrays("version_3")
    halos = before.halos(1.8, cleaned=True)
    assert halos["N"].sum() == before.halos(1.8)["N"].sum() > 0
    assert before.cosmology.radiation
    assert before.cosmology.massive_neutrinos == [0.02, 0.04]
    assert before.tree_of(1.8, int(halos["N"].argmax())).row_count > 1
    assert before.galaxies(1.8, "sham").row_count >= before.clumps(1.8).row_count > 3
    assert before.lightcone("particles")["redshift"].min() >= 1.8

    after = onthefly.simulate(
        "version_3/params.toml", settings=["output.redshifts=[2, 1.8, 1.7]"], resume=True
    )
    kept = {name: values for name, values in stored.items() if not name.startswith("trees")}
    now = all_arrays("version_3")
    assert_same_bits({name: now[name] for name in kept}, kept)
    assert after.parameters["initial"] == before.parameters["initial"]
    assert np.isin(after.associations(1.7)["MainProgenitor"], halos["HaloIndex"]).any()


def test_a_version_4_run_opens_and_resumes(tmp_path, monkeypatch):
    """Nor this one. It has subhalos, the histories, and a stellar mass function."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_4", "version_4")
    before, stored = onthefly.open("version_4"), all_arrays("version_4")
    subhalos, halos = dict(before.subhalos(1.8)), dict(before.halos(1.8))
    assert (subhalos["host"] >= 0).any()
    assert (halos["peak_vcirc_max"] >= halos["vcirc_max_L2com"]).all()
    assert before.galaxies(1.8, "sham")["stellar_mass"].min() >= 1e8

    after = onthefly.simulate(
        "version_4/params.toml", settings=["output.redshifts=[2, 1.8, 1.7]"], resume=True
    )
    kept = {name: values for name, values in stored.items() if not name.startswith("trees")}
    now = all_arrays("version_4")
    assert_same_bits({name: now[name] for name in kept}, kept)
    assert after.parameters["gravity"]["earlier_steps"] is True
    assert np.isin(subhalos["branch"], after.subhalos(1.7)["branch"]).mean() > 0.8
    assert 1.8 < np.nanmax(after.halos(1.7)["formation_redshift"]) <= 2.0
    assert after.clumps(1.7)["peak_virial_mass"].max() >= before.clumps(1.8)["virial_mass"].max()


def test_a_version_5_run_opens_and_resumes(tmp_path, monkeypatch):
    """Nor this one. It has the force's correction, interims and a cone's margins."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests/stored/version_5", "version_5")
    before, stored = onthefly.open("version_5"), all_arrays("version_5")
    crossed = before.lightcone("hod").row_count
    assert before.redshifts == [1.8]
    assert before.halos(before.interim_redshifts[0]).row_count > 3

    after = onthefly.simulate(
        "version_5/params.toml", settings=["output.redshifts=[1.8, 1.2]"], resume=True
    )
    kept = {name: values for name, values in stored.items() if not name.startswith("trees")}
    now = all_arrays("version_5")
    assert_same_bits({name: now[name] for name in kept}, kept)
    assert len(after.interim_redshifts) > len([z for z in after.interim_redshifts if z > 1.8])
    assert after.lightcone("hod").row_count > crossed > 0


def test_every_built_in_hook_with_state_has_a_name_that_outlasts_its_class():
    hooks = assemble_hooks(
        parameters := plan_run(read_parameters(PARAMETERS)).parameters,
        Output(parameters.as_tables()),
        [],
        False,
    )
    names = [hook.stored_name for hook in hooks if overrides(hook, "get_state")]
    assert None not in names
    assert len(names) == 9 + len(parameters.cones)
