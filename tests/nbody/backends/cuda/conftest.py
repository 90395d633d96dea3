import pytest

from nbody.hardware.choice import choose_backend
from nbody.parallel.communicator import Communicator
from tests.support.gpu import has_device, need_simulator, simulator


@pytest.fixture(scope="module")
def gpu():
    """The CUDA backend: on the real GPU if there is one, and else on the simulator."""
    if has_device():
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
        return
    need_simulator()
    with simulator.plugged_in():
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
