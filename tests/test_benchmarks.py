"""That the benchmarks measure what they say. No time is judged here."""

import json

import pytest

from benchmarks.launching import SMALL_RUN
from tests.support.runs import launch


def test_the_force_s_errors_fall_with_the_preset(reference, tmp_path):
    given = reference.parent / "examples/box_a.toml", reference / "box_a/snapshot_z0.000.hdf5"
    options = ["--measure", "force", "--snapshots", given[1], "--json", tmp_path / "out.json"]
    launch(["-m", "benchmarks", given[0], *options])
    results = json.loads((tmp_path / "out.json").read_text())
    fast, standard, high = (
        results[f"{name}: median error"] for name in ("fast", "standard", "high")
    )
    assert 2e-3 > fast > standard > high > 0


@pytest.mark.parametrize(
    ("peer", "cause"),
    [("sh -c 'echo $((6 * 7)) cells >&2; exit 3'", "42 cells"), ("no-such-code", "No such file")],
)
def test_a_peer_that_fails_is_explained_and_our_figures_are_kept(tmp_path, peer, cause):
    options = ["-n", "1", "--peer", peer, "--json", tmp_path / "out.json"]
    said = launch(["-m", "benchmarks", SMALL_RUN, *options], status=1).stderr
    assert cause in said
    assert "Traceback" not in said
    assert json.loads((tmp_path / "out.json").read_text())["steps"] > 0
