import json
import re

import pytest

from nbody.kernels import ahead, compilation
from onthefly.driver.compiling import KERNELS
from tests.support import list_kernels
from tests.support.runs import launch, quiet, write_toml

WITH_A_NEW_KERNEL = """
import sys, time, onthefly
from nbody.kernels import compilation

@compilation.kernel
def twice(x):
    return 2 * x

class Hook(onthefly.Hook):
    def on_step(self, state):
        if state.step == 1:
            with compilation.calling_on_a_miss(take_an_hour):
                twice(1)

def take_an_hour():
    clock = time.perf_counter
    time.perf_counter = lambda: clock() + 3600

onthefly.simulate(sys.argv[1], [Hook()], overwrite=True)
"""


def test_the_listed_types_are_read_back_as_they_were_written():
    written = [json.loads(line)[2] for line in KERNELS.read_text().splitlines()]
    read = [list(map(ahead.describe, types)) for _, types in ahead.listed(KERNELS)]
    assert json.loads(json.dumps(read)) == written


@pytest.mark.long
def test_the_list_has_what_runs_call_and_the_command_compiles_it():
    assert "kernels are in the cache" in launch(["-m", "onthefly", "compile"]).stdout
    assert all(compilation.is_cached(*entry) for entry in ahead.listed(KERNELS))
    advice = "run python -m tests.support.list_kernels"
    called, listed = (
        {line.partition(",")[2] for line in lines}  # without the group
        for lines in (list_kernels.record(), KERNELS.read_text().splitlines())
    )
    assert len(called) > 100
    assert called <= listed, advice


@pytest.mark.long
def test_a_run_says_that_it_compiles_and_leaves_that_out_of_the_time_left(tmp_path):
    tables = {
        "box": {"size": 50.0, "particles_per_side": 8},
        "initial": {"power_spectrum": "eisenstein_hu"},
        "output": {"redshifts": [1]},
    }
    parameters = write_toml(tmp_path / "p.toml", quiet(tmp_path / "out", tables, progress="lines"))
    (tmp_path / "script.py").write_text(WITH_A_NEW_KERNEL)
    first, second = (launch([tmp_path / "script.py", parameters]).stdout for _ in range(2))
    assert first.count("compiling kernels") == 1
    assert "compiling" not in second
    assert set(re.findall(r"(\d+):\d\d:\d\d left", first)) == {"0"}
