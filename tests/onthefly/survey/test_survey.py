"""`onthefly survey` on a run's cones, against healpy's membership and astropy's volumes."""

import healpy
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import stats

import onthefly
from onthefly import statistics
from onthefly.cli.main import main
from onthefly.survey.choices import SurveyOptions
from onthefly.survey.radial import RadialSelection
from tests.support.runs import launch

KNOTS, DENSITIES = [0.004, 0.008, 0.014], [0.01, 0.04, 0.025]
RA, DEC = healpy.pix2ang(8, np.arange(768), lonlat=True)
MASK = np.where(RA < 120, 0.5, 1.0) * (DEC > -30)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    healpy.write_map(folder / "mask.fits", MASK)
    np.savetxt(folder / "nz.txt", np.transpose([KNOTS, DENSITIES]))
    return {"mask": folder / "mask.fits", "nz": folder / "nz.txt"}


def survey(run, folder, model="sham", **choices):
    notes = onthefly.make_survey(run.directory, model, folder, **choices)
    return fits.getdata(folder / "data.fits"), fits.getdata(folder / "randoms.fits"), notes


def test_data_and_randoms_follow_the_mask_and_the_target(run, inputs, tmp_path):
    data, randoms, notes = survey(run, tmp_path, **inputs)
    z = np.linspace(KNOTS[0], KNOTS[-1], 1001)
    volumes = FlatLambdaCDM(100, run.cosmology.omega_m).differential_comoving_volume(z).value
    counts = np.cumsum(np.interp(z, KNOTS, DENSITIES) * volumes) * 1e-5 * 4 * np.pi * MASK.mean()
    assert len(data) == pytest.approx(counts[-1], rel=0.06)
    assert len(randoms) == pytest.approx(20 * counts[-1], rel=0.003)
    assert (
        stats.kstest(randoms["Z"], lambda x: np.interp(x, z, counts / counts[-1])).statistic < 0.005
    )
    for rows, tolerance in ((data, 0.04), (randoms, 0.003)):
        seen = MASK[healpy.ang2pix(8, rows["RA"], rows["DEC"], lonlat=True)]
        np.testing.assert_array_equal(rows["COMPLETENESS"], seen)
        assert seen.min() == 0.5
        assert (seen < 1).mean() == pytest.approx(MASK[MASK < 1].sum() / MASK.sum(), abs=tolerance)
        whole = np.interp(rows["Z"], KNOTS, DENSITIES, 0, 0)
        np.testing.assert_allclose(rows["NX"], whole * rows["COMPLETENESS"])
        np.testing.assert_allclose(rows["WEIGHT"] / rows["WEIGHT_FKP"], 1 + 7000 * rows["NX"])
    cone = run.lightcone("sham")
    np.testing.assert_array_equal(data["Z"], cone["observed_redshift"][data["CONE_ROW"]])
    assert len(notes) == 1
    assert "structures repeat" in notes[0]
    assert "Footprint" in (tmp_path / "survey.html").read_text()


def test_randoms_against_randoms_are_not_clustered(run, inputs, tmp_path):
    sets = [survey(run, tmp_path / str(n), randoms=n, seed=n, **inputs)[1] for n in (3, 8)]
    points = (statistics.sky_positions(r["RA"], r["DEC"], r["Z"], run.cosmology) for r in sets)
    found = statistics.landy_szalay(*points, [1, 2, 3, 4], mu_edges=10, regions=30).multipoles()
    assert (np.abs(found.values) < 4 * found.errors).all()
    assert found.errors[0].max() < 0.02


@pytest.mark.parametrize(("shape", "law"), [("gaussian", "norm"), ("lorentzian", "cauchy")])
def test_redshift_errors(run, tmp_path, shape, law):
    data = survey(run, tmp_path, redshift_error=10.0, error_shape=shape, randoms=0.0)[0]
    exact = run.lightcone("sham")["observed_redshift"][data["CONE_ROW"]]
    errors = ((data["Z"] - exact) / (1 + exact) * 299792.458 / 10)[
        exact < 0.012
    ]  # far from the cut
    assert len(errors) > 5000
    assert stats.kstest(errors, law).pvalue > 0.001


def test_the_mock_s_density_is_that_of_its_redshifts_with_their_errors(run):
    """Against a million points of the mock's mean density, moved by such errors."""
    depths = 0.0, float(run.cosmology.comoving_distance(a=1 / 1.35))
    exact = RadialSelection(run, SurveyOptions(model="hod"), depths, [])
    blurred = RadialSelection(run, SurveyOptions(model="hod", redshift_error=6000.0), depths, [])
    rng = np.random.default_rng(0)
    z = rng.choice(exact.edges[1:], 10**6, p=exact.counts / exact.counts.sum())
    z += (1 + z) * rng.normal(0, 6000 / 299792.458, len(z))
    found = np.histogram(z, blurred.edges[::512])[0] * exact.counts.sum() / len(z)
    np.testing.assert_allclose(found, blurred.counts.reshape(8, -1).sum(axis=1), rtol=0.06)
    assert blurred.mock(0.02) > 1.5 * exact.mock(0.02)


@pytest.mark.long
def test_a_narrow_field_with_its_own_redshifts_and_lensing(run, tmp_path):
    choices = {"cone": 1, "random_redshifts": "data", "redshift_range": (0.1, 0.3)}
    data, randoms, _ = survey(run, tmp_path, "hod", **choices)
    cap = 2 * np.pi * (1 - np.cos(np.radians(1.5)))
    assert fits.getheader(tmp_path / "data.fits", 1)["AREA"] == pytest.approx(
        cap / np.radians(1) ** 2, rel=2e-3
    )
    ways = healpy.ang2vec(randoms["RA"], randoms["DEC"], lonlat=True)
    drops = 1 - ways @ [1, 0.37, 0.61] / np.linalg.norm([1, 0.37, 0.61])
    assert stats.kstest(2 * np.pi * drops / cap, "uniform").statistic < 0.01
    assert stats.ks_2samp(data["Z"], randoms["Z"]).statistic < 0.01
    data, randoms, notes = survey(run, tmp_path / "lensed", "hod", lensing=True, **choices)
    assert "its rim has no lensing" in notes[0]
    known = np.isfinite(run.lensing(0.3, 1)["kappa"])
    for rows in (data, randoms):
        assert known[healpy.ang2pix(256, rows["RA"], rows["DEC"], lonlat=True)].all()
    assert np.isfinite(data["KAPPA"]).all()
    # Shells with no galaxy between them are summed before their transform, which rounds otherwise.
    np.testing.assert_allclose(
        data["GAMMA2"], run.lensing_of("hod", 1)["gamma2"][data["CONE_ROW"]], atol=1e-8
    )


def test_the_command_gives_the_same_files_on_any_ranks_and_replaces_none(
    run, inputs, tmp_path, capsys
):
    words = [
        "survey",
        run.directory,
        "--model",
        "elg",
        "--mask",
        inputs["mask"],
        "--redshift-error",
        50,
    ]
    words = [*map(str, words), "--to"]
    launch(["-m", "onthefly", *words, tmp_path / "three"], ranks=3)
    assert main([*words, str(tmp_path / "one")]) == 0
    for name in ("data.fits", "randoms.fits"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "three" / name).read_bytes()
    assert main([*words, str(tmp_path / "one")]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*words, str(tmp_path / "one"), "--overwrite"]) == 0


def test_it_says_what_the_mock_cannot_give(run, inputs, tmp_path):
    (tmp_path / "nz").write_text("0.005 0.2\n0.1 0.2\n")
    data, randoms, notes = survey(run, tmp_path, nz=tmp_path / "nz")
    assert ["too shallow" in notes[0], "too sparse" in notes[1]] == [True, True]
    assert data["Z"].max() < 0.015
    assert len(randoms) == pytest.approx(20 * len(data), rel=0.05)
    notes = survey(run, tmp_path / "narrow", "lrg", cone=1, mask=inputs["mask"])[2]
    assert "of the mask lies outside" in notes[0]
    healpy.write_map(tmp_path / "south.fits", 1.0 * (DEC < -30))
    for choices, cause in [
        ({"redshift_range": (0.5, 1)}, "too shallow"),
        ({"cone": 1, "mask": tmp_path / "south.fits"}, "no sky in common"),
        ({"cone": 2}, "nothing in"),
        ({"redshift_error": 0.001}, "km/s"),
    ]:
        with pytest.raises(onthefly.InputError, match=cause):
            survey(run, tmp_path / "none", **choices)
    assert not (tmp_path / "none").exists()
