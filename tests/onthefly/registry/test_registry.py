"""A product that is only declared and listed is run, estimated, read and overwritten."""

import numpy as np
import pytest

import onthefly
from nbody.parallel.hdf5 import Dataset, described, write_hdf5
from onthefly import registry
from onthefly.driver import estimates
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from onthefly.products.declaration import MemoryNeed, Product
from tests.support.runs import quiet

TINY = {"box": {"size": 4.0, "particles_per_side": 8}, "initial": {"redshift": 3.0}}


class Counter(onthefly.Hook):
    needs = ("halos",)

    def __init__(self, output):
        self.output = output

    def on_epoch(self, state):
        counts = {"Census/count": Dataset(np.array([len(state.ids)]), described("1", "Particles"))}
        path = self.output.epoch_file("census", state.redshift)
        write_hdf5(state.communicator, path, counts, self.output.attributes_at(state))


class Census(Product):
    table, switch, folder, groups = "report", "report.enabled", "census", ("Census",)

    def is_on(self, parameters):
        return True

    def hooks(self, context):
        return [Counter(context.output)]

    def memory(self, forecast):
        return MemoryNeed(idle=1e6)

    def known_disk(self, forecast):
        return {"census": 123.0}


@pytest.fixture
def listed():
    registry.PRODUCTS.append(Census())
    yield
    registry.PRODUCTS.pop()


def test_one_line_in_the_list_is_enough(tmp_path, request):
    plan = plan_run(read_parameters(quiet(tmp_path, TINY, redshifts=[2.9])))
    idle = estimates.estimate_memory(plan, 1)[0]
    request.getfixturevalue("listed")
    assert estimates.estimate_memory(plan, 1)[0] == idle + 1e6
    assert estimates.estimate_disk(plan)["census"] == 123

    run = onthefly.simulate(quiet(tmp_path, TINY, redshifts=[2.9]))
    assert run.table("census", 2.9, "Census")["count"].tolist() == [512]
    onthefly.simulate(quiet(tmp_path, TINY, redshifts=[2.8]), overwrite=True)
    assert [path.name for path in tmp_path.glob("census/*")] == ["z2.800.hdf5"]
