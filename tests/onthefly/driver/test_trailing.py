"""The host's part of an epoch goes on beside the steps, as it does on a GPU."""

import threading

import pytest

import onthefly
from onthefly.driver.job import Job
from onthefly.driver.progress import StepReport
from onthefly.products.associations.hooks import HaloCleaning
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet, write_toml

TABLES = {
    "box": {"size": 8.0, "particles_per_side": 16},
    "initial": {"power_spectrum": "eisenstein_hu", "redshift": 9.0},
    "gravity": {"accuracy": "fast"},
    "halos": {"min_particles": 20},
    "subsamples": {"fraction_a": 0.1, "fraction_b": 0.3},
    "output": {"redshifts": [1.0, 0.7, 0.4, 0.0], "snapshots": [0.5]},
}
CONE = {"observer": [1, 2, 3], "max_redshift": 0.01, "nside": 4}
ON_CPUS_TOO = """from onthefly.driver.job import Job
Job._trails = property(lambda _: True, lambda *_: None)
from onthefly.cli.main import run_and_exit; run_and_exit("run")"""


@pytest.fixture
def trailing(monkeypatch):
    monkeypatch.setattr(Job, "_trails", property(lambda _: True, lambda *_: None), raising=False)


def test_a_step_ends_while_an_epoch_is_still_being_cleaned(tmp_path, monkeypatch, trailing):
    finish, report = HaloCleaning.finish_epoch, StepReport.on_step
    has_stepped, waited = threading.Event(), []

    def finish_after_a_step(self, state, taken):
        if state.redshift == 1:
            assert state._particles is state.products["halos"].members is None
            waited.append(has_stepped.wait(30))
        finish(self, state, taken)

    def note_a_step(self, state):
        report(self, state)
        if state.redshift < 1:
            has_stepped.set()

    monkeypatch.setattr(HaloCleaning, "finish_epoch", finish_after_a_step)
    monkeypatch.setattr(StepReport, "on_step", note_a_step)
    assert onthefly.simulate(quiet(tmp_path, TABLES)).halos(1.0, cleaned=True).row_count > 0
    assert waited == [True]


def test_its_error_ends_the_run_and_the_checkpoint_before_it_resumes(
    tmp_path, monkeypatch, trailing
):
    finish = HaloCleaning.finish_epoch
    tables = TABLES | {"checkpoint": {"every_steps": 3}}

    def fail(self, state, taken):
        if state.redshift == 0.4:
            raise ZeroDivisionError
        finish(self, state, taken)

    monkeypatch.setattr(HaloCleaning, "finish_epoch", fail)
    with pytest.raises(ZeroDivisionError):
        onthefly.simulate(quiet(tmp_path / "a", tables))
    monkeypatch.setattr(HaloCleaning, "finish_epoch", finish)
    onthefly.simulate(quiet(tmp_path / "a", tables), resume=True)
    monkeypatch.undo()
    onthefly.simulate(quiet(tmp_path / "b", tables))
    assert_same_bits(all_arrays(tmp_path / "a"), all_arrays(tmp_path / "b"))


@pytest.mark.parametrize(
    "more",
    [{}, {"trees": {"links": "associations"}}, {"subhalos": {}, "lightcone": [CONE]}],
    ids=["default", "links from associations", "hooks that wait"],
)
def test_three_ranks_give_the_bits_of_one_that_does_all_in_turn(tmp_path, more):
    onthefly.simulate(quiet(tmp_path / "a", TABLES | more))
    parameters = write_toml(tmp_path / "params.toml", quiet(tmp_path / "b", TABLES | more))
    launch(["-c", ON_CPUS_TOO, parameters], ranks=3)
    assert_same_bits(all_arrays(tmp_path / "b"), all_arrays(tmp_path / "a"))
