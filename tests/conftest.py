from pathlib import Path

import pytest

from nbody.parallel.communicator import world
from tests.support.full_run import full_run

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
