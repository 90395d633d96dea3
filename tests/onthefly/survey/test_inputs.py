"""Masks and n(z) tables, as people save them."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table

from nbody import Cosmology, InputError
from onthefly.io.redshift_table import Options, read_redshift_table
from onthefly.survey.choices import SurveyOptions
from onthefly.survey.masks import read_mask
from onthefly.survey.radial import target_density

NESTED = np.random.default_rng(0).choice([0, 0.25, 1], 12 * 16**2).astype(np.float32)
RING = healpy.reorder(NESTED, n2r=True)
UNSEEN = np.where(RING > 0, RING, healpy.UNSEEN)


def listed(path, **header):
    pixels = np.flatnonzero(NESTED)
    Table({"HPXPIXEL": pixels, "EBV": 0 * pixels, "FRACAREA": NESTED[pixels]}, meta=header).write(
        path
    )


@pytest.mark.parametrize(
    ("name", "save", "options"),
    [
        ("a.fits", lambda p: healpy.write_map(p, RING), {}),
        ("a.fits.gz", lambda p: healpy.write_map(p, NESTED, nest=True, dtype="f8"), {}),
        ("a.fits", lambda p: healpy.write_map(p, UNSEEN), {}),
        ("a.fits", lambda p: healpy.write_map(p, UNSEEN, partial=True), {}),
        (
            "a.fits",
            lambda p: healpy.write_map(p, [0 * RING, RING], column_names=["a", "b"]),
            {"column": "b"},
        ),
        ("a.fits", lambda p: listed(p, HPXNSIDE=16, HPXNEST=True), {}),
        (
            "a.fits",
            lambda p: fits.writeto(p, np.where(RING > 0, RING, np.nan)),
            {"ordering": "ring"},
        ),
        ("a.npy", lambda p: np.save(p, NESTED), {"ordering": "nested"}),
    ],
)
def test_masks(tmp_path, name, save, options):
    save(tmp_path / name)
    found = read_mask(tmp_path / name, options.get("ordering"), options.get("column"))
    np.testing.assert_array_equal(found, NESTED)


def cut_short(path):
    healpy.write_map(path, RING)
    path.write_bytes(path.read_bytes()[:9000])


@pytest.mark.parametrize(
    ("save", "ordering", "cause"),
    [
        (lambda p: fits.writeto(p, RING), None, "--mask-ordering"),
        (lambda p: healpy.write_map(p, RING), "nested", "is RING"),
        (lambda p: healpy.write_map(p, 100 * RING), None, "0 to 100"),
        (lambda p: healpy.write_map(p, 0 * RING), None, "everywhere 0"),
        (
            lambda p: healpy.write_map(p, [RING, RING], column_names=["a", "b"]),
            None,
            "--mask-column",
        ),
        (lambda p: fits.writeto(p, RING[:-1]), "ring", "3071"),
        (lambda p: listed(p, HPXNEST=True), None, "NSIDE"),
        (lambda p: listed(p, HPXNEST=True, NSIDE=8), None, "does not have"),
        (lambda p: p.write_text("1 2 3"), None, "a.fits"),
        (lambda p: fits.writeto(p, np.array([RING] * 4)), "ring", r"shape \(4, 3072\)"),
        (lambda p: listed(p, HPXNEST=True, NSIDE=8192), None, "up to 4096"),
        (cut_short, None, "truncated"),
        (lambda p: None, None, "No such file"),
    ],
)
def test_masks_that_are_refused(tmp_path, save, ordering, cause):
    save(tmp_path / "a.fits")
    with pytest.raises(InputError, match=cause):
        read_mask(tmp_path / "a.fits", ordering, None)


BINS = [(0.15, 0.1, 0.2, 1e-4), (0.25, 0.2, 0.3, 3e-4), (0.35, 0.3, 0.4, 2e-4)]


@pytest.mark.parametrize(
    ("head", "row", "order"),
    [
        (
            "#area is 10 square degrees\n#zmid zlow zhigh n(z) Nbin Vol_bin\n",
            "{0} {1} {2} {3} 17 1e6\n",
            1,
        ),
        ("", "{0} {1} {2} {3} 0.5 1e6 17\n", 1),
        ("", "{1}\t{2}\t{3}\r\n", -1),
        ("\ufeffMy table\nN;z_min;z_max;nbar [h^3/Mpc^3];\n", "17;{1};{2};{3};\n", 1),
        ("z,nbar,note\n", "{0},{3},checked\n", 1),
        ("", "{1} {0} {2} {3}\n", 1),
        (",z,nz\n", "7,{0},{3}\n", 1),
        ("# z  n(z) [(h/Mpc)^3]\n\n", "{0} {3:.1E} # so\n", -1),
    ],
)
def test_tables(tmp_path, head, row, order):
    (tmp_path / "nz").write_bytes((head + "".join(row.format(*b) for b in BINS[::order])).encode())
    table = target_density(tmp_path / "nz", SurveyOptions(model="elg"), Cosmology())
    np.testing.assert_allclose(table.at([0.09, 0.15, 0.25, 0.35, 0.41]), [0, 1e-4, 3e-4, 2e-4, 0])
    assert table.at(0.225) == pytest.approx(3e-4 if "{1}" in row else 2.5e-4)


def test_a_fits_table_and_a_gap_between_bins(tmp_path):
    Table(rows=BINS[::2], names=["Z", "ZMIN", "ZMAX", "NBAR"]).write(tmp_path / "nz.fits")
    found = target_density(tmp_path / "nz.fits", SurveyOptions(model="elg"), Cosmology()).at(
        [0.1, 0.199, 0.201, 0.299, 0.3]
    )
    np.testing.assert_allclose(found, [1e-4, 1e-4, 0, 0, 2e-4])


@pytest.mark.parametrize(("units", "value"), [("dndz", 500), ("counts", 50)])
def test_numbers_per_square_degree(tmp_path, units, value):
    (tmp_path / "nz").write_text(f"0.4 0.5 {value}\n0.5 0.6 {value}\n")
    volume = FlatLambdaCDM(100, Cosmology().omega_m).differential_comoving_volume(0.47).value
    table = target_density(tmp_path / "nz", SurveyOptions(model="elg", nz_units=units), Cosmology())
    assert table.at(0.47) == pytest.approx(500 / (volume * np.radians(1) ** 2), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1 500\n0.2 600\n", "--nz-units"),
        ("z dN/dz\n0.1 0.01\n0.2 0.02\n", "named dndz"),
        ("".join(f"{z / 10} 0.1\n" for z in range(10)), "adds up to 1"),
        ("0.1,1e-4,9\n0.2,,9\n0.3,1e-4,9\n", "line 2"),
        ("0.1 1e-4 2e-4\n0.2 1e-4 2e-4\n", "--nz-column"),
        ("0.1 1e-4\n0.2\n", "line 2"),
        ("0.1 1e-4\n0.2 -1e-4\n", "-0.0001"),
        ("0.1 1e-4\n0.3 1e-4\n0.2 1e-4\n", "rise or fall"),
        ("z,n\n#N/A,1e-4\n0.2,1e-4\n0.3,1e-4\n", "line 2"),
        ("z_min,z_max,n\n0.1 m,0.2,1e-4\n0.2 m,0.3,1e-4\n", "line 2: column 1"),
        ("z_min,z_max,n\n,0.2,1e-4\n,0.3,1e-4\n", "line 2: column 1"),
        ("nothing", "expected rows"),
    ],
)
def test_tables_that_are_refused(tmp_path, text, cause):
    (tmp_path / "nz").write_text(text)
    with pytest.raises(InputError, match=cause):
        target_density(tmp_path / "nz", SurveyOptions(model="elg"), Cosmology())


def test_a_list_of_pixels_a_smoothed_map_and_damaged_packing(tmp_path):
    patch = healpy.pix2ang(16, np.arange(3072), nest=True, lonlat=True)[1] > 30
    Table({"HPIX": np.flatnonzero(patch)}, meta={"NSIDE": 16, "ORDERING": "NESTED"}).write(
        tmp_path / "a.fits"
    )
    np.testing.assert_array_equal(read_mask(tmp_path / "a.fits", None, None), patch)
    smooth = healpy.smoothing(healpy.reorder(1.0 * patch, n2r=True), fwhm=0.15)
    assert smooth.min() < 0
    healpy.write_map(path := tmp_path / "b.fits.gz", smooth)
    found = read_mask(path, None, None)
    assert found.mean() == pytest.approx(patch.mean(), rel=0.01)
    assert not found[healpy.pix2ang(16, np.arange(3072), nest=True, lonlat=True)[1] < 0].any()
    packed = bytearray(path.read_bytes())
    packed[packed.index(0, 10) + 1] |= 6
    path.write_bytes(packed)
    with pytest.raises(InputError, match=r"b\.fits\.gz"):
        read_mask(path, None, None)


def for_lensing(path, column=None, units=None):
    return read_redshift_table(
        path, Cosmology(), "dndz", Options("column=", "units="), column, units
    )


@pytest.mark.parametrize(("heading", "size"), [("z nbar", 1), ("", 1), ("z n [Mpc^-3]", 0.6736**3)])
def test_a_density_is_a_density_to_every_command(tmp_path, heading, size):
    np.savetxt(path := tmp_path / "nz", [[0.1, 1e-4 * size], [0.9, 1e-4 * size]], header=heading)
    assert target_density(path, SurveyOptions(model="elg"), Cosmology()).at(0.5) == pytest.approx(
        1e-4
    )
    volumes = FlatLambdaCDM(100, Cosmology().omega_m).differential_comoving_volume([0.2, 0.8]).value
    expected = 1e-4 * volumes * np.radians(1) ** 2
    np.testing.assert_allclose(for_lensing(path).at([0.2, 0.8]), expected, rtol=1e-4)


def test_a_bin_is_chosen_from_a_two_point_file(tmp_path):
    low = np.arange(0, 1, 0.1)
    bins = {"Z_LOW": low, "Z_MID": low + 0.05, "Z_HIGH": low + 0.1}
    tables = {
        "xip": {"BIN1": [1, 1], "BIN2": [1, 2], "VALUE": [1e-4, 1e-5]},
        "nz_source": bins | {"BIN1": low, "BIN2": 2 * low},
        "nz_lens": bins | {"BIN1": 3 * low},
    }
    parts = [fits.BinTableHDU(Table(table), name=name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(path := tmp_path / "2pt.fits")
    for column in (None, "BIN1"):
        with pytest.raises(InputError, match=r"column=; it has nz_source\.BIN1, .* nz_lens\.BIN1"):
            for_lensing(path, column)
    for column, factor in (("BIN2", 2), ("nz_lens.BIN1", 3)):
        assert for_lensing(path, column).at(0.58) == pytest.approx(0.5 * factor)


def test_a_normalised_histogram_by_its_bins_starts(tmp_path):
    (tmp_path / "nz").write_text("# binstart, density\n0.0 0.2\n0.1 0.3\n0.2 0.3\n0.3 0.2\n")
    assert for_lensing(tmp_path / "nz").at([0.09, 0.11, 0.39, 0.41]).tolist() == [0.2, 0.3, 0.2, 0]


@pytest.mark.parametrize(("letter", "frame"), [("G", "galactic"), ("E", "barycentricmeanecliptic")])
def test_a_mask_in_another_frame_is_turned(tmp_path, letter, frame):
    healpy.write_map(tmp_path / "a.fits", RING, coord=letter)
    found = read_mask(tmp_path / "a.fits", None, None)
    pixels = np.arange(0, len(found), 7)
    ra, dec = healpy.pix2ang(healpy.npix2nside(len(found)), pixels, nest=True, lonlat=True)
    there = SkyCoord(ra, dec, unit="deg").transform_to(frame).spherical
    expected = RING[healpy.ang2pix(16, there.lon.deg, there.lat.deg, lonlat=True)]
    assert (found[pixels] == expected).mean() > 0.995
