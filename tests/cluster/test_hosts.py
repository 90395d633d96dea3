"""Runs across hosts, over TCP, under both MPI libraries."""

import signal
import sys
from pathlib import Path

import pytest

from onthefly.io.progress import read_launches
from tests.support.cluster import NAMES, gluster, need, wait_for
from tests.support.runs import all_arrays, assert_same_bits, finish, launch

pytestmark = pytest.mark.long

SHOW_VENDOR = "from mpi4py import MPI; print(MPI.get_vendor()[0], MPI.Get_processor_name())"


def mpirun(cluster, library, hosts, arguments, cwd, options=("--bind-to", "none")):
    """One rank for each of `hosts`, launched from the first."""
    listed, variables = ",".join(hosts), {}
    if library == "MPICH":
        start = [Path(sys.executable).with_name("mpirun"), "-hosts", listed, "-iface", "eth0"]
        start += ["-launcher", "ssh", "-launcher-exec", cluster.remote_shell]
        variables = {"FI_PROVIDER": "tcp", "UCX_TLS": "tcp,self"}
    else:
        need("mpirun.openmpi")
        start = ["mpirun.openmpi", "--allow-run-as-root", "--host", listed, *options]
        start += ["--mca", "plm_rsh_agent", cluster.remote_shell, "--mca", "pml", "ob1"]
        start += ["--mca", "btl", "tcp,self", "-x", "PYTHONPATH", "-x", "MPI4PY_LIBMPI"]
        variables = {"MPI4PY_LIBMPI": "libmpi.so.40"}
    command = [*start, "-n", len(hosts), *arguments]
    return cluster.start(hosts[0], command, cwd, **variables)


def run(parameters, *options):
    return [sys.executable, "-m", "onthefly.run", parameters, *options]


def status(folder):
    return launch(["-m", "onthefly", "status", folder / "out"]).stdout


def has_checkpoint(folder):
    return lambda: any(folder.glob("out/checkpoints/*.checkpoint"))


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_three_hosts_give_the_bits_of_one_process(cluster, alone, tmp_path, library):
    shown = finish(mpirun(cluster, library, NAMES, [sys.executable, "-c", SHOW_VENDOR], tmp_path))
    assert all(name in shown.stdout for name in NAMES)
    assert shown.stdout.count(library) == 3
    before = cluster.bytes_sent("node3")
    finish(mpirun(cluster, library, NAMES, run(alone[0]), tmp_path))
    assert cluster.bytes_sent("node3") - before > 10**6
    assert read_launches(tmp_path / "out")[0].hosts == 3
    assert_same_bits(all_arrays(tmp_path / "out"), alone[1])


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_a_host_dies_and_the_others_resume(cluster, alone, tmp_path, library):
    job = mpirun(cluster, library, NAMES, run(alone[0]), tmp_path)
    wait_for(has_checkpoint(tmp_path), "checkpoint")
    cluster.kill("node2")
    assert finish(job, status=None).returncode != 0
    wait_for(lambda: len(cluster.processes("node1") + cluster.processes("node3")) == 2, "end", 60)
    assert not (tmp_path / "out/summary.json").exists()
    job = mpirun(cluster, library, ["node3", "node1"], run(alone[0], "--resume"), tmp_path)
    assert "resuming from step" in finish(job).stdout
    assert_same_bits(all_arrays(tmp_path / "out"), alone[1])
    assert "in 2 launches" in status(tmp_path)


@pytest.mark.parametrize(
    ("library", "number"),
    [("MPICH", signal.SIGTERM), ("MPICH", signal.SIGUSR1), ("Open MPI", signal.SIGUSR1)],
)
def test_the_signals_that_the_manual_names_give_a_checkpoint(
    cluster, alone, tmp_path, library, number
):
    job = mpirun(cluster, library, NAMES[:2], run(alone[0]), tmp_path)
    wait_for(has_checkpoint(tmp_path), "checkpoint")
    job.send_signal(number)
    assert f"stopped on {number.name}" in finish(job, status=75).stderr
    assert "stopped with a checkpoint" in status(tmp_path)


def test_open_mpi_s_own_binding_is_pointed_out(cluster, alone, tmp_path):
    short = run(alone[0], "--set", "checkpoint.wall_limit_minutes=1e-5", "--overwrite")
    bound = finish(mpirun(cluster, "Open MPI", NAMES[:2], short, tmp_path, ()), status=75)
    assert "rank 0 on node1 is bound to 1 of the" in bound.stderr
    free = finish(mpirun(cluster, "Open MPI", NAMES[:2], short, tmp_path), status=75)
    assert "is bound to" not in free.stderr


def test_hosts_whose_processors_differ_are_named(cluster, alone, tmp_path):
    # The second host's numpy is denied its wider vectors, as on an older processor.
    older = 'if [ "$(hostname)" = node2 ]; then export NPY_ENABLE_CPU_FEATURES=SSE2; fi; exec "$@"'
    short = run(alone[0], "--set", "checkpoint.wall_limit_minutes=1e-5", "--resume")
    job = mpirun(cluster, "MPICH", NAMES[:2], ["sh", "-c", older, "sh", *short], tmp_path)
    said = finish(job, status=75).stderr
    assert all(
        text in said for text in ("processors or libraries differ", "node1 has", "node2 has")
    )
    said = finish(mpirun(cluster, "MPICH", NAMES[:2], short, tmp_path), status=75).stderr
    assert "the last launch ran on" in said
    assert "libraries differ" not in said


def test_a_run_on_glusterfs_gives_the_same_bits(cluster, alone, tmp_path):
    """Each host mounts the third's volume through FUSE, and has a cache of its own."""
    need("glusterfs", "glusterfsd")
    if not Path("/dev/fuse").exists():
        pytest.skip("this kernel has no FUSE")
    mount = gluster.mount_everywhere(cluster, tmp_path)
    finish(
        mpirun(cluster, "MPICH", NAMES, run(alone[0], "--set", "checkpoint.every_steps=9"), mount)
    )
    job = mpirun(cluster, "MPICH", NAMES[1:], run(alone[0], "--resume"), mount)
    assert "resuming from step" in finish(job).stdout
    finish(cluster.start("node1", ["cp", "-r", mount / "out", tmp_path / "copy"]))
    assert not any(mount.iterdir())  # seen from outside the hosts
    assert_same_bits(all_arrays(tmp_path / "copy"), alone[1])
