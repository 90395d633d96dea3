"""No command touches files that are not its own, whatever its folders are called."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits

import onthefly
from nbody import Cosmology
from nbody.initial.spectrum import eisenstein_hu
from nbody.parallel.lock import holding
from onthefly.cli.main import main
from tests.support.runs import all_arrays, assert_same_bits, quiet

ODD = "é #2?%41:\"x'"
TINY = {
    "box": {"size": 20.0, "particles_per_side": 16},
    "initial": {"power_spectrum": "eisenstein_hu"},
    "gravity": {"accuracy": "fast"},
    "output": {"redshifts": [0.04, 0.0], "snapshots": [0.0]},
    "halos": {"min_particles": 10},
    "galaxies": {"elg": {"log_m_cut": 12.3, "satellites": "nfw"}},
    "lightcone": [
        {"observer": [9, 9, 9], "max_redshift": 0.03, "nside": 4, "source_redshifts": [0.02]}
    ],
}
WRITERS = {
    "survey": ["survey", "--model", "elg", "--lensing", "--randoms", "1"],
    "mock": ["mock"],
    **{
        name: ["export", "--format", name]
        for name in ("abacus", "hlist", "gadget4", "consistent-trees", "swift")
    },
}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    return onthefly.simulate(quiet(tmp_path_factory.mktemp("own") / ODD / "out", TINY))


@pytest.mark.parametrize("name", WRITERS)
def test_a_command_writes_only_in_its_folder_and_only_with_its_lock(odd, tmp_path, capsys, name):
    for length in range(1, len(ODD)):
        (tmp_path / ODD[:length]).write_text("mine")
    before, to = contents(tmp_path), tmp_path / ODD
    words = [*WRITERS[name], str(odd.directory), "--to", str(to)]
    with holding(to):
        assert main(words) == 2
        assert "in use" in capsys.readouterr().err
    assert contents(tmp_path) == before
    assert main(words) == 0
    written = contents(to)
    assert contents(tmp_path) == before | written
    assert sum(map(len, written.values())) > 5000
    assert name != "abacus" or any(path.suffix == ".asdf" for path in written)
    if name == "survey":
        with (to / "data.fits").open("rb") as file:
            stated = json.loads(fits.getheader(file, 1)["PARAMS"])
        assert stated["output"]["directory"] == "."


def test_a_report_replaces_only_a_report(odd, tmp_path):
    words = ["report", str(odd.directory), "--to", str(page := tmp_path / f"{ODD}.html")]
    page.write_text("mine")
    assert (main(words), page.read_text()) == (2, "mine")
    page.unlink()
    assert main(words) == main(words) == 0
    assert [*tmp_path.iterdir()] == [page]


@pytest.mark.parametrize("step", [1, 4])
def test_a_run_whose_folder_is_moved_leaves_the_next_one_s_alone(odd, tmp_path, step):
    class Mover(onthefly.Hook):
        def on_step(self, state):
            if state.step == step:
                (tmp_path / "out").rename(tmp_path / "first_try")
                shutil.copytree(odd.directory, tmp_path / "out")
                self.theirs = contents(tmp_path / "out")

    with pytest.raises(OSError, match="moved or removed"):
        onthefly.simulate(quiet(tmp_path / "out", TINY), [mover := Mover()])
    assert contents(tmp_path / "out") == mover.theirs


def test_a_refused_resume_changes_nothing(tmp_path):
    class Counter(onthefly.Hook):
        def get_state(self):
            return {"count": 1}

    onthefly.simulate(tables := quiet(tmp_path, TINY | {"lightcone": []}), [Counter()])
    before = contents(tmp_path)
    with pytest.raises(onthefly.InputError, match="--without Counter"):
        onthefly.simulate(tables, settings=["output.redshifts=[0.04, 0, -0.1]"], resume=True)
    assert contents(tmp_path) == before


def test_a_resume_with_no_checkpoint_spares_the_user_s_mocks(odd, tmp_path):
    out = shutil.copytree(odd.directory, tmp_path / "out")
    onthefly.make_mocks(out, settings=["galaxies.elg.log_m_cut=12.6"], overwrite=True)
    shutil.rmtree(out / "checkpoints")
    before = contents(out)
    with pytest.raises(onthefly.InputError, match=r"would replace the mock .*log_m_cut is 12\.6"):
        onthefly.simulate(out / "params.toml", resume=True)
    assert contents(out) == before


def test_no_file_holds_a_path_of_the_machine_and_a_moved_project_repeats(tmp_path):
    project = tmp_path / "project"
    project.mkdir()
    k = np.geomspace(1e-4, 100, 300)
    np.savetxt(project / "pk.txt", np.transpose([k, eisenstein_hu(Cosmology())(k)]))
    tables = TINY | {"initial": {"power_spectrum": project / "pk.txt"}, "report": {}}
    run = onthefly.simulate(quiet(project / "out", tables))
    assert run.parameters["initial"]["power_spectrum"] == str(project / "pk.txt")
    np.save(project / "mask.npy", np.ones(48))
    choices = {"mask": project / "mask.npy", "mask_ordering": "ring", "randoms": 1}
    onthefly.make_survey(run.directory, "elg", project / "survey", **choices)
    for name in ("abacus", "gadget4", "consistent-trees", "swift"):
        onthefly.export(run.directory, name, project / name)
    files = [path for path in project.rglob("*") if path.is_file()]
    assert not [path for path in files if tmp_path.name.encode() in path.read_bytes()]

    before, moved = all_arrays(run.directory), project.rename(tmp_path / "moved")
    onthefly.simulate(moved / "out/params.toml", overwrite=True)
    assert_same_bits(all_arrays(moved / "out"), before)
