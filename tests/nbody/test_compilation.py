import shutil

import pytest

from tests.support.runs import ROOT, launch

SCRIPT = """
import os
from nbody.outer import answer
os.write(1, b"%d %d\\n" % (answer(20), sum(answer.stats.cache_misses.values())))
"""


@pytest.fixture
def project(tmp_path):
    """A kernel that calls a part from another module, beside our compilation module."""
    package = tmp_path / "nbody"
    package.mkdir()
    (package / "__init__.py").touch()
    shutil.copy(ROOT / "nbody/compilation.py", package)
    (package / "inner.py").write_text(
        "from nbody.compilation import inlined\n@inlined\ndef part(x):\n    return x + 1\n"
    )
    (package / "outer.py").write_text(
        "from nbody.compilation import kernel\nfrom nbody.inner import part\n"
        "@kernel\ndef answer(x):\n    return 2 * part(x)\n"
    )
    return tmp_path


def answers(project, ranks=None):
    """Each rank's answer, and whether it had to compile."""
    variables = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": str(project / "cache")}
    return sorted(launch(["-c", SCRIPT], ranks=ranks, cwd=project, **variables).stdout.splitlines())


def test_one_rank_compiles_and_the_cache_follows_edits_and_survives_damage(project):
    assert answers(project, ranks=4) == ["42 0", "42 0", "42 0", "42 1"]

    inner = project / "nbody/inner.py"
    inner.write_text(inner.read_text().replace("x + 1", "x + 30"))
    assert answers(project) == ["100 1"]

    for path in (project / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:50])
    assert answers(project) == ["100 1"]
    assert answers(project) == ["100 0"]
