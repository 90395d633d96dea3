from pathlib import Path

import pytest

from nbody.parallel.communicator import world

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
