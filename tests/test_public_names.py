"""Stored parameter files and scripts keep their keys and flags. Never take from those lists."""

from pathlib import Path

import pytest

from onthefly.cli.arguments import parser
from onthefly.parameters.reader import known_keys
from tests.support.runs import ROOT, launch


def released(name):
    return Path(__file__).with_name("released").joinpath(name).read_text().splitlines()


def test_every_released_key_and_flag_is_known():
    assert set(released("keys.txt")) <= set(known_keys())
    commands = parser()._subparsers._group_actions[0].choices
    for command, *flags in map(str.split, released("flags.txt")):
        assert set(flags) <= set(commands[command]._option_string_actions)


@pytest.mark.parametrize("package", ["nbody", "onthefly"])
def test_the_floors_hold_every_folder(package):
    contracts = (ROOT / "pyproject.toml").read_text()
    floors = contracts.partition(f"The floors of {package}")[2].partition("]\n\n")[0]
    for path in (ROOT / package).iterdir():
        if path.suffix == ".py" or (path / "__init__.py").exists():
            assert path.stem == "__init__" or path.stem in floors or (path / "product.py").exists()


def test_reading_loads_neither_numba_nor_mpi(run):
    script = f"""
import sys, onthefly
run = onthefly.open({str(run.directory)!r})
run.halos(0, cleaned=True)["N"], run.particles_of(0, 1)["pos"], run.clumps(0)["N"], run.box
run.trees().main_branch(0), run.lightcone("hod")["ra"], run.galaxies(0, "sham")["position"]
print([name for name in ("numba", "mpi4py", "pydantic", "matplotlib") if name in sys.modules])
"""
    assert launch(["-c", script]).stdout == "[]\n"


def test_a_user_s_own_nbody_py_does_not_hide_the_package(tmp_path):
    (tmp_path / "nbody.py").write_text("raise SystemExit('the wrong nbody')")
    launch(["-m", "onthefly", "init", "params.toml"], cwd=tmp_path)
    assert "particles" in launch(["-m", "onthefly", "check", "params.toml"], cwd=tmp_path).stdout


def test_every_public_module_is_there_after_one_import():
    script = "import onthefly as o; o.report.write_report, o.galaxies.Hod, o.statistics.fit_nfw"
    assert launch(["-c", f"{script}; print(o.diagnostics.__name__)"]).stdout.startswith("onthefly.")
