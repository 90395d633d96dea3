"""Which backend and GPU a run takes, and what it says when it cannot."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest

from nbody.parallel.communicator import Communicator
from onthefly.cli import timed_runs
from tests.support.gpu import has_device, on_gpu, simulated
from tests.support.runs import ROOT, command, launch, write_toml

pytestmark = pytest.mark.long

TINY = {
    "report": {"enabled": False},
    "box": {"size": 20.0, "particles_per_side": 6},
    "initial": {"redshift": 9.0},
    "output": {"redshifts": [7.5]},
}
WHICH_GPU = """
from nbody.hardware.choice import choose_backend
from nbody.parallel.communicator import world
import cupy
backend, reason, _ = choose_backend(world(), "auto", 1, checked=False)
used = world().gather_all(int(backend.memory.address.split(":")[1]))
world().rank or print(used, reason)
"""
WRONG_FORCE = "float strength = square < 1.0f=>float strength = square < 0.8f"


def run(folder, *settings, prefix="", **how):
    script = f"{prefix}\nfrom onthefly.cli.main import run_and_exit; run_and_exit('run')"
    options = [word for setting in settings for word in ("--set", setting)]
    return launch(["-c", script, write_toml(folder / "p.toml", TINY), *options], cwd=folder, **how)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SIMULATOR_GPUS": "4"}, "[0, 1, 2] since every rank has a GPU: 3 x Simulator\n"),
        (
            {"SIMULATOR_GPUS": "4", "CUDA_VISIBLE_DEVICES": "3,1"},
            "[3, 1, 3] since every rank has a",
        ),
        ({"SIMULATOR_GPUS": "1"}, "1 x Simulator, shared by 3 ranks"),
    ],
)
def test_ranks_take_the_visible_gpus_in_turn(variables, expected):
    assert expected in launch(["-c", WHICH_GPU], ranks=3, **simulated(**variables)).stdout


def test_one_rank_without_a_gpu_decides_for_all(tmp_path):
    prefix = "import os; os.environ['SIMULATOR_GPUS'] = str(1 - int(os.environ['PMI_RANK']))"
    prefix += "; import cupy"
    cause = r"on rank 1 \(.*\), CuPy fails with CUDARuntimeError: cudaErrorNoDevice"
    refused = run(tmp_path, "gravity.backend=cuda", prefix=prefix, ranks=2, status=2, **simulated())
    assert len(re.findall(f'backend "cuda" has no usable GPU: {cause}', refused.stderr)) == 1
    assert not (tmp_path / "out").exists()
    said = run(tmp_path, prefix=prefix, ranks=2, **simulated()).stdout
    assert re.search(f"cpu backend, since {cause}", said)


def test_hidden_gpus_and_a_missing_cupy_are_named(tmp_path):
    hidden = run(tmp_path, "gravity.backend=cuda", status=2, CUDA_VISIBLE_DEVICES="")
    assert 'CUDA_VISIBLE_DEVICES is ""' in hidden.stderr
    prefix = "import sys; sys.modules['cupy'] = None"
    assert "extra cuda12" in run(tmp_path, "gravity.backend=cuda", prefix=prefix, status=2).stderr


@pytest.mark.skipif(has_device(), reason="this machine has a GPU")
@pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="CuPy is not installed")
def test_the_real_cupy_with_no_driver(tmp_path):
    assert "no NVIDIA driver" in launch(["-m", "onthefly", "selftest"], status=2).stderr
    assert "cpu backend, since there is no NVIDIA driver" in run(tmp_path).stdout


def test_a_gpu_with_wrong_forces_stops_the_run_and_fails_the_selftest(tmp_path):
    environment = simulated(SIMULATOR_EDIT=WRONG_FORCE)
    stopped = run(tmp_path, prefix="import cupy", status=1, **environment)
    assert "gives forces that differ from the CPU's" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert not (tmp_path / "out").exists()
    found, tested = selftest(tmp_path, "--minutes", 1e-3, status=1, **environment)
    assert "the GPU failed in: tree and pair force, whole force" in tested.stderr
    # It went on: to two ranks, and to a run, which the check at its start then stopped.
    assert found["failures"] == ["tree and pair force", "whole force", "the timed run"]
    assert (found["passed"], found["ranks_keep_bits"]) == (False, True)


def selftest(folder, *options, **how):
    path, small = folder / "gpu.json", ["--particles-per-side", 10]
    done = launch(["-m", "onthefly", "selftest", *small, "--json", path, *options], **how)
    return json.loads(path.read_text()), done


def test_the_selftest_prints_both_speeds_tries_the_messages_and_profiles_a_run(tmp_path):
    found, done = selftest(tmp_path, "--minutes", 20, ranks=2, **on_gpu())
    lines = done.stdout.splitlines()
    assert sum(bool(re.search(r"\d\.\d\d +\d+\.\d\d  ok$", line)) for line in lines) == 29
    assert "every kernel matches" in lines
    assert "messages between 2 ranks, through pinned host memory: ok" in lines
    assert found["passed"]
    assert found["batches_keep_bits"] == {"20": True, "32": True, "40": True}
    timed = found["runs"][-1]
    assert (timed["particles_per_side"], timed["finished"], timed["redshift"]) == (10, True, 0)
    assert timed["updates"] >= 1000 * timed["steps"]
    assert timed["updates_per_second"] < timed["updates_per_second_stepping"]
    assert 0 < timed["gpu_share"] < 1
    assert timed["device_bytes_per_particle"] > 49  # its columns alone
    kernels, phases = timed["device_seconds_by_kernel"], timed["host_seconds_by_phase"]
    assert min(kernels[name] for name in ("sum_forces", "cuFFT", "pack_lines", "count_on_cone")) > 0
    assert min(phases[name] for name in ("pairs", "mesh", "HaloFinder", "LightCone")) > 0


def test_the_selftest_goes_on_after_an_error_and_stops_its_run_in_time(tmp_path):
    script = """import sys, cupy
sys.modules["astropy"] = None
from nbody.backends.cuda.backend import CudaBackend
CudaBackend.kick_rungs = None
from onthefly.cli.main import run_and_exit; run_and_exit("selftest")"""
    options = ["--particles-per-side", 10, "--minutes", 1e-3, "--json", tmp_path / "gpu.json"]
    done = launch(["-c", script, *options], 1, **simulated())
    found = json.loads((tmp_path / "gpu.json").read_text())
    assert "Traceback" not in done.stderr
    assert re.search("kick on rungs +FAILED TypeError", done.stdout)
    assert "no light cone, since astropy is not installed" in done.stdout
    assert found["failures"] == ["kick on rungs"]
    assert [(run["steps"], run["finished"]) for run in found["runs"]] == [(1, False)]


@pytest.mark.parametrize(
    ("seconds", "device_bytes", "sides"),
    [
        (1e9, 7e9, [8, 16, 32, 64, 128, 256, 320]),  # 384^3 would take more
        (60, 8e10, [8, 16, 32, 64, 128, 256, 320]),  # and 58 s, with no margin
        (4, 8e10, [8, 16, 32, 64, 96]),
    ],
)
def test_the_timed_runs_grow_as_far_as_the_card_and_the_time_allow(
    monkeypatch, seconds, device_bytes, sides
):
    def pretend(self, side, folder, deadline):
        took = 2 + 1e-6 * side**3
        stepping = 0.5 * took if side > 8 else 0.1
        return {"particles_per_side": side, "finished": True, "seconds": took} | {
            "seconds_stepping": stepping
        }

    monkeypatch.setattr(timed_runs.TimedRuns, "_run", pretend)
    monkeypatch.setattr(timed_runs, "time", SimpleNamespace(perf_counter=lambda: 0.0))
    for check in ("check_memory", "check_disk"):
        monkeypatch.setattr(timed_runs, check, lambda *_: None)
    runs = timed_runs.TimedRuns(Communicator(), None, device_bytes, False).growing(None, seconds)
    assert [run["particles_per_side"] for run in runs] == sides


def test_a_gpu_run_loads_none_of_the_cpu_s_gravity(tmp_path):
    suffix = """import atexit, sys
def loaded():
    modules = [m for name, m in sys.modules.items() if name.startswith("nbody.backends.cpu.")]
    kernels = [k for m in modules for k in vars(m).values() if getattr(k, "signatures", None)]
    print("loaded", *{k.__module__.rpartition(".")[2] for k in kernels})
atexit.register(loaded)"""
    said = run(tmp_path, "gravity.backend=cuda", prefix=suffix, **on_gpu()).stdout
    assert said.splitlines()[-1] == "loaded"


def test_running_out_of_device_memory_says_how_much_was_needed(tmp_path):
    settings, small = ("gravity.backend=cuda", "box.particles_per_side=48"), "1e7"
    refused = run(tmp_path, *settings, status=2, **simulated(SIMULATOR_BYTES=small))
    assert re.search(
        r"GPU memory: each of 1 ranks needs about \d+ MB, and has 10 MB", refused.stderr
    )
    failed = run(
        tmp_path, *settings, "resources.enforce=false", status=1, **simulated(SIMULATOR_BYTES=small)
    )
    assert re.search(r"\(Simulator, 10 MB\) ran out of memory: at least 1[\d.]+ MB", failed.stderr)
    assert "Traceback" not in failed.stderr


def test_the_wrapper_shows_each_rank_its_own_gpu():
    show = [ROOT / "launch/bind-gpu", "sh", "-c", "echo $PMI_RANK:$CUDA_VISIBLE_DEVICES"]
    job = [*command([], ranks=3)[:3], *show]
    said = subprocess.check_output(
        job, env={**os.environ, "CUDA_VISIBLE_DEVICES": "5,2"}, text=True
    )
    assert sorted(said.split()) == ["0:5", "1:2", "2:5"]
    none = subprocess.run(show, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""}, capture_output=True)
    assert (none.returncode, b"no GPU is visible" in none.stderr) == (2, True)


def test_the_slurm_job_requeues_until_the_run_ends(tmp_path):
    """Slurm's commands are mocks here; the run and its stop at the wall limit are real."""
    mocks = {
        "srun": 'while [[ $1 == --* ]]; do shift; done; shift; exec "$PYTHON" "$@"',
        "scontrol": 'echo "$@" >>requeued',
    }
    for name, body in mocks.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": sys.executable}
    environment = {**os.environ, **on_gpu(), **variables, "SLURM_JOB_ID": "77"}

    def submit(*options):
        job = [ROOT / "launch/gpu.slurm", write_toml(tmp_path / "p.toml", TINY), *options]
        return subprocess.run(job, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert submit("--set", "checkpoint.wall_limit_minutes=1e-5").returncode == 75
    assert submit("--set", "box.size=-1").returncode == 2
    finished = submit()
    assert (finished.returncode, "resuming from step 1" in finished.stdout) == (0, True)
    assert (tmp_path / "requeued").read_text() == "requeue 77\n"
