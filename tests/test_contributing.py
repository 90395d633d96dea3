"""The guide for contributors, followed in a copy of the code."""

import shutil

import h5py
import numpy as np
import pytest

import onthefly
from onthefly.parameters.schema import all_columns
from tests.support import small_run
from tests.support.runs import ROOT, launch, write_toml
from tests.test_manual import blocks


def insert(path, before, text):
    old = path.read_text()
    assert old.count(before) == 1
    path.write_text(old.replace(before, text + before))


@pytest.mark.long
def test_a_column_takes_two_places_and_a_product_a_folder_and_a_line(tmp_path):
    for package in ("nbody", "onthefly"):
        shutil.copytree(ROOT / package, tmp_path / package)
    stated, computed, *modules = (text for _, text in blocks(ROOT / "CONTRIBUTING.md"))
    products = tmp_path / "onthefly/products"
    insert(products / "halos/schema.py", "CHECK_COLUMNS = {", stated)
    insert(
        products / "halos/structure.py", '        state.products["structure"] =', 8 * " " + computed
    )
    (products / "fast").mkdir()
    for name, text in zip(["__init__", "schema", "hooks", "product"], ["", *modules], strict=True):
        (products / f"fast/{name}.py").write_text(text)
    insert(tmp_path / "onthefly/registry.py", '    "lensing",', '    "fast",\n')

    tables = small_run.PARAMETERS | {"fast": {"enabled": True, "min_speed": 150.0}, "galaxies": {}}
    tables |= {name: {"enabled": False} for name in ("clumps", "subhalos")}
    tables["lightcone"] = [{**tables["lightcone"][0], "halo_columns": ["axis_ratio"]}]
    write_toml(tmp_path / "params.toml", tables)
    script = """
import pathlib, onthefly
from onthefly.parameters.manual import write_pages
run = onthefly.simulate("params.toml")
onthefly.export("out", "hlist", "lists", columns=["axis_ratio"])
write_pages(pathlib.Path())
print(run.table("fast", 1.6, "Fast").row_count, "axis_ratio" in run.lightcone("halos"))
"""
    count, is_on_cone = launch(["-c", script], cwd=tmp_path).stdout.split()[-2:]
    with h5py.File(tmp_path / "out/snapshots/z1.600.hdf5") as file:
        speeds = np.linalg.norm(file["PartType1/Velocities"], axis=1) / 2.6**0.5
    assert 0 < int(count) == (speeds > 150).sum()
    assert is_on_cone == "True"
    ratios = onthefly.open(tmp_path / "out").halos(1.6)["axis_ratio"]
    assert 0.2 < np.median(ratios) < 0.9
    assert "axis_ratio" in max((tmp_path / "lists").glob("hlist*")).read_text()
    assert "`axis_ratio`" in (tmp_path / "columns.md").read_text()
    assert "`min_speed`" in (tmp_path / "parameters.md").read_text()


def test_every_column_of_a_run_s_catalogues_is_in_a_table_with_its_type_and_unit(run):
    known = {
        (name.rpartition("/")[2], np.dtype(column.dtype), column.unit)
        for table in all_columns().values()
        for name, column in table.items()
    }
    found = set()

    def note(name, item):
        if isinstance(item, h5py.Dataset):
            found.add((name.rpartition("/")[2], item.dtype, item.attrs["Units"]))

    for path in run.directory.rglob("*.hdf5"):
        if path.parent.name not in ("trees", "snapshots"):  # those have other codes' formats
            with h5py.File(path) as file:
                file.visititems(note)
    assert len(found) > 150
    assert found - known == set()
