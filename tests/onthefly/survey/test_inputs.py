"""Masks and n(z) tables, as people save them."""

import healpy
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table

from nbody import Cosmology, InputError
from onthefly.files.redshift_table import read_redshift_table
from onthefly.survey.choices import Choices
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
    found = read_mask(tmp_path / name, options.get("ordering"), options.get("column"), [])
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
        (cut_short, None, "truncated"),
        (lambda p: None, None, "No such file"),
    ],
)
def test_masks_that_are_refused(tmp_path, save, ordering, cause):
    save(tmp_path / "a.fits")
    with pytest.raises(InputError, match=cause):
        read_mask(tmp_path / "a.fits", ordering, None, [])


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
        (",z,nz\n", "7,{0},{3}\n", 1),
        ("# z  n(z) [(h/Mpc)^3]\n\n", "{0} {3:.1E} # so\n", -1),
    ],
)
def test_tables(tmp_path, head, row, order):
    (tmp_path / "nz").write_bytes((head + "".join(row.format(*b) for b in BINS[::order])).encode())
    table = target_density(tmp_path / "nz", Choices("elg"), Cosmology())
    np.testing.assert_allclose(table.at([0.09, 0.15, 0.25, 0.35, 0.41]), [0, 1e-4, 3e-4, 2e-4, 0])
    assert table.at(0.225) == pytest.approx(3e-4 if "{1}" in row else 2.5e-4)


def test_a_fits_table_and_a_gap_between_bins(tmp_path):
    Table(rows=BINS[::2], names=["Z", "ZMIN", "ZMAX", "NBAR"]).write(tmp_path / "nz.fits")
    found = read_redshift_table(tmp_path / "nz.fits").at([0.1, 0.199, 0.201, 0.299, 0.3])
    np.testing.assert_allclose(found, [1e-4, 1e-4, 0, 0, 2e-4])


@pytest.mark.parametrize(("units", "value"), [("dndz", 500), ("counts", 50)])
def test_numbers_per_square_degree(tmp_path, units, value):
    (tmp_path / "nz").write_text(f"0.4 0.5 {value}\n0.5 0.6 {value}\n")
    volume = FlatLambdaCDM(100, Cosmology().omega_m).differential_comoving_volume(0.47).value
    table = target_density(tmp_path / "nz", Choices("elg", nz_units=units), Cosmology())
    assert table.at(0.47) == pytest.approx(500 / (volume * np.radians(1) ** 2), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1 500\n0.2 600\n", "--nz-units"),
        ("z dN/dz\n0.1 0.01\n0.2 0.02\n", "named dndz"),
        ("".join(f"{z / 10} 0.1\n" for z in range(10)), "adds up to 1"),
        ("# z n [Mpc^-3]\n0.1 1e-4\n0.2 1e-4\n", "no h"),
        ("0,1;0,0002\n0,2;0,0003\n", "decimal points"),
        ("0.1 1e-4 2e-4\n0.2 1e-4 2e-4\n", "--nz-column"),
        ("0.1 1e-4\n0.2\n", "line 2"),
        ("0.1 1e-4\n0.2 -1e-4\n", "-0.0001"),
        ("0.1 1e-4\n0.3 1e-4\n0.2 1e-4\n", "rise or fall"),
        ("z,n\n#N/A,1e-4\n0.2,1e-4\n0.3,1e-4\n", "line 2"),
        ("nothing", "expected rows"),
    ],
)
def test_tables_that_are_refused(tmp_path, text, cause):
    (tmp_path / "nz").write_text(text)
    with pytest.raises(InputError, match=cause):
        target_density(tmp_path / "nz", Choices("elg"), Cosmology())
