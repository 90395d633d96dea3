"""What a step asks of the real CuPy and of MPI, and the kernels' instructions, on the simulator."""

import functools
import json

import pytest

from onthefly.driver.estimates import estimate_device_memory
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from tests.support.gpu import simulated
from tests.support.runs import launch

pytestmark = pytest.mark.long

WAITS = [
    "bus.down.wait_event(ready)",
    "bus.down.wait_event(self._incoming.last_upload)",
    "self._bus.wait(self._staged)",
    "cupy.cuda.get_current_stream().wait_event(self._delivered)",
    "self._wait(self._ready)",
]


@functools.cache
def counts(*arguments):
    command = ["-m", "tests.support.gpu.counts", *arguments]
    return json.loads(launch(command, **simulated("ptx")).stdout)


@pytest.mark.parametrize(("side", "most"), [(512, 400), (128, 200), (32, 200)])
def test_a_step_makes_few_launches_and_a_sub_step_never_waits(side, most):
    found = counts("dry", side, 1)
    assert 0 < found["step"]["transforms"] < found["step with P(k)"]["transforms"]
    assert found["step with P(k)"]["launches and transforms"] <= most
    assert 0 < found["sub-step"]["launches"] <= 25
    assert "syncs" not in found["sub-step"]


def test_a_step_on_64_ranks_has_few_syncs_and_requests():
    found = counts("dry", 2048, 64)
    for step in (found["step"], found["step with P(k)"]):
        assert step["bytes down"] > 64 * found["particles"]  # so both transposes were counted
        assert step["syncs"] <= 40
        assert step["MPI requests"] <= 300
    assert found["sub-step"]["syncs"] <= 4
    assert found["sub-step"]["MPI requests"] <= 9


@pytest.mark.parametrize("ranks", [24, 64])
def test_messages_of_any_size_pass_through_the_same_pinned_buffers(ranks):
    step = counts("dry", 2048, ranks)["step"]
    assert step["bytes down pinned"] > 9e9
    assert step["bytes down pageable"] + step.get("bytes up pageable", 0) < 1e4  # a few counts
    assert "pinned allocations" not in step


def test_messages_arrive_in_any_order_of_the_streams_but_not_if_a_wait_is_missing():
    command = ["-m", "tests.support.gpu.messages", *WAITS]
    intact, *broken = json.loads(launch(command, ranks=3, **simulated()).stdout)
    assert intact == 0
    assert all(broken), dict(zip(WAITS, broken, strict=True))


def test_the_pair_force_takes_few_instructions():
    found = counts("instructions")
    assert 100 < found["first force"]["pairs"] <= 300
    assert found["last force with no sub-step"]["pairs"] <= 300
    assert found["last force"]["pairs"] <= 600


def test_a_deep_sub_step_sorts_little():
    """It takes 0.28, since a fifth of the particles are in cells within its targets' reach."""
    found = counts("instructions")
    assert found["deep sub-step"]["active"] == pytest.approx(0.04, abs=0.005)
    assert found["deep sub-step"]["sort"] <= 0.3 * found["the force before it"]["sort"]


@pytest.mark.parametrize(("side", "ranks"), [(512, 1), (2048, 16)])
def test_the_device_holds_under_120_bytes_a_particle_and_check_knows_it(side, ranks):
    steps, start = counts("dry", side, ranks), counts("start", side, ranks)
    peak = max(steps["step with P(k)"]["peak bytes"], start["peak bytes"])
    assert 100 < peak / steps["particles"] <= 120
    tables = {"box": {"size": side / 2, "particles_per_side": side}}
    tables["initial"] = {"power_spectrum": "eisenstein_hu"}
    estimate = estimate_device_memory(plan_run(read_parameters(tables)), ranks)
    assert estimate == pytest.approx(peak, rel=0.15)


def test_an_epoch_brings_down_only_its_catalogue_tracers_and_subsamples():
    found = counts("epoch")
    picture = 4 * (4 * 32) ** 2 / 32**3  # of the slice, which has at most 512² pixels
    assert 3.6 < found["bytes down"] - picture <= 8
    assert found["bytes alive"] <= 110


def test_a_large_cluster_is_shared_among_many_blocks():
    found = counts("cluster")
    assert found["is the CPU's"]
    assert found["spheres"] > 10
    assert found["one warp"] < 0.5 * found["all"]
