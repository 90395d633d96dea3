"""That the benchmarks measure what they say. No time is judged here."""

import json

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
