"""Suites: their designs, their members' bits and failures, and their statistics against theory."""

import signal
import time

import numpy as np
import pytest

import onthefly
from nbody import InputError
from onthefly import statistics
from onthefly.cli.main import main
from onthefly.parameters.reader import read_parameters
from onthefly.suites.design import read_design
from onthefly.suites.planning import manifest_of
from tests.support.runs import (
    all_arrays,
    assert_same_bits,
    finish,
    launch,
    quiet,
    start,
    write_toml,
)

OFF = {name: {"enabled": False} for name in ("halos", "trees", "subsamples")}
HOOKS = """
import os, pathlib, time
import onthefly

class Fails(onthefly.Hook):
    def on_step(self, state):
        is_last = state.communicator.rank == state.communicator.size - 1
        mark = pathlib.Path("failed once")
        if state.step == 3 and is_last and state.cosmology.h > 0.7 and not mark.exists():
            mark.touch()
            raise ZeroDivisionError("as asked")

class Holds(onthefly.Hook):
    def on_step(self, state):
        if state.step == 3 and "HOLD" in os.environ:
            pathlib.Path("held").touch()
            while not pathlib.Path("go").exists():
                time.sleep(0.02)

def measure(run):
    return {"power": run.power_spectrum(0.0)["power"], "h": run.cosmology.h}
"""


def tables(folder, side=8, **suite):
    more = {"box": {"size": 400.0, "particles_per_side": side}, "suite": suite}
    return quiet(folder, OFF | more | {"initial": {"power_spectrum": "eisenstein_hu"}})


def power(run):
    return run.power_spectrum(0.0)["power"]


def points(folder, **suite):
    return manifest_of(read_parameters(tables(folder, **suite)), folder, "new").points


def test_designs(tmp_path):
    vary = {"cosmology.w0": [-2, -1], "box": {"particles_per_side": [8, 15]}}
    for design in ("sobol", "latin"):
        found = points(tmp_path, design=design, points=8, vary=vary)
        assert sorted(int(8 * (p["cosmology.w0"] + 2)) for p in found) == list(range(8))
        assert sorted(p["box.particles_per_side"] for p in found) == list(range(8, 16))
    found = points(tmp_path, design="steps", vary={"cosmology.n_s": 0.02})
    assert found == [{}, {"cosmology.n_s": 0.9449}, {"cosmology.n_s": 0.9849}]
    vary = {"gravity.accuracy": ["fast", "high"], "cosmology.h": [0.6, 0.7, 0.8]}
    assert len(points(tmp_path, design="grid", vary=vary)) == 6


@pytest.mark.parametrize(
    "text",
    [
        "cosmology.h gravity.accuracy\n0.7 fast\n.65   high\n",
        "# my design\n# cosmology.h\tgravity.accuracy\n7.0e-01\tfast\n\n0.65\thigh",
        "\ufeffcosmology.h;gravity.accuracy\r\n0,7;fast\r\n0,65;high\r\n;\r\n",
        "sep=,\nMy design\nCosmology.h,GRAVITY.ACCURACY\n0.7,fast\n0.65,high\n",
        ',"cosmology.h","gravity.accuracy"\n0,0.7,"fast"\n1,0.65,high\n',
    ],
)
def test_a_design_as_users_save_it(tmp_path, text):
    (path := tmp_path / "design.txt").write_text(text, newline="")
    assert [tuple(point.values()) for point in read_design(path)] == [(0.7, "fast"), (0.65, "high")]


def test_every_member_is_checked_before_the_first_starts(tmp_path):
    for suite, cause in [
        ({"design": "grid", "vary": {"cosmology.omega_m": [0.3, 0.01]}}, "point 1 .*omega_b must"),
        ({"design": "sobol", "vary": {"cosmology.h": [0.6, 0.8]}}, "suite.points"),
        ({"design": "steps", "vary": {"omega_m": 0.1}}, "did you mean cosmology.omega_m"),
        ({"design": "latin", "points": 2, "vary": {"cosmology.h": [0.8, 0.6]}}, "that ascend"),
        ({"vary": {"cosmology.h": [0.6, 0.8]}}, "suite.design"),
        ({"seeds": [1, 1]}, "twice"),
        ({"keep_runs": False}, "--measure"),
    ]:
        with pytest.raises(InputError, match=cause):
            onthefly.run_suite(tables(tmp_path / "out", **suite))
    assert not (tmp_path / "out").exists()


def test_a_suite_is_extended_and_its_members_have_the_bits_that_they_have_alone(tmp_path):
    design = {"design": "sobol", "vary": {"cosmology.h": [0.6, 0.8]}}
    first = onthefly.run_suite(tables(tmp_path, seeds=[5], points=1, **design))
    written = (first[0].directory / "summary.json").stat().st_mtime_ns
    more = tables(tmp_path, seeds="2..2", points=2, paired=True, **design)
    with pytest.raises(InputError, match="already holds a suite"):
        onthefly.run_suite(more)
    with pytest.raises(InputError, match=r"box.size was 400.0 and is now 300.0"):
        onthefly.run_suite(more, resume=True, settings=["box.size=300"])
    suite = onthefly.run_suite(more, resume=True)
    assert (suite[0].directory / "summary.json").stat().st_mtime_ns == written
    assert suite.design["seed"].tolist() == [5, 5, 2, 2] * 2
    np.testing.assert_array_equal(
        suite.stack(lambda run: run.cosmology.h), suite.design["cosmology.h"]
    )
    np.testing.assert_allclose(suite.paired_means(power)[3], suite.stack(power)[6:].mean(axis=0))
    settings = [
        f"cosmology.h={suite.points['cosmology.h'][1]}",
        "initial.seed=2",
        "initial.invert_phases=true",
    ]
    alone = onthefly.simulate(tables(tmp_path / "alone") | {"suite": None}, settings=settings)
    assert_same_bits(all_arrays(suite[-1].directory), all_arrays(alone.directory))
    (suite[1].directory / "summary.json").unlink()
    with pytest.raises(InputError, match=r"1 of 8 members are missing.*seed5-inverted"):
        onthefly.open_suite(tmp_path)
    assert len(onthefly.open_suite(tmp_path, skip_missing=True).paired_means(power)) == 3
    assert len(onthefly.run_suite(tables(tmp_path, seeds=[9]), overwrite=True)) == 1
    assert [path.name for path in tmp_path.glob("point*/*")] == ["seed9"]


@pytest.mark.long
def test_a_member_that_fails_on_one_rank_of_its_group_stops_no_other(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(HOOKS)
    design = {"design": "grid", "vary": {"cosmology.h": [0.75, 0.65]}}
    path = write_toml(
        tmp_path / "p.toml", tables(tmp_path / "out", seeds=[1], keep_runs=False, **design)
    )
    command = ["-m", "onthefly", "suite", path, "--ranks-per-run", 2, "--resume"]
    command += ["--hook", "mine.py:Fails", "--measure", "mine.py:measure"]
    said = launch(command, status=1, ranks=2, cwd=tmp_path).stderr
    assert "1 of 2 members failed; the first is point0000/seed1" in said
    assert main(["status", str(tmp_path / "out")]) == main(["check", str(path)]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("1 finished", "as asked", "members: 2", "disk: "))
    launch([*command, "--set", "suite.seeds=[2, 3]"], ranks=4, cwd=tmp_path)
    suite = onthefly.open_suite(tmp_path / "out")
    assert suite.stack("h").tolist() == [0.75] * 3 + [0.65] * 3
    assert not list((tmp_path / "out").rglob("*.hdf5"))
    alone = onthefly.simulate(
        tables(tmp_path / "alone") | {"suite": None}, settings=["cosmology.h=0.75"]
    )
    assert suite.stack("power")[0].tobytes() == power(alone).tobytes()


@pytest.mark.long
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGUSR1])
def test_jobs_share_a_suite_and_take_up_what_another_left(tmp_path, ending):
    (tmp_path / "mine.py").write_text(HOOKS)
    path = write_toml(tmp_path / "p.toml", tables(tmp_path / "out", seeds="1..3"))
    job = start(
        ["-m", "onthefly", "suite", path, "--hook", "mine.py:Holds"], cwd=tmp_path, HOLD="1"
    )
    while not (tmp_path / "held").exists() and job.poll() is None:
        time.sleep(0.05)
    assert onthefly.run_suite(path, resume=True).missing == ["point0000/seed1"]
    job.send_signal(ending)
    (tmp_path / "go").touch()
    finish(job, -9 if ending == signal.SIGKILL else 75)
    suite = onthefly.run_suite(path, resume=True)
    alone = onthefly.simulate(tables(tmp_path / "alone") | {"suite": None})
    assert_same_bits(all_arrays(suite[0].directory), all_arrays(alone.directory))


@pytest.mark.long
def test_each_half_of_the_ranks_makes_a_run_of_its_own(tmp_path):
    path = write_toml(
        tmp_path / "p.toml", {k: v for k, v in tables("unused").items() if k != "suite"}
    )
    script = f"""
import onthefly
from mpi4py import MPI
half = MPI.COMM_WORLD.rank // 2
settings = [f"initial.seed={{half}}", f"output.directory=half{{half}}"]
onthefly.simulate({str(path)!r}, settings=settings, communicator=MPI.COMM_WORLD.Split(half))
"""
    launch(["-c", script], ranks=3, cwd=tmp_path)
    suite = onthefly.run_suite(tables(tmp_path / "out", seeds=[0, 1]))
    for half, run in enumerate(suite):
        assert_same_bits(all_arrays(tmp_path / f"half{half}"), all_arrays(run.directory))


@pytest.mark.long
def test_the_power_goes_as_the_square_of_sigma8(tmp_path):
    design = {"design": "steps", "vary": {"cosmology.sigma8": [0.79, 0.86]}}
    suite = onthefly.run_suite(tables(tmp_path, seeds=[1], paired=True, **design))
    slopes = suite.derivative(lambda run: np.log(power(run)), "cosmology.sigma8")
    np.testing.assert_allclose(slopes[:2] * suite[0].cosmology.sigma8, 2, atol=0.03)


@pytest.mark.long
def test_the_variance_is_gaussian_and_a_control_variate_takes_it_out(tmp_path):
    given = tables(tmp_path, 16, seeds="1..30") | {"report": {}, "checkpoint": {"at_end": False}}
    given["output"]["snapshots"] = [0.0]
    suite = onthefly.run_suite(given)
    assert "Correlation of P(k)" in (tmp_path / "report.html").read_text()
    table, plain = suite[0].power_spectrum(0.0), suite.stack(power)
    low = table["k"] < 0.1
    ratios = np.diag(suite.covariance(power)) / (2 * plain.mean(axis=0) ** 2 / table["modes"])
    assert ratios[low].mean() == pytest.approx(1, abs=3 * np.sqrt(2 / 29 / low.sum()))
    identity = suite.precision(power) @ suite.covariance(power)
    np.testing.assert_allclose(identity, np.eye(len(low)) * (28 - len(low)) / 29, atol=1e-9)

    def poles(run, is_controlled):
        particles = run.table("snapshots", 0.0, "PartType1")
        points = particles["Coordinates"] + particles["Velocities"] * [0.01, 0, 0]
        control = run.zeldovich(0.0, redshift_space=True) if is_controlled else None
        found = statistics.power_multipoles(
            points, 400, [0.01, 0.04, 0.06, 0.08], axis=0, control=control
        )
        return [found.P0, found.P2]

    controlled = suite.stack(lambda run: run.power_spectrum(0.0, control_variate=True)["power"])
    for before, after in [
        (plain[:, low], controlled[:, low]),
        (suite.stack(lambda run: poles(run, False)), suite.stack(lambda run: poles(run, True))),
    ]:
        assert (before.var(axis=0) > 5 * after.var(axis=0)).all()
        assert (abs((after - before).mean(axis=0)) < 3.5 * before.std(axis=0) / np.sqrt(30)).all()
