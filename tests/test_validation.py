"""The validation page's own command, on a box too small for most of its tables."""

import json

import pytest

from onthefly import MergerTrees
from tests.support.runs import launch

pytestmark = pytest.mark.long


def test_the_page_is_drawn_after_a_stop_and_a_resume(tmp_path):
    command = ["-m", "validation", tmp_path, "--side", 24, "--set", "gravity.accuracy=fast"]
    command += ["--set", "lightcone=[]", "--set", "report.enabled=false"]
    launch([*command, "--set", "checkpoint.wall_limit_minutes=0.1"], status=None)
    launch(command, ranks=2)
    figures = json.loads((tmp_path / "validation.json").read_text())
    assert (tmp_path / "validation.html").read_text().count("<h2>") == len(figures) == 15
    strict, loose = (
        MergerTrees.open(folder / "trees/clumps.hdf5")
        for folder in (tmp_path, tmp_path / "variants/loose")
    )
    held = [trees["NPart"][trees["HostHaloIndex"] >= 0].sum() for trees in (strict, loose)]
    assert 0 < held[0] < held[1]
    assert strict["NPart"].sum() == loose["NPart"].sum()
    dead = [
        figures["Dead trees and jumpers"][f"{n}: dead trees"] for n in ("1 tracer", "200 tracers")
    ]
    assert dead[0]["ours"] > dead[1]["ours"]
    agreement = figures["Fine and coarse trees"]["all: same main progenitor at z = 0.875"]
    assert agreement["ours"] == pytest.approx(0.9, abs=3 * agreement["error"])
    for row in figures["Mass function"].values():
        assert row["ours"] == pytest.approx(1, abs=3 * row["error"])
