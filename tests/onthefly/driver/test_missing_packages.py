"""A node may lack any package that gravity and halos do without. It is named before the run."""

import h5py
import hdf5plugin
import pytest

from tests.support.boxes import lattice, write_gadget
from tests.support.runs import launch, write_toml

pytestmark = pytest.mark.long

OPTIONAL = "astropy", "camb", "hdf5plugin", "healpy", "matplotlib", "rich"
TINY = {
    "box": {"size": 20.0, "particles_per_side": 8},
    "initial": {"redshift": 9.0, "power_spectrum": "eisenstein_hu"},
    "output": {"redshifts": [0.0]},
}
CONE = "observer=[0, 0, 0], max_redshift=0.01, nside=2"


def run_without(packages, folder, *settings, status=0):
    script = f"""import sys; sys.modules.update(dict.fromkeys({packages!r}))
from onthefly.cli.main import run_and_exit; run_and_exit("run")"""
    options = ["--set", *settings] if settings else []
    command = ["-c", script, write_toml(folder / "p.toml", TINY), *options]
    return launch(command, status, cwd=folder)


def test_halos_and_trees_need_none_and_the_missing_report_is_announced(tmp_path):
    done = run_without(OPTIONAL, tmp_path)
    assert "there will be no report.html, since matplotlib is not installed" in done.stderr
    assert (tmp_path / "out/trees/halos.hdf5").is_file()


@pytest.mark.parametrize(
    ("package", "setting"),
    [
        ("astropy", f"lightcone=[{{{CONE}}}]"),
        ("healpy", f"lightcone=[{{{CONE}, source_redshifts=[0.01]}}]"),
        ("colossus", "initial.seed=1"),
        ("rich", "output.progress=bar"),
    ],
)
def test_one_that_the_run_needs_is_named_before_it_starts(tmp_path, package, setting):
    said = run_without([package], tmp_path, setting, status=2).stderr
    assert f"needs {package}, which is not installed" in said
    assert not (tmp_path / "out").exists()


def test_a_compressed_snapshot_names_the_extra_that_reads_it(tmp_path):
    points = lattice(8, 20.0)
    write_gadget(path := tmp_path / "ics.hdf5", points, 20.0, 9.0)
    with h5py.File(path, "r+") as file:
        values = file["PartType1"].pop("Coordinates")[...]
        file["PartType1"].create_dataset("Coordinates", data=values, **hdf5plugin.Blosc())
    said = run_without(["hdf5plugin"], tmp_path, 'initial={file="ics.hdf5"}', status=2).stderr
    assert 'the extra "compression"' in said
