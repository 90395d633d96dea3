"""The shipped batch script under the real Slurm, on two nodes."""

import pytest

from onthefly.io.progress import read_launches
from tests.support.cluster import need, wait_for
from tests.support.cluster.slurm import Slurm
from tests.support.runs import ROOT, all_arrays, assert_same_bits

pytestmark = pytest.mark.long

TWO_NODES = ["--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=1", "--output=log"]
# Slurm looks at its clocks twice a minute, so a run is held in its fifth step until Slurm acts.
HOLD = """
import os, pathlib, signal, sys, time

if "onthefly.run" in sys.orig_argv and "SLURM_RESTART_COUNT" not in os.environ:
    from onthefly.driver.progress import StepReport

    def on_step(report, state, usual=StepReport.on_step):
        if state.step == 5:
            awaited = getattr(signal, os.environ["HELD_UNTIL"])
            came, handler = [], signal.getsignal(signal.SIGUSR1)
            if awaited != signal.SIGKILL:
                signal.signal(awaited, lambda *given: came.append(handler(*given)))
            pathlib.Path("held").touch()
            while not came:
                time.sleep(0.05)
        usual(report, state)

    StepReport.on_step = on_step
"""


@pytest.fixture(scope="module")
def slurm(cluster):
    need("slurmctld", "slurmd", "sbatch", "munged")
    return Slurm(cluster)


def submit(slurm, folder, parameters, *options, held_until=None):
    if held_until:
        (folder / "sitecustomize.py").write_text(HOLD)
        options += (f"--export=ALL,PYTHONPATH={folder}:{ROOT},HELD_UNTIL={held_until}",)
    script = ROOT / "launch/cpu.slurm"
    number = slurm.ask("sbatch", "--parsable", *TWO_NODES, *options, script, parameters, cwd=folder)
    if held_until:
        wait_for((folder / "held").exists, lambda: slurm.log() + (folder / "log").read_text(), 90)
    return number


def wait_until(slurm, number, state):
    wait_for(lambda: slurm.job(number)["JobState"] == state, lambda: f"{state}: {slurm.log()}")
    return slurm.job(number)


def assert_ends_with_the_same_bits(slurm, number, folder, alone):
    wait_until(slurm, number, "COMPLETED")
    assert "resuming from step" in (folder / "log").read_text()
    assert [launch.hosts for launch in read_launches(folder / "out")] == [2, 2]
    assert_same_bits(all_arrays(folder / "out"), alone[1])


def test_the_warning_signal_gives_a_checkpoint_and_a_requeue(slurm, alone, tmp_path):
    number = submit(slurm, tmp_path, alone[0], held_until="SIGUSR1")
    slurm.ask("scontrol", "update", f"JobId={number}", "TimeLimit=10")  # the script's 600 s
    assert wait_until(slurm, number, "PENDING")["Restarts"] == "1"
    assert "stopped on SIGUSR1 after step 5" in (tmp_path / "log").read_text()
    # Slurm would rest a requeued job for two minutes. Some rest it needs: a node refuses a
    # credential that was made in the same second in which it revoked the job's last one.
    slurm.ask("scontrol", "update", f"JobId={number}", "TimeLimit=60", "StartTime=now+4")
    assert_ends_with_the_same_bits(slurm, number, tmp_path, alone)


def test_scancel_ends_the_job_for_good_and_it_can_be_submitted_again(slurm, alone, tmp_path):
    number = submit(slurm, tmp_path, alone[0], held_until="SIGTERM")
    slurm.ask("scancel", number)
    assert wait_until(slurm, number, "CANCELLED")["Restarts"] == "0"
    assert "stopped on SIGTERM after step 5" in (tmp_path / "log").read_text()
    assert_ends_with_the_same_bits(slurm, submit(slurm, tmp_path, alone[0]), tmp_path, alone)


def test_a_user_s_signal_stops_the_job_and_it_stays_stopped(slurm, alone, tmp_path):
    number = submit(slurm, tmp_path, alone[0], held_until="SIGUSR1")
    slurm.ask("scancel", "--signal=USR1", number)
    job = wait_until(slurm, number, "FAILED")
    assert (job["Restarts"], job["ExitCode"]) == ("0", "75:0")
    assert "stopped on SIGUSR1 after step 5" in (tmp_path / "log").read_text()


def test_a_hard_timeout_loses_only_the_steps_since_the_last_checkpoint(slurm, alone, tmp_path):
    number = submit(slurm, tmp_path, alone[0], held_until="SIGKILL")
    slurm.ask("scontrol", "update", f"JobId={number}", "EndTime=now+1")
    assert wait_until(slurm, number, "TIMEOUT")["Restarts"] == "0"
    assert_ends_with_the_same_bits(slurm, submit(slurm, tmp_path, alone[0]), tmp_path, alone)
    assert "resuming from step 3" in (tmp_path / "log").read_text()
