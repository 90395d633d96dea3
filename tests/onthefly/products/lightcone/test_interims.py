"""A cone's halos and galaxies do not depend on the epochs that are written, nor these on cones."""

import shutil

import numpy as np
import pytest

import onthefly
from tests.support.runs import all_arrays, assert_same_bits, launch, quiet, write_toml

CONE = {"observer": [3, 7, 1], "max_redshift": 1.2, "half_angle": 0.4, "nside": 1}
CONE |= {"halo_columns": ["M200c", "sigmar_L2com"]}
TABLES = {
    "box": {"size": 12.0, "particles_per_side": 20},
    "initial": {"power_spectrum": "eisenstein_hu"},
    "gravity": {"accuracy": "fast"},
    "halos": {"min_particles": 15},
    "output": {"redshifts": [0.9, 0.2], "snapshots": [0.1]},
    "clumps": {},
    "galaxies": {"hod": {"log_m_cut": 11.8, "log_m1": 12.8}, "sham": {"min_stellar_mass": 0}},
    "checkpoint": {"every_steps": 1},
}


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    return onthefly.simulate(quiet(tmp_path_factory.mktemp("run"), TABLES | {"lightcone": CONE}))


def test_interims_span_the_cone_and_are_no_epochs(sparse):
    assert sparse.redshifts == [0.9, 0.2]
    times = np.log1p(sorted(sparse.redshifts + sparse.interim_redshifts))
    assert np.expm1(times[0]) == pytest.approx(0.1)
    assert times[-2] < np.log1p(1.2) <= times[-1]
    assert np.diff(times).max() < 0.15 + 0.1  # the interval, and a step
    for what in ("halos", "hod", "sham"):
        redshifts = sparse.lightcone(what)["redshift"]
        assert redshifts.max() > 1.15
        assert np.histogram(redshifts, np.linspace(0.3, 1.2, 7))[0].all()


def test_rows_lead_to_the_catalogues(sparse):
    halos = sparse.lightcone("halos")
    for redshift in np.unique(halos["catalog_redshift"]):
        own = halos["catalog_redshift"] == redshift
        for name in ("HaloIndex", "M200c", "sigmar_L2com"):
            expected = sparse.halos(float(redshift))[name][halos["halo_row"][own]]
            np.testing.assert_array_equal(halos[name][own], expected)
    assert halos.units["M200c"] == "Msun/h"
    with pytest.raises(onthefly.InputError, match="no column M200; did you mean M200"):
        onthefly.simulate(TABLES | {"lightcone": CONE | {"halo_columns": "M200"}})


def test_interims_change_nothing_else(sparse, tmp_path):
    onthefly.simulate(quiet(tmp_path, TABLES))
    arrays = {n: v for n, v in all_arrays(sparse.directory).items() if "lightcone" not in n}
    assert_same_bits(arrays, all_arrays(tmp_path))


def test_a_mock_gives_the_run_s_own_cones(sparse, tmp_path):
    again = onthefly.make_mocks(sparse.directory, to=tmp_path)
    own = {n: v for n, v in all_arrays(sparse.directory).items() if "galaxies" in n}
    assert_same_bits(all_arrays(tmp_path), own)
    assert again.lightcone("hod").row_count == sparse.lightcone("hod").row_count


def test_a_cone_opens_without_the_interims_catalogues(sparse, tmp_path):
    copy = shutil.copytree(sparse.directory, tmp_path / "out")
    shutil.rmtree(copy / "lightcone/interims")
    assert_same_bits(dict(onthefly.open(copy).lightcone("hod")), dict(sparse.lightcone("hod")))


@pytest.mark.long
def test_a_resume_between_interims_on_other_ranks_has_the_same_bits(sparse, tmp_path):
    class Failing(onthefly.Hook):
        def on_step(self, state):
            if state.redshift < 0.45:
                raise RuntimeError

    tables = quiet(tmp_path / "out", TABLES | {"lightcone": [CONE]})
    with pytest.raises(RuntimeError):
        onthefly.simulate(tables, [Failing()])
    launch(["-m", "onthefly.run", write_toml(tmp_path / "p.toml", tables), "--resume"], ranks=3)
    assert_same_bits(all_arrays(tmp_path / "out"), all_arrays(sparse.directory))


@pytest.mark.long
def test_two_epochs_give_the_cone_and_the_progenitors_of_eleven(tmp_path):
    def simulate(name, redshifts, **more):
        cone = CONE | {"max_redshift": 1.0, "half_angle": 3.0}
        tables = {
            "box": {"size": 64.0, "particles_per_side": 48},
            "initial": {"power_spectrum": "eisenstein_hu", "seed": 5},
            "galaxies": {"hod": {}},
            "lightcone": cone,
        }
        return onthefly.simulate(quiet(tmp_path / name, tables | more, redshifts=redshifts))

    few, many = simulate("few", [1.0, 0.0]), simulate("many", [n / 10 for n in range(11)])
    for what in ("halos", "hod"):
        counts = [(abs(r.lightcone(what)["redshift"] - 0.5) < 0.2).sum() for r in (few, many)]
        assert counts[0] == pytest.approx(counts[1], rel=0.05)
    everywhere, usual, near = (onthefly.relink(few, radius=r) for r in (32.0, None, 2.0))
    links = [(trees["DescendantIndex"] >= 0).sum() for trees in (everywhere, usual, near)]
    assert links[0] == links[1] > links[2]
