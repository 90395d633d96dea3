"""Shared files on a file system whose clients write back whole pages, as NFS's do."""

import h5py
import numpy as np
import pytest

import onthefly
from tests.support import page_cache
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet, write_toml
from tests.support.small_run import PARAMETERS

pytestmark = pytest.mark.long

LENGTHS = {"short": 1001, "long": 1_300_001}  # within a block, and over several
WRITE = f"""
import pathlib, numpy as np
from nbody.parallel.communicator import world
from nbody.parallel.hdf5 import Dataset, write_hdf5
from nbody.parallel.checksum import is_sound
ranks, path = world(), pathlib.Path("rows.hdf5")
rows = {{n: np.array_split(1 + np.arange(k), ranks.size)[ranks.rank] for n, k in {LENGTHS}.items()}}
write_hdf5(ranks, path, {{n: Dataset(own) for n, own in rows.items()}}, {{}}, checksummed=True)
assert is_sound(ranks, path)
"""


def cached(folder, script, *words, **variables):
    (folder / "script.py").write_text(script)
    command = ["-P", page_cache.__file__, folder / "pages", "script.py", *words]
    launch(command, ranks=3, cwd=folder, **variables)
    return page_cache.writers_by_page(folder / "pages")


def wrong_rows(folder):
    with h5py.File(folder / "rows.hdf5") as file:
        return sum((file[name][:] != 1 + np.arange(n)).sum() for name, n in LENGTHS.items())


def test_every_page_has_one_writer(tmp_path):
    assert set(cached(tmp_path, WRITE).values()) == {1}
    assert wrong_rows(tmp_path) == 0


def test_a_run_and_its_exports_are_those_of_one_process(tmp_path):
    command = "from onthefly.cli.main import run_and_exit; run_and_exit()"
    onthefly.simulate(quiet(tmp_path / "alone", PARAMETERS))
    parameters = write_toml(tmp_path / "p.toml", quiet(tmp_path / "out", PARAMETERS))
    cached(tmp_path, command, "run", parameters)
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(tmp_path / "alone"))
    pages = cached(tmp_path, command, "export", "out", "--format", "consistent-trees", "--to", "a")
    onthefly.export(tmp_path / "out", "consistent-trees", tmp_path / "b")
    for path in (tmp_path / "b").iterdir():
        assert path.read_bytes() == (tmp_path / "a" / path.name).read_bytes()
    assert set(pages.values()) == {1}
    assert all(any(kind in page for page in pages) for kind in (".fits", ".checkpoint", ".dat"))
