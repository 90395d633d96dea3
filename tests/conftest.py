from pathlib import Path

import pytest

from nbody.hardware.choice import choose_backend
from nbody.parallel.communicator import Communicator, world
from tests.support.full_run import full_run
from tests.support.gpu import has_device, need_simulator, simulator

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def reference():
    """The outputs of Abacus and the exact forces, which are not part of the repository."""
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference data is not at ../shared/reference")
    return SHARED / "reference"


@pytest.fixture
def communicator():
    return world()


@pytest.fixture(scope="session")
def run(tmp_path_factory, worker_id):
    """The run of `tests.support.full_run`. Tests must not change its files."""
    return full_run(tmp_path_factory, worker_id)


@pytest.fixture(scope="module")
def gpu():
    """The CUDA backend: on the real GPU if there is one, and else on the simulator."""
    if has_device():
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
        return
    need_simulator()
    with simulator.plugged_in():
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
