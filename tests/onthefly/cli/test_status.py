"""`onthefly status`, and the warning that a checkpoint would come too late."""

import json
import re
import time

import pytest

import onthefly
from onthefly.cli.main import main
from tests.support.runs import ROOT, quiet

TINY = {
    "box": {"size": 8.0, "particles_per_side": 8},
    "initial": {"redshift": 3.0},
    "output": {"redshifts": [2.5]},
}


def status(capsys, directory):
    capsys.readouterr()
    assert main(["status", str(directory)]) == 0
    return capsys.readouterr().out


def test_a_run_is_followed_through_a_stop_and_a_resume(tmp_path, capsys):
    tables, seen = quiet(tmp_path, TINY), []

    class Slow(onthefly.Hook):
        def on_step(self, state):
            time.sleep(0.1)
            seen.append(status(capsys, tmp_path))

    with pytest.raises(onthefly.StoppedEarly):
        onthefly.simulate(tables, [Slow()], settings=["checkpoint.wall_limit_minutes=1e-6"])
    assert re.search(r"running.*z = 3.000 after step 0.*checkpoint: none", seen[0], re.DOTALL)
    said = status(capsys, tmp_path)
    assert "stopped with a checkpoint" in said
    assert re.search(r"z = (2\.\d+) after step 1.*\ntime left: \d:.*\n.*\n.*step 1, z = \1", said)
    onthefly.simulate(tables, [Slow()], resume=True)
    said, summary = status(capsys, tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert all(text in said for text in ("finished", "z = 2.500", "in 2 launches", "1.00 times"))
    slept = summary["all_launches"]["phase_seconds"]["Slow"]
    assert slept >= max(0.1 * summary["steps"], 0.1 + summary["phase_seconds"]["Slow"])
    assert re.search(rf"Slow +{slept:.1f} s", said)
    onthefly.simulate(tables, overwrite=True)
    assert "in 1 launch\n" in status(capsys, tmp_path)


def test_a_launch_that_died_or_fell_silent_and_a_damaged_record(tmp_path, capsys):
    onthefly.simulate(quiet(tmp_path, TINY))
    path = tmp_path / "progress.json"
    (launch,) = json.loads(path.read_text())["launches"]
    for change, words in (
        ({"first_process": 2**30}, "killed or failed"),
        ({"first_host": "elsewhere", "updated": 0}, "may have been killed"),
    ):
        path.write_text(json.dumps({"launches": [launch | change | {"state": "running"}]}))
        assert words in status(capsys, tmp_path)
    path.write_text("{")
    assert main(["status", str(tmp_path)]) == main(["status", str(tmp_path / "halos")]) == 2
    assert re.search("progress.json is damaged.*not a run's", capsys.readouterr().err, re.DOTALL)
    onthefly.simulate(quiet(tmp_path, TINY), resume=True)
    assert "finished" in status(capsys, tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_of_an_earlier_format(capsys, version):
    said = status(capsys, ROOT / f"tests/stored/version_{version}")
    assert all(text in said for text in ("finished", "step 10, z = 1.800", "pairs"))


@pytest.mark.parametrize(
    ("notice", "left", "words"),
    [
        (1e-6, 1e6, "1e-06 s of checkpoint.warning_seconds"),
        (0, -5, "0 s that are left"),
        (1e6, 1e6, ""),
    ],
)
def test_a_checkpoint_that_would_not_fit(tmp_path, capsys, monkeypatch, notice, left, words):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time() + left)))
    onthefly.simulate(quiet(tmp_path, TINY), settings=[f"checkpoint.warning_seconds={notice}"])
    said = capsys.readouterr().err
    assert said.count("would not fit in the " + words) == bool(words)
    assert [path.suffix for path in tmp_path.glob("checkpoints/*")] == [".checkpoint"]
