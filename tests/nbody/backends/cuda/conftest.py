import sys

import pytest

from nbody.hardware.choice import choose_backend
from nbody.parallel.communicator import Communicator
from tests.support.gpu import STANDIN, has_device, need_compiler


@pytest.fixture(scope="module")
def gpu():
    """The CUDA backend: on the real GPU if there is one, and else on the stand-in."""
    if has_device():
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
        return
    need_compiler()

    def take_out():
        ours = [name for name in sys.modules if name.startswith(("cupy", "nbody.backends.cuda"))]
        return {name: sys.modules.pop(name) for name in ours}

    earlier = take_out()
    sys.path.insert(0, str(STANDIN))
    try:
        yield choose_backend(Communicator(), "cuda", 1, checked=False).backend
    finally:  # other tests in this process must not find a GPU
        sys.path.remove(str(STANDIN))
        take_out()
        sys.modules.update(earlier)
