"""The manual's commands and examples, as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from onthefly.cli.arguments import parser
from onthefly.cli.main import main
from tests.support.limber import over_limber
from tests.support.runs import ROOT, launch

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    variables = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "NUMBA_NUM_THREADS": "1"}
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 900}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=variables, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def follow(page, folder):
    """Do what a tutorial says. Returns the names that its Python leaves."""
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for language, text in blocks(ROOT / page):
            if language == "sh":
                shell(text, folder)
            elif language == "toml":
                with Path("params.toml").open("a") as file:
                    file.write(text)
            else:
                exec(text, names)
    return names


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    follow("docs/tutorial.md", folder := tmp_path_factory.mktemp("tutorial"))
    return folder


@pytest.mark.long
def test_the_tutorial_ends_with_a_survey(tutorial):
    survey = Table.read(tutorial / "survey.fits")
    assert len(survey) > 1000
    assert 0.4 < (survey["dec"] > 0).mean() < 0.6
    assert (tutorial / "mocks/brighter/galaxies/hod/z0.500.hdf5").is_file()
    assert "Galaxy clustering" in (tutorial / "out/report.html").read_text()


@pytest.mark.long
def test_the_second_tutorial_ends_with_multipoles_and_lensing_that_follow_theory(tmp_path):
    for peer in ("treecorr", "pyccl"):
        pytest.importorskip(peer, reason="needs the extra test-peers")
    names = follow("docs/survey-tutorial.md", tmp_path)
    in_front, behind = np.array(names["lensed"]) / names["in_the_box"]
    assert behind.mean() == pytest.approx(1, abs=0.2)  # of some 300 lenses
    assert abs(in_front).max() < 0.05
    run, data, poles = names["run"], names["data"], names["poles"]
    assert len(names["randoms"]) == pytest.approx(10 * len(data), rel=0.1)
    assert (poles.values[0, :3] > 5 * poles.errors[0, :3]).all()
    assert poles.values[1, 2:].sum() < 0  # infall squashes structures along the line of sight
    edges = np.array([20, 50, 100, 160])
    scatter = np.sqrt(2 / (0.25 * np.diff(edges**2)))  # of the modes on a quarter of the sky
    assert (np.abs(over_limber(run, 0.3, edges) - 1) < 3 * scatter).all()
    assert all((tmp_path / name).is_file() for name in ("multipoles.png", "convergence.png"))


@pytest.mark.long
def test_the_third_tutorial_ends_with_an_emulator_that_holds(tmp_path):
    names = follow("docs/suite-tutorial.md", tmp_path)
    assert (names["gains"][names["k"] < 0.1] > 5).all()
    assert abs(names["errors"]).max() < 0.01


@pytest.mark.parametrize("name", ["reading", "galaxies", "exports", "hooks", "gallery"])
@pytest.mark.long
def test_a_page_s_examples_work_on_the_tutorial_s_run(tutorial, name):
    script = "\n".join(text for _, text in blocks(ROOT / f"docs/{name}.md"))
    printed = launch(["-c", script], cwd=tutorial).stdout
    assert re.search(r"\d", printed)
    assert "nan" not in printed


def test_every_command_that_is_shown_parses():
    shown = 0
    for page in PAGES:
        pattern = r"^(?:    )?(?:mpirun -n \d+ )?(?:python -m onthefly\.|onthefly )([^#\n\\]*)"
        for line in re.findall(pattern, page.read_text(), re.M):
            words = re.sub(r"\[.*?\]|\|\S+|(?<!--set) [\w.]+=\S+", "", line).split()
            assert parser().parse_args(words).command == words[0]
            shown += 1
    assert shown > 10


def test_links_lead_to_pages_and_headings():
    for page in PAGES:
        for path, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.is_file(), (page.name, path)
            if heading:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert heading in anchors, (page.name, heading)


@pytest.mark.parametrize(
    "command",
    [
        "init",
        "check",
        "run",
        "analyze",
        "mock",
        "survey",
        "sources",
        "suite",
        "report",
        "export",
        "selftest",
    ],
)
def test_help_explains_every_argument_and_shows_an_example(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert capsys.readouterr().out.count(f"onthefly {command}") >= 2
    commands = parser()._subparsers._group_actions[0].choices
    assert all(action.help or action.choices for action in commands[command]._actions)


def test_init_replaces_a_file_only_when_asked(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text("mine")
    assert main(["init", str(path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert path.read_text() == "mine"
    assert main(["init", str(path), "--overwrite"]) == main(["check", str(path)]) == 0
