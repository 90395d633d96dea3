"""A fault changes no physics, hangs nothing, and leaves a run that can be finished."""

import os
import re
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import onthefly
from nbody import Cosmology, InputError
from nbody.initial import boltzmann
from onthefly.driver import estimates
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from onthefly.products.lightcone.geometry import SkyRegion
from tests.support.boxes import read_gadget
from tests.support.runs import all_arrays, assert_same_bits, finish, launch, quiet, start
from tests.support.small_run import PARAMETERS

TINY = {
    "box": {"size": 10.0, "particles_per_side": 8},
    "initial": {"power_spectrum": "eisenstein_hu"},
    "output": {"redshifts": [2.0, 1.0]},
}


def plan(*settings):
    return plan_run(read_parameters(TINY, settings))


class Keeper(onthefly.Hook):
    def __init__(self, kept=None):
        self.kept = kept

    def get_state(self):
        return {"kept": self.kept}

    def set_state(self, state):
        self.kept = state["kept"]


def test_a_state_comes_back_with_its_keys_and_types(tmp_path):
    kept = {
        0.5: [np.arange(3), np.ones((2, 2), np.float32)],
        (1, "a"): {2: np.float32(0.1), "2": None, True: {7}},
        np.int64(3): (float("inf"), "text", []),
    }
    onthefly.simulate(quiet(tmp_path, TINY), [Keeper(kept)])
    onthefly.simulate(quiet(tmp_path, TINY), [again := Keeper(0)], resume=True)
    assert repr(again.kept) == repr(kept)


def test_a_state_that_cannot_be_stored_is_refused_at_once_and_at_the_end_costs_no_trees(tmp_path):
    with pytest.raises(InputError, match=r"Keeper\.0 holds a PosixPath under 'kept'"):
        onthefly.simulate(quiet(tmp_path / "early", TINY), [Keeper([tmp_path])])
    assert not (tmp_path / "early/progress.json").exists()

    class Late(Keeper):
        def on_epoch(self, state):
            self.kept = tmp_path if state.redshift == 1 else None

    assert onthefly.simulate(quiet(tmp_path / "late", TINY), [Late()]).trees().redshifts[-1] == 1


class Failing(Keeper):
    def on_epoch(self, state):
        assert state.redshift > 1.6, "too late"


@pytest.fixture(scope="module")
def failed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("failed")
    with pytest.raises(AssertionError, match="too late"):
        onthefly.simulate(quiet(folder / "out", PARAMETERS), [Failing(1)])
    onthefly.simulate(quiet(folder / "whole", PARAMETERS))
    return folder


@pytest.mark.parametrize("name", ["Failing", "clumps", "lightcone", "galaxies.hod", "statistics"])
def test_a_run_is_finished_without_what_failed(failed, tmp_path, name):
    tables = quiet(shutil.copytree(failed / "out", tmp_path / "out"), PARAMETERS)
    with pytest.raises(InputError, match="--without"):
        onthefly.simulate(tables, resume=True)
    run = onthefly.simulate(tables, [Failing()], resume=True, without=["Failing", name])
    ours, whole = (
        {
            key: values
            for key, values in all_arrays(folder).items()
            if name.replace(".", "/") not in key.partition(":")[0]
        }
        for folder in (run.directory, failed / "whole")
    )
    assert_same_bits(ours, whole)
    assert run.halos(2.0).row_count > 0
    assert run.trees("subhalos").row_count > 0


def test_what_another_product_needs_cannot_be_given_up(failed):
    with pytest.raises(InputError, match="--without halos: another product needs it"):
        onthefly.simulate(quiet(failed / "out", PARAMETERS), resume=True, without=["halos"])
    with pytest.raises(InputError, match=r"the products are .*halos, "):
        onthefly.simulate(quiet(failed / "out", PARAMETERS), resume=True, without=["subhalo"])


@pytest.mark.parametrize(
    ("deed", "status", "cause"),
    [
        ("raise onthefly.StoppedEarly", 75, ""),
        ("state.communicator.sum(1)", 1, "Odd.on_step made a collective call on rank 1"),
        ("state.communicator.gather_all(1)", 1, "Odd.on_step made a collective call on rank 1"),
    ],
)
def test_what_one_rank_alone_does_ends_them_all(tmp_path, deed, status, cause):
    script = f"""
import onthefly
class Odd(onthefly.Hook):
    def on_step(self, state):
        state.communicator.barrier()
        if state.step == 3 and state.communicator.rank == 1:
            {deed}
onthefly.simulate({quiet(tmp_path, TINY)}, [Odd()])
"""
    assert cause in launch(["-c", script], status, ranks=3).stderr


def test_ranks_go_on_after_an_error_that_all_of_them_raise_in_a_hook(tmp_path):
    script = f"""
import contextlib, onthefly
class Refusing(onthefly.Hook):
    def on_step(self, state):
        with state.communicator.agreeing_on_input():
            if refuses:
                raise onthefly.InputError("no")
for refuses in (True, False):
    with contextlib.suppress(onthefly.InputError):
        onthefly.simulate({quiet(tmp_path, TINY)}, [Refusing()], overwrite=True)
"""
    launch(["-c", script], ranks=2)
    assert (tmp_path / "summary.json").exists()


def test_ranks_with_different_parameters_are_refused(tmp_path):
    script = f"""
import os, onthefly
tables = {quiet(tmp_path / "out", TINY)}
tables["initial"]["seed"] = int(os.environ["PMI_RANK"])
try:
    onthefly.simulate(tables)
except onthefly.InputError as error:
    print(error)
"""
    said = launch(["-c", script], ranks=2).stdout
    assert said.count("initial.seed is 0 on rank 0 and 1 on rank 1") == 2
    assert not (tmp_path / "out").exists()


def test_rows_of_any_length_are_gathered_in_short_messages():
    script = """
import numpy as np
from nbody.parallel.communicator import world
ranks = world()
ranks.largest_message = 24
parts = [np.arange(50 * rank) + rank for rank in range(ranks.size)]
assert ranks.gather_rows(parts[ranks.rank]).tolist() == np.concatenate(parts).tolist()
"""
    launch(["-c", script], ranks=3)


@pytest.mark.long
def test_a_stop_signal_to_every_process_spares_camb(tmp_path):
    tables = quiet(tmp_path / "out", TINY | {"initial": {}})
    job = start(
        ["-c", f"import onthefly; onthefly.simulate({tables})"], XDG_CACHE_HOME=str(tmp_path)
    )

    def cambs():
        children = Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()
        return [int(c) for c in children if b"camb" in Path(f"/proc/{c}/cmdline").read_bytes()]

    while not (found := cambs()):
        time.sleep(0.05)
    for process in (job.pid, *found):
        os.kill(process, signal.SIGTERM)
    finish(job, 75)
    assert onthefly.open(tmp_path / "out").parameters["initial"]["power_spectrum"] == "camb"


def test_no_damage_to_the_cache_reaches_the_spectrum(tmp_path, monkeypatch):
    k = np.geomspace(1e-4, 25, 40)
    monkeypatch.setattr(boltzmann, "_computed", lambda _: np.array([k, 1 / k, 2 / k]))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    sound = boltzmann.solve(Cosmology(), 1.0, 1.0).spectrum.power
    [path] = tmp_path.rglob("*.npz")
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert boltzmann.solve(Cosmology(), 1.0, 1.0).spectrum.power.tolist() == sound.tolist()


CONE = "lightcone={observer=[0,0,0], max_redshift=0.01, half_angle=1, source_redshifts=[0.01]}"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["cosmology.w0=-5", "cosmology.wa=4.9", "output.redshifts=[-0.99]"], "big rip"),
        (["cosmology.omega_b=0.02237"], "name it omega_b_h2"),
        (["cosmology.omega_b=0.05", "cosmology.omega_b_h2=0.02"], "only one"),
        (["cosmology.omega_m=0.3", "cosmology.omega_cdm_h2=0.1"], "only one"),
    ],
)
def test_what_cannot_finish_or_has_two_meanings_is_refused(settings, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        plan(*settings)


def test_the_lensing_s_transforms_count_in_the_memory(monkeypatch):
    monkeypatch.setattr(estimates, "_machine_memory", lambda: 17e9)
    lensed = [CONE, "output.redshifts=[0]", "lightcone.0.nside=4096"]
    estimates.check_memory(plan(*lensed), 8, 8)  # 7 GB, on one of them
    with pytest.raises(InputError, match="lensing at a lower nside"):
        estimates.check_memory(plan(*lensed, "lightcone.0.source_redshifts=[0.01, 0.005]"), 8, 8)


def test_physical_densities_give_abacussummit_s_cosmology():
    found = plan("cosmology.omega_b_h2=0.02237", "cosmology.omega_cdm_h2=0.12").physics.cosmology
    assert (found.omega_b, found.omega_m) == pytest.approx((0.049302, 0.315192), rel=1e-5)
    meant = plan("cosmology.omega_b=0.02237", "cosmology.omega_b_h2=0.01015")
    assert meant.physics.cosmology.omega_b == 0.02237


def test_a_run_of_few_baryons_resumes_from_its_own_file(tmp_path):
    onthefly.simulate(quiet(tmp_path, TINY), settings=["cosmology.omega_b_h2=0.01"])
    run = onthefly.simulate(tmp_path / "params.toml", resume=True)
    assert run.cosmology.omega_b == pytest.approx(0.01 / 0.6736**2)


@pytest.mark.long
def test_halos_outlast_the_present(tmp_path):
    tables = TINY | {"box": {"size": 16.0, "particles_per_side": 24}}
    run = onthefly.simulate(quiet(tmp_path, tables, redshifts=[0.0, -0.9], snapshots=[-0.9]))
    now, then = run.halos(0.0), run.halos(-0.9)
    assert (then["N"] >= 50).sum() >= 0.7 * (now["N"] >= 50).sum() > 5
    positions = read_gadget(tmp_path / "snapshots/z-0.900.hdf5")[1].astype(float) % 16
    radii = np.cbrt(3 * then["N"] / (4 * np.pi * then.attributes["SODensityL1"])) * 16 / 24
    inside = KDTree(positions, boxsize=16).query_ball_point(
        then["x_L2com"].astype(float) % 16, radii, return_length=True
    )
    assert np.median(inside / then["N"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("ra_range", "dec_range"),
    [((0, 360), (89.5, 90)), ((0, 360), (-1, 1)), ((350, 20), (-80, 85)), ((100, 20), (10, 30))],
)
def test_a_field_s_ranges_sift_spheres_tightly_and_lose_none(ra_range, dec_range):
    rng, region = np.random.default_rng(0), SkyRegion(ra_range=ra_range, dec_range=dec_range)
    ways, steps = (v / np.linalg.norm(v, axis=1)[:, None] for v in rng.normal(size=(2, 10**5, 3)))
    assert region.may_touch(ways, 1e-3).mean() < 1.2 * region.fraction + 2e-3
    for radius in (0.03, 0.5):
        assert region.may_touch(ways, radius)[region.contains(ways + 0.999 * radius * steps)].all()
