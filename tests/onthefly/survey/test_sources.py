"""`onthefly sources`, against its inputs, the cone's maps and the definitions of its shapes."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import stats

import onthefly
from nbody import InputError
from onthefly.cli.main import main
from onthefly.io.redshift_table import Options, read_tomographic_bins
from tests.support.runs import launch

Z = np.linspace(0.001, 0.024, 47)
BINS = np.array([np.exp(-(((Z - middle) / 0.003) ** 2) / 2) for middle in (0.01, 0.017)])
SKY = 4 * np.pi / np.radians(1 / 60) ** 2


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("sources") / "nz.txt"
    np.savetxt(path, np.transpose([Z, *BINS[::-1]]), header="Z_MID BIN2 BIN1")
    return path


def sources(run, folder, nz, density=1e-3, **choices):
    onthefly.make_sources(run.directory, folder, nz=nz, density=density, **choices)
    return fits.getdata(folder / "sources.fits")


def test_they_follow_the_mask_the_bins_and_the_errors(run, table, tmp_path):
    dec = healpy.pix2ang(8, np.arange(768), lonlat=True)[1]
    healpy.write_map(tmp_path / "mask.fits", mask := np.where(dec > 0, 1.0, 0.5) * (dec > -30))
    found = sources(run, tmp_path, table, [1e-3, 2e-3], mask=tmp_path / "mask.fits", bias=0)
    for number, shape in enumerate(BINS, 1):
        own, before = found[found["BIN"] == number], np.cumsum(shape) - shape / 2 - shape[0] / 2
        assert len(own) == pytest.approx(number * 1e-3 * SKY * mask.mean(), rel=0.01)
        assert (
            np.abs(
                np.interp(np.sort(own["Z"]), Z, before / before[-1]) - np.linspace(0, 1, len(own))
            ).max()
            < 0.006
        )
    seen = mask[healpy.ang2pix(8, found["RA"], found["DEC"], lonlat=True)]
    assert seen.min() == 0.5
    assert (seen < 1).mean() == pytest.approx(mask[mask < 1].sum() / mask.sum(), abs=0.004)
    errors = (found["ZPHOT"] - found["Z"]) / (1 + found["Z"]) / 0.05
    assert stats.kstest(errors, "norm").statistic < 0.005
    assert [found[e].std() for e in ("E1", "E2")] == pytest.approx([0.26, 0.26], rel=0.005)
    assert np.hypot(found["E1"], found["E2"]).max() < 1


def own_contrast(run, found):
    """The contrast in each source's pixel and shell, and that shell's map."""
    pixels = healpy.ang2pix(16, found["RA"], found["DEC"], lonlat=True)
    for path in run.lightcone_maps():
        header = fits.getheader(path, 1)
        rows = (found["Z"] > header["Z_MIN"] + 1e-7) & (found["Z"] < header["Z_MAX"] - 1e-7)
        volume = 4 * np.pi / 3 * (header["CHI_MAX"] ** 3 - header["CHI_MIN"] ** 3) / 3072
        if rows.sum() > 3000:
            yield rows, pixels[rows], healpy.read_map(path) * run.box.spacing**3 / volume - 1


@pytest.mark.parametrize("bias", [0.5, 1.0, 1.5])
def test_they_trace_the_matter_with_their_bias(run, table, tmp_path, bias):
    found = sources(run, tmp_path, table, 4e-3, bias=bias)
    slopes = []
    for _, pixels, contrast in own_contrast(run, found):
        counts = np.bincount(pixels, minlength=3072)
        ours, matter = (healpy.ud_grade(m / m.mean(), 1) - 1 for m in (counts, contrast + 1))
        slopes.append((ours @ matter, matter @ matter))
    assert np.divide(*np.sum(slopes, axis=0)) == pytest.approx(bias, rel=0.05)


def test_shapes_are_the_reduced_shear_and_the_tidal_field(run, table, tmp_path):
    plain = sources(run, tmp_path / "plain", table, shape_noise=0)
    np.testing.assert_allclose(plain["E1"], plain["GAMMA1"] / (1 - plain["KAPPA"]), rtol=1e-5)
    assert plain["GAMMA2"].std() > 0
    found = sources(run, tmp_path, table, shape_noise=0, ia_amplitude=0.5)
    np.testing.assert_allclose(found["E2"], found["IA2"] + found["GAMMA2"], atol=1e-5)
    rows, pixels, contrast = next(own_contrast(run, found))
    degrees = np.arange(48.0)
    factors = np.sqrt(
        np.maximum(0, (degrees + 2) * (degrees - 1)) / np.maximum(1, degrees**2 + degrees)
    )
    modes = healpy.almxfl(healpy.map2alm(contrast, iter=0), -factors)
    tides = np.array(healpy.alm2map_spin([modes, 0 * modes], 16, 2, 47))[:, pixels]
    z = found["Z"][rows].mean()
    growth = run.cosmology.growth(z=z).first / run.cosmology.growth(z=0).first
    expected = -0.5 * 0.0139 * run.cosmology.omega_m / growth * tides
    ours = [found[name][rows] for name in ("IA1", "IA2")]
    np.testing.assert_allclose(ours, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.long
def test_the_command_gives_the_same_file_on_three_ranks(run, table, tmp_path):
    one = sources(run, tmp_path / "one", table, [1e-4, 2e-4], ia_amplitude=1.0, bias=1.2)
    flags = ["--nz", table, "--density", 1e-4, 2e-4, "--ia-amplitude", 1, "--bias", 1.2]
    launch(["-m", "onthefly", "sources", run.directory, *flags, "--to", tmp_path], ranks=3)
    assert fits.getdata(tmp_path / "sources.fits").tobytes() == one.tobytes()


def test_tables_as_the_surveys_publish_them(run, tmp_path):
    half = (Z[1] - Z[0]) / 2
    des = Table([Z - half, Z, Z + half, *BINS], names=["Z_LOW", "Z_MID", "Z_HIGH", "BIN1", "BIN2"])
    parts = [
        fits.BinTableHDU(des[des.colnames[:4]], name="nz_lens"),
        fits.BinTableHDU(des, name="nz_source"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "des.fits")
    np.savetxt(tmp_path / "lsst.txt", np.transpose([Z, *BINS]))
    for number, shape in enumerate(BINS):
        np.savetxt(
            tmp_path / f"kids{number}.asc",
            np.transpose([Z - half, shape / shape.sum() / half / 2]),
            header="binstart, density",
        )
    for names in (["des.fits"], ["lsst.txt"], ["kids0.asc", "kids1.asc"]):
        bins = [
            each
            for name in names
            for each in read_tomographic_bins(
                tmp_path / name, run.cosmology, Options("", ""), (), None
            )
        ]
        means = [np.trapezoid(z * n, z) / np.trapezoid(n, z) for z, n in bins]
        assert means == pytest.approx(BINS @ Z / BINS.sum(axis=1), rel=0.003)


def test_what_cannot_be_made_is_refused_before_any_file(run, table, tmp_path, capsys):
    (deep := tmp_path / "deep.txt").write_text("z_min z_max dN/dz\n0.01 0.02 9\n0.02 0.03 1\n")
    for choices, cause in [
        ({"nz": deep}, r"bin 1: .* 5.00% are beyond it, which --cut-tail"),
        ({"density": [1, 2, 3]}, "--density has 3 numbers, and --nz has 2"),
        ({"density": 1e4}, "do not fit in memory"),
        ({"photo_z_edges": [0, 1]}, "cuts one n.z."),
        ({"cone": 2}, "no maps of a light cone 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            sources(run, tmp_path / "none", **{"nz": table} | choices)
    assert not (tmp_path / "none").exists()
    flags = ["--nz", str(deep), "--density", "1e-4", "--cut-tail", "--to", str(tmp_path)]
    assert main(["sources", str(run.directory), *flags]) == 0
    assert "mean redshift falls" in "".join(capsys.readouterr())


def test_a_folder_of_mocks_is_lensed_by_its_run(run, tmp_path):
    onthefly.make_mocks(run.directory, to=tmp_path / "mocks")
    for folder, name in ((run.directory, "own"), (tmp_path / "mocks", "again")):
        onthefly.make_survey(folder, "hod", tmp_path / name, lensing=True, randoms=0.0)
    own, again = (fits.getdata(tmp_path / name / "data.fits") for name in ("own", "again"))
    assert own["KAPPA"].std() > 0
    np.testing.assert_array_equal(own["KAPPA"], again["KAPPA"])
