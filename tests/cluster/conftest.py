import pytest

from tests.support.cluster import Cluster, need
from tests.support.runs import all_arrays, launch, write_toml
from tests.support.small_run import PARAMETERS

EVERY_PRODUCT = {
    **PARAMETERS,
    "halos": {**PARAMETERS["halos"], "checks": True},
    "output": {**PARAMETERS["output"], "redshifts": [2.0, 1.8, 1.6, 1.0, 0.5]},
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    need()
    with Cluster(tmp_path_factory.mktemp("cluster")) as made:
        yield made


@pytest.fixture(scope="session")
def alone(tmp_path_factory):
    """A parameter file, and the arrays that one process makes of it."""
    need()
    folder = tmp_path_factory.mktemp("alone")
    parameters = write_toml(folder / "params.toml", EVERY_PRODUCT)
    launch(["-m", "onthefly.run", parameters], cwd=folder)
    return parameters, all_arrays(folder / "out")
