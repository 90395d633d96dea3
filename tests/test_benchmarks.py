"""That the benchmarks measure what they say. No time is judged here."""

import json

import h5py
import numpy as np
import pytest

import onthefly
from benchmarks import model
from benchmarks.in_turn import BOXES, from_stored_particles
from benchmarks.launching import SMALL_RUN
from benchmarks.peers import checked_power
from benchmarks.plot import draw
from nbody.gravity.accuracy import PRESETS
from tests.support.gpu import need_simulator
from tests.support.runs import ROOT, launch

pytestmark = pytest.mark.long


def test_the_force_s_errors_fall_with_the_preset(reference, tmp_path):
    given = reference.parent / "examples/box_a.toml", reference / "box_a/snapshot_z0.000.hdf5"
    options = ["--measure", "force", "--snapshots", given[1], "--json", tmp_path / "out.json"]
    launch(["-m", "benchmarks", given[0], *options])
    results = json.loads((tmp_path / "out.json").read_text())
    fast, standard, precise, high = (results[f"{name}: median error"] for name in PRESETS)
    assert 2e-3 > fast > standard > precise > high > 0


def test_a_peer_whose_power_is_not_ours_is_not_quoted(tmp_path):
    settings = ["box.size=32", "box.particles_per_side=24", "gravity.accuracy=fast", "lightcone=[]"]
    settings += ["output.redshifts=1", "output.snapshots=1", f"output.directory={tmp_path}"]
    ours = onthefly.simulate(BOXES[0], settings=[*settings, "report.enabled=false"])
    with h5py.File(tmp_path / "snapshots/z1.000.hdf5") as file:
        points = file["PartType1/Coordinates"][...].astype(float) / 32
    assert checked_power("it", points, ours)["largest difference in the last P(k)"] < 0.01
    points[::10] = np.random.default_rng(0).random(points[::10].shape)
    with pytest.raises(SystemExit, match="not quoted"):
        checked_power("it", points, ours)


def test_the_plot_has_what_has_both_a_time_and_an_error():
    results = {f"{name}: wall time, s": 20.0 for name in ("fast", "high", "other", "no error")}
    results |= {f"{name}: median error": 1e-3 for name in ("fast", "high", "other")}
    labels = [text.get_text() for text in draw(results).axes[0].texts]
    assert labels == ["fast, 20 s", "high, 20 s", "other, 20 s"]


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


def test_the_particles_for_a_turn_carry_no_format_that_a_release_would_refuse(tmp_path):
    from_stored_particles(BOXES[0], ["box.particles_per_side=8"], tmp_path, 1)
    with h5py.File(next(tmp_path.glob("start/snapshots/*"))) as file:
        assert len(file["PartType1/ParticleIDs"]) == 512
        assert not file.attrs


def test_the_seeded_boxes_run_in_turn_with_a_commit(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a clone")
    small = ["box.particles_per_side=8", "box.size=8", "output.redshifts=3", "output.snapshots=[]"]
    options = [word for setting in [*small, "report.enabled=false"] for word in ("--set", setting)]
    options += ["--against", "HEAD", "-n", "1", "--json", tmp_path / "out.json"]
    launch(["-m", "benchmarks", *options])
    results = json.loads((tmp_path / "out.json").read_text())
    for box in ("resolved", "survey"):
        ours, theirs = (results[f"{box}: {name}: wall time, s"] for name in ("this tree", "HEAD"))
        assert results[f"{box}: times faster than HEAD"] == pytest.approx(theirs / ours)
        assert results[f"{box}: largest difference in the last P(k)"] < 0.05
    assert "failed" in launch(["-m", "benchmarks", "--against", "no-such"], status=1).stderr


def test_the_model_s_parts_add_up_and_follow_its_counts(monkeypatch):
    need_simulator()
    force = {"active": 1.0, "pairs": 600.0, "sort": 40.0, "mesh": 100.0}
    given = {
        "schedule": {"steps": 10, "sub-steps": 40, "updates a particle": 20.0},
        "means": {"force": force, "sub-step": force | {"active": 0.25, "pairs": 150.0}},
        "epoch": {"densities": 260, "the rest": 170, "keys sorted": 2, "bytes down": 8}
        | {"launches and transforms": 400, "memsets": 80},
    }
    real = model.counted
    monkeypatch.setattr(model, "counted", lambda kind, *rest: given.get(kind) or real(kind, *rest))
    times = {
        "all": 2.0,
        "device": 0.0,
        "threaded": 1.0,
        "trailing": 0.0,
        "trailing, threaded": 0.0,
        "device, threaded": 0.0,
    }
    probed = {"cone": times, "particles": 1e7, "crossings": 1e9}
    monkeypatch.setattr(model, "crossing_bytes", lambda _: 4.0)
    monkeypatch.setattr(model.pace, "cone_of", lambda *_, **__: probed)
    monkeypatch.setattr(
        model.pace, "epoch_of", lambda _, copies, *__: times | {"particles": 1e6 * copies}
    )
    found = {
        name.removeprefix("model, 512³ on 1: "): x for name, x in model.measure_model(0).items()
    }
    # Ten whole forces, and ten more in the sub-steps' targets.
    assert found["GPU: pairs, s"] == pytest.approx(512**3 * 20 * 600 / model.WARP_INSTRUCTIONS)
    parts = [x for name, x in found.items() if name.endswith(", s") and "2048" not in name]
    assert sum(parts) == pytest.approx(2 * found["all, s"])
    assert found["model, 2048³ on 64: mesh transfers, s"] > 10 * 64 * 512**3 / model.NETWORK_BYTES
