import fcntl
import json
import shutil

import pytest

from tests.support.runs import ROOT, launch

pytestmark = pytest.mark.long

SCRIPT = """
import os
from nbody.outer import answer
os.write(1, b"%d %d\\n" % (answer(20), sum(answer.stats.cache_misses.values())))
"""


@pytest.fixture
def project(tmp_path):
    """A kernel that calls a part from another module, beside our compilation module."""
    package = tmp_path / "nbody"
    (package / "kernels").mkdir(parents=True)
    (package / "__init__.py").touch()
    for name in ("ahead", "compilation", "parts"):
        shutil.copy(ROOT / f"nbody/kernels/{name}.py", package / "kernels")
    (package / "inner.py").write_text(
        "from nbody.kernels.compilation import inlined\n@inlined\ndef part(x):\n    return x + 1\n"
    )
    (package / "outer.py").write_text(
        "from nbody.kernels.compilation import kernel\nfrom nbody.inner import part\n"
        "@kernel\ndef answer(x):\n    return 2 * part(x)\n"
    )
    return tmp_path


def answers(project, ranks=None, **variables):
    """Each rank's answer, and whether it had to compile."""
    variables = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": str(project / "cache")} | variables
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

    (path,) = (project / "cache").rglob("*.1.nbc")
    code = bytearray(path.read_bytes())
    code[len(code) // 4] ^= 1
    path.write_bytes(code)
    assert answers(project) == ["100 1"]


@pytest.mark.parametrize(
    "statement",
    [
        "import nbody.inner\npart = nbody.inner.part",
        "import os, nbody.inner as other\npart = other.part",
        "from nbody import (\n    inner,\n)\npart = inner.part",
        "from .inner import part",
        "from . import inner\npart = inner.part",
        "from nbody.package import part",
        "try:\n    from nbody.inner import part\nexcept ImportError:\n    pass",
    ],
)
def test_the_cache_follows_every_form_of_import(project, statement):
    (project / "nbody/package").mkdir()
    (project / "nbody/package/__init__.py").write_text("from ..inner import part\n")
    outer, inner = project / "nbody/outer.py", project / "nbody/inner.py"
    outer.write_text(outer.read_text().replace("from nbody.inner import part", statement))
    assert answers(project) == ["42 1"]
    inner.write_text(inner.read_text().replace("x + 1", "x + 30"))
    assert answers(project) == ["100 1"]


def test_loading_a_kernel_imports_none_of_the_compiler_s_numpy_functions(project):
    (project / "nbody/outer.py").write_text(
        "import numpy as np\nfrom nbody.kernels.compilation import kernel\n"
        "@kernel\ndef answer(x):\n    return np.cumsum(np.arange(x))[-1]\n"
    )
    script = "import sys, nbody.outer as o; print(o.answer(5), 'numba.np.arraymath' in sys.modules)"
    variables = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": str(project / "cache")}
    found = [launch(["-c", script], cwd=project, **variables).stdout for _ in range(2)]
    assert found == ["10 True\n", "10 False\n"]


def test_a_new_kernel_can_call_one_that_comes_from_the_cache(project):
    assert answers(project) == ["42 1"]
    (project / "nbody/caller.py").write_text(
        "from nbody.kernels.compilation import kernel\nfrom nbody.outer import answer\n"
        "@kernel\ndef twice(x):\n    return answer(answer(x))\n"
    )
    script = "from nbody.caller import *; print(twice(20), len(answer.stats.cache_hits))"
    variables = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": str(project / "cache")}
    for hits in (1, 0):  # the second time the caller has the code in itself
        assert launch(["-c", script], cwd=project, **variables).stdout == f"86 {hits}\n"


def test_ranks_do_not_queue_to_load_a_cached_kernel(project):
    assert answers(project) == ["42 1"]
    with next((project / "cache").rglob("*.answer.lock")).open() as another_rank_loading:
        fcntl.flock(another_rank_loading, fcntl.LOCK_SH)
        assert answers(project) == ["42 0"]


def test_helpers_share_a_list_and_leave_what_it_does_not_ask_for(project):
    names = [f"times_{number}" for number in range(13)]
    lines = [f"@kernel\ndef {name}(x):\n    return x[0] * {name[6:]}\n" for name in names]
    (project / "nbody/many.py").write_text(
        "from nbody.kernels.compilation import kernel\n" + "".join(lines)
    )
    array = {"items": "float32", "ndim": 1, "layout": "C", "readonly": False}
    groups = ["wanted"] * 12 + ["other"]
    rows = [
        [group, f"nbody.many.{name}", [array]] for group, name in zip(groups, names, strict=True)
    ]
    (project / "list").write_text("\n".join(map(json.dumps, rows)))
    script = f"""
import pathlib, numpy as np
from nbody import many
from nbody.kernels import ahead, compilation
compilation.compile_unless_locked = lambda *_: None  # so that all is left to the helpers
ahead.compile_listed(pathlib.Path("list"), ["wanted"], 3)
kernels = [getattr(many, name) for name in {names}]
assert [kernel(np.ones(1, "f4")) for kernel in kernels] == list(range(13))
print(*(sum(kernel.stats.cache_misses.values()) for kernel in kernels), sep="")
"""
    variables = {"PYTHONPATH": str(project), "NUMBA_CACHE_DIR": str(project / "cache")}
    assert launch(["-c", script], cwd=project, **variables).stdout == "0" * 12 + "1\n"


def test_an_install_that_cannot_be_written(project):
    # A file in the folder's place stops even root.
    (project / "nbody/__pycache__").touch()
    home = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(project / "home")}
    assert answers(project, **home) == ["42 1"]
    assert answers(project, **home) == ["42 0"]
    assert answers(project, **home | {"XDG_CACHE_HOME": "/dev/null/home"}) == ["42 1"]


def test_code_for_another_processor_is_never_loaded(project):
    assert answers(project) == ["42 1"]
    assert answers(project, NUMBA_CPU_NAME="generic") == ["42 1"]
    assert answers(project) == ["42 0"]
    ours, theirs = sorted((project / "cache").rglob("*.nbc"))
    ours.write_bytes(theirs.read_bytes())  # as when two hosts write at once
    assert answers(project) == ["42 1"]


def test_vectors_work_where_numba_turns_avx_off():
    script = """
import numba, numpy as np
from nbody.backends.cpu.simd import LANES, load, reciprocal_root, store
values = np.full(16, 4, np.float32)
numba.njit(lambda v: store(v, 0, reciprocal_root(load(v, 0, LANES), True)))(values)
print(round(float(values[0]), 2))
"""
    assert launch(["-c", script], NUMBA_ENABLE_AVX="0").stdout == "0.5\n"
