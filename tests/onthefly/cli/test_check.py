import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from onthefly.cli.main import main
from tests.support.runs import ROOT, launch

QUICKSTART = str(ROOT / "examples/quickstart.toml")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_check_prints_a_parameter_file_with_estimates_and_writes_nothing(tmp_path, capsys):
    assert main(["check", QUICKSTART, "-n", "4"]) == 0
    text = capsys.readouterr().out
    assert tomllib.loads(text)["gravity"]["softening"] == 0.6 / 40
    assert "particle mass: 1.88048e+10 Msun/h" in text
    assert re.search(r"memory per rank: [\d.]+ MB.*\n# GPU memory .* MB\n# disk: [\d.]+ MB", text)
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.parametrize("command", ["check", "run"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["box.particles_per_side=8192"], r"not enough memory.*needs about [\d.]+ TB.*512 ranks"),
        (["lightcone.nside=131072"], r"not enough memory.*needs about [\d.]+ TB.*it has"),
        (["lightcone.max_redshift=9", "box.size=1"], r"not enough disk.*light cones [\d.]+ PB"),
    ],
)
def test_what_cannot_fit_is_refused_with_the_numbers(tmp_path, capsys, command, settings, message):
    assert main([command, QUICKSTART, "--set", *settings]) == 2
    assert re.fullmatch(f"error: {message}.*\n", capsys.readouterr().err)
    assert not list(tmp_path.iterdir())


def test_the_memory_estimate_counts_the_clumps_mesh(tmp_path, capsys):
    def megabytes(*settings):
        (tmp_path / "p.toml").write_text("[box]\nsize = 37.0\nparticles_per_side = 128\n")
        assert main(["check", "p.toml", "-n", "2", "--set", *settings]) == 0
        return float(re.search(r"memory per rank: ([\d.]+) MB", capsys.readouterr().out)[1])

    # Finding the clumps of this box at z = 0.5 raised each rank's peak by about 170 MB.
    assert 170 < megabytes("clumps.enabled=true") - megabytes("clumps.enabled=false") < 300


def test_a_large_run_passes_when_spread_over_nodes():
    large = ["box.particles_per_side=1024", "box.size=600", "lightcone=[]", "output.snapshots=[]"]
    arguments = ["check", QUICKSTART, "--set", *large, "output.redshifts=0", "-n", "256"]
    arguments += ["--set", "checkpoint={every_minutes=0, at_end=false}", "subsamples.enabled=false"]
    assert main([*arguments, "--ranks-per-node", "1"]) == 0


def test_ranks_of_a_slurm_step_that_mpi_does_not_see():
    variables = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0"}
    errors = launch(["-m", "onthefly.run", QUICKSTART], 2, **variables).stderr
    assert errors.startswith("error: 8 ranks were launched but each believes it is alone")


def test_another_library_s_mpirun(tmp_path):
    mpirun = shutil.which("mpirun.openmpi")
    if mpirun is None:
        pytest.skip("Open MPI's mpirun is not installed")
    launcher = [mpirun, "--allow-run-as-root", "--oversubscribe", "-n", "2"]
    program = ["-x", f"PYTHONPATH={ROOT}", sys.executable, "-m", "onthefly.run", QUICKSTART]
    result = subprocess.run([*launcher, *program], capture_output=True, text=True, timeout=300)
    assert result.returncode == 2
    assert result.stderr.count("error: 2 ranks were launched") == 1
    assert not list(tmp_path.iterdir())
