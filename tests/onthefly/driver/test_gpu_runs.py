"""Whole runs with the CUDA backend: on a real GPU if there is one, and else on the simulator."""

import json

import numpy as np
import pytest

import onthefly
from tests.support.boxes import periodic, read_gadget
from tests.support.gpu import on_gpu, simulated
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet, write_toml
from tests.support.small_run import PARAMETERS

pytestmark = pytest.mark.long

SMALL = {**PARAMETERS, "box": {"size": 4.5, "particles_per_side": 12}}


def run(folder, *options, **how):
    parameters = write_toml(folder / "params.toml", SMALL)
    command = ["-m", "onthefly.run", parameters, "--set", "gravity.backend=cuda", *options]
    return launch(command, cwd=folder, **how)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert "cuda backend, as asked: 1 x" in run(folder, **on_gpu("ptx")).stdout
    return folder / "out"


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    """The same on the simulator's faster engine, whose reciprocal roots round otherwise."""
    run(folder := tmp_path_factory.mktemp("emulated"), **simulated())
    return folder / "out"


def test_a_run_follows_the_cpu_s(alone, tmp_path):
    gravity = {**SMALL["gravity"], "backend": "cpu"}
    expected = onthefly.simulate(quiet(tmp_path, {**SMALL, "gravity": gravity}))
    ours, theirs = (read_gadget(out / "snapshots/z1.600.hdf5") for out in (alone, tmp_path))
    distances = np.linalg.norm(periodic(ours[1] - theirs[1], 4.5), axis=1)
    assert np.median(distances) < 1e-4
    assert np.percentile(distances, 99) < 0.03  # the softening
    counts = [found.halos(1.6)["N"].sum() for found in (onthefly.open(alone), expected)]
    assert counts[0] > 100
    assert counts[0] == pytest.approx(counts[1], rel=0.03)
    maps = [
        sum(values.sum() for name, values in all_arrays(out).items() if name.endswith(".fits"))
        for out in (alone, tmp_path)
    ]
    assert maps[0] > 100
    assert maps[0] == pytest.approx(maps[1], rel=0.01)


def test_two_ranks_give_the_bits_of_one(alone, tmp_path):
    run(tmp_path, ranks=2, **on_gpu("ptx"))
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(alone))


@pytest.mark.parametrize("eager", ["main", "others"])
def test_three_ranks_give_the_same_bits_whichever_stream_runs_ahead(emulated, tmp_path, eager):
    run(tmp_path, ranks=3, **simulated(SIMULATOR_EAGER=eager))
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(emulated))


def test_resuming_on_seven_ranks_with_cuda_aware_mpi_gives_them_too(emulated, tmp_path):
    run(tmp_path, "output.redshifts=[2.0, 1.8]", "output.snapshots=[1.8]", **simulated())
    run(tmp_path, "gravity.cuda_aware_mpi=true", "--resume", ranks=7, **simulated())
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(emulated))


def test_a_run_that_exhausts_the_device_says_so_and_resumes(emulated, tmp_path):
    script = """
import contextlib, cupy, onthefly
class Hog(onthefly.Hook):
    held = []
    def on_step(self, state):
        if state.step == 12:
            (pool := cupy.get_default_memory_pool()).set_limit(pool.total_bytes())
            with contextlib.suppress(MemoryError):
                while True:
                    self.held.append(cupy.empty(4096, "u1"))
onthefly.simulate("params.toml", [Hog()], settings=["gravity.backend=cuda"])
"""
    write_toml(tmp_path / "params.toml", SMALL)
    assert (
        "ran out of memory: at least"
        in launch(["-c", script], 1, cwd=tmp_path, **simulated()).stderr
    )
    run(tmp_path, "--resume", **simulated())
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(emulated))


def test_third_order_initial_conditions_have_the_same_bits_on_any_ranks(tmp_path):
    tables = {"box": {"size": 20.0, "particles_per_side": 10}, "gravity": {"backend": "cuda"}}
    tables["initial"] = {"redshift": 9.0, "power_spectrum": "eisenstein_hu", "f_nl": 50.0}
    tables |= {name: {"enabled": False} for name in ("halos", "subsamples", "report")}
    for ranks in (1, 3):
        output = {"directory": str(ranks), "redshifts": [], "snapshots": [8.9]}
        parameters = write_toml(tmp_path / "params.toml", tables | {"output": output})
        launch(["-m", "onthefly.run", parameters], ranks=ranks, cwd=tmp_path, **on_gpu())
    assert_same_bits(all_arrays(tmp_path / "3"), all_arrays(tmp_path / "1"))


def test_analysing_a_snapshot_finds_the_run_s_halos(alone, tmp_path):
    command = ["-m", "onthefly.analyze", alone / "params.toml", alone / "snapshots/z1.600.hdf5"]
    command += ["--set", "subhalos.enabled=false", "galaxies.sham.hosts=clumps"]
    launch([*command, "--set", f"output.directory={tmp_path}"], ranks=2, **on_gpu("ptx"))
    found, expected = (onthefly.open(out).halos(1.6)["N"] for out in (tmp_path, alone))
    np.testing.assert_array_equal(found, expected)


def traffic(folder, ranks, **changes):
    tables = {**SMALL, "lightcone": [], "output": {"redshifts": [1.5]}, **changes}
    tables["subhalos"] = {"enabled": False}  # between epochs, they download the dense particles
    tables["galaxies"] = {name: t for name, t in tables["galaxies"].items() if name != "sham"}
    tables["checkpoint"] = {"at_end": False}
    tables["gravity"] = {"softening": 0.003, "accuracy": "fast"}
    command = ["-m", "tests.support.gpu.counts", "run", write_toml(folder / "params.toml", tables)]
    return json.loads(launch(command, ranks=ranks, cwd=folder, **simulated()).stdout)


def most(spans, *names):
    return max(sum(span.get(name, 0) for name in names) for span in spans)


def test_a_sub_step_reads_back_nothing_and_a_step_no_particle(tmp_path):
    counts = traffic(tmp_path, ranks=1, box=PARAMETERS["box"])
    assert len(counts["sub-steps"]) > 5
    assert most(counts["sub-steps"], "bytes up", "bytes down", "syncs") == 0
    assert most(counts["steps"][:-1], "bytes up", "bytes down") < counts["particles"]
    assert most(counts["steps"], "launches and transforms") <= 200


@pytest.fixture(scope="module")
def on_two(tmp_path_factory):
    return traffic(tmp_path_factory.mktemp("two"), ranks=2)


def test_the_inner_pair_force_is_queued_before_the_ghosts_are_awaited(on_two):
    events = on_two["last sub-step"]
    first, second = (i for i, event in enumerate(events) if event == "launch sum_forces")
    staged = max(i for i, event in enumerate(events) if event == "copy down pinned aside")
    assert events[staged - 1] != "sync"
    assert "sync" not in events[staged:first]
    assert events[first + 1 : first + 3] == ["sync", "copy up pinned aside"]
    assert events[first:second].count("sync") == 1


def test_on_two_ranks_a_sub_step_moves_only_its_messages_and_a_step_waits_seldom(on_two):
    ghosts = 12 * on_two["particles"] * 2 / 3  # two of a slab's three planes, on average
    assert on_two["sub-steps"][-1]["bytes down"] < 1.5 * ghosts
    assert sum(step.get("pinned allocations", 0) for step in on_two["steps"]) < 20
    assert most(on_two["sub-steps"][1:], "syncs") <= 4
    assert most(on_two["steps"], "syncs") <= 40
    assert most(on_two["steps"], "MPI requests") <= 300
    assert most(on_two["steps"], "launches and transforms") <= 200


def test_an_epoch_downloads_little_of_a_smooth_box_and_a_cone_only_its_sample(tmp_path):
    smooth = {"cosmology": {"sigma8": 0.1}, "output": {"redshifts": [4.9]}, "galaxies": {}}
    smooth |= {"clumps": {"enabled": False}, "statistics": {"enabled": False}}
    smooth["subsamples"] = {"fraction_a": 0.01, "fraction_b": 0.01}
    smooth["lightcone"] = [
        {"observer": [0, 0, 0], "max_redshift": 5, "half_angle": 0.05, "nside": 1}
    ]
    counts = traffic(tmp_path, ranks=1, **smooth)
    assert counts["epochs"][-1]["bytes down"] < 2 * counts["particles"]  # a position has 12
    assert onthefly.open(tmp_path / "out").lightcone("particles").row_count > 100
    assert np.mean([step["bytes down"] for step in counts["steps"]]) < 3 * counts["particles"]
