"""What is mistaken for P(k), other ways to write it, and damage."""

import contextlib
import csv
import tomllib

import camb
import numpy as np
import pytest
from astropy.table import Table

from nbody import Cosmology, InputError
from nbody.initial.spectrum import eisenstein_hu
from onthefly.cli.main import main
from onthefly.driver.plan import plan_run
from onthefly.io.power_table import read_power_table
from onthefly.parameters.reader import read_parameters
from tests.support.runs import write_toml

K = np.geomspace(1e-4, 20, 300)
POWER = eisenstein_hu(Cosmology())(K)


def plan(path, columns, heading="", sigma8=None, masses=None, **initial):
    np.savetxt(path, np.column_stack(columns), header=heading)
    tables = {"box": {"size": 50, "particles_per_side": 10}, "initial": {"power_spectrum": path}}
    tables["initial"] |= initial
    given = {"sigma8": sigma8, "neutrino_masses": masses}
    tables["cosmology"] = {key: value for key, value in given.items() if value}
    return plan_run(read_parameters(tables))


@pytest.fixture(scope="module")
def transfer():
    settings = camb.set_params(H0=72, ombh2=0.02, omch2=0.1, redshifts=[0], kmax=5, WantCls=False)
    data = camb.get_transfer_functions(settings).get_matter_transfer_data().transfer_data
    return data[0, :, 0], data[1, :, 0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda k, t: t, "a transfer function, and"),
        (lambda k, t: t / t[0], "a transfer function, and"),
        (lambda k, t: t * k**2, "times k²"),
        (lambda k, t: t**2 * k**4, "Δ²"),
    ],
)
def test_camb_s_other_quantities_are_named(tmp_path, transfer, make, name):
    k, t = transfer
    assert plan(tmp_path / "pk", [k, k * t**2], sigma8=0.8).source.spectrum.sigma8 == pytest.approx(
        0.8
    )
    with pytest.raises(InputError, match=f"{name}.*power_spectrum_format"):
        plan(tmp_path / "pk", [k, make(k, t)], sigma8=0.8)
    assert plan(tmp_path / "pk", [k, make(k, t)], sigma8=0.8, power_spectrum_format="power")


@pytest.mark.parametrize("shape", [K**0, K**-2, POWER / (1 + (K / 3) ** 2.24) ** 8.9])
def test_power_laws_and_warm_dark_matter_pass(tmp_path, shape):
    found = plan(tmp_path / "pk", [K, shape], sigma8=0.8).source.spectrum
    np.testing.assert_allclose(found.power / shape, found.power[0] / shape[0])


@pytest.mark.parametrize(
    ("form", "values"), [("log_power", POWER), ("log_delta2", K**3 * POWER / (2 * np.pi**2))]
)
def test_logarithms_by_the_key(tmp_path, form, values):
    with pytest.raises(InputError, match="power_spectrum_format"):
        plan(tmp_path / "pk", np.log10([K, values]))
    found = plan(tmp_path / "pk", np.log10([K, values]), power_spectrum_format=form)
    np.testing.assert_allclose(found.source.spectrum.power, POWER)


def test_an_early_table_is_not_taken_for_today_s(tmp_path):
    early, path = POWER * Cosmology().growth(a=0.01).first ** 2, tmp_path / "pk"
    for rows in (slice(None), K > 0.1):
        with pytest.raises(InputError, match=r"sigma8 = 0\.01.*power_spectrum_redshift"):
            plan(path, [K[rows], early[rows]])
    for heading in ("P(k) at z = 99", "Redshift: 99.0", "z=99, sigma8(z=0) = 0.81"):
        found = plan(path, [K, early], heading, power_spectrum_growth="own")
        assert found.physics.cosmology.sigma8 == pytest.approx(Cosmology.sigma8, rel=1e-3)
        assert "(the table)" in found.origins
    with pytest.raises(InputError, match=r"radiation.*power_spectrum_growth"):
        plan(path, [K, early * K**0.1], "z = 99")
    with pytest.raises(InputError, match="mentions redshift 0 and 99"):
        plan(path, [K, early], "P(k) at z = 0, for a start at z = 99")
    assert "sigma8 = 0.01" in plan(path, [K, early], rescale_to_sigma8=False).notes[0]


def test_a_table_cut_anywhere_is_refused_or_right_as_far_as_it_goes(tmp_path):
    np.savetxt(path := tmp_path / "pk", np.column_stack([K, POWER]), "%.6e", header="k P")
    data, read = path.read_bytes(), 0
    for length in np.random.default_rng(3).integers(200, len(data), 300):
        path.write_bytes(data[:length])
        with contextlib.suppress(InputError):
            table = read_power_table(path).rows
            np.testing.assert_allclose(table.power, POWER[: len(table.power)], rtol=1e-6)
            read += 1
    assert 10 < read < 100


def test_a_damaged_byte_is_refused_or_leaves_the_curve(tmp_path):
    """One digit of a mantissa cannot be told from a feature, up to a factor of about two."""
    np.savetxt(path := tmp_path / "pk", np.column_stack([K, POWER]), "%.6e")
    data, rng, refused = path.read_bytes(), np.random.default_rng(4), 0
    for place in rng.integers(100, len(data) - 100, 400):
        path.write_bytes(
            data[:place] + bytes([rng.choice(list(b"019e-+. \n\0\xffx#"))]) + data[place + 1 :]
        )
        try:
            table = read_power_table(path).rows
        except InputError:
            refused += 1
            continue
        errors = np.abs(np.log(table.power / np.interp(table.wavenumbers, K, POWER)))
        assert errors.max() < 1
        assert (errors > 1e-2).sum() <= 1
    assert refused > 100


def test_limits(tmp_path):
    (path := tmp_path / "pk").write_text("1" * 50_000 + ",1\n")
    with pytest.raises(InputError, match="at most 10000 letters") as refusal:
        read_power_table(path)
    assert len(str(refusal.value)) < 400
    with pytest.raises(InputError, match="at most 16 MB"):
        read_power_table(type(path)("/dev/zero"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# k P\n0.1 800\n1 40\n10 2e0\n", "utf-8"),
        ("Spectre linéaire\r\nk,P,more\r\n0.1,800,7\r\n1,40,7\r\n,,\r\n10,2,7\r\n", "cp1252"),
        ('"k"\t"P"\n"10"\t"2"\n"1"\t"40"\n"0.1"\t"800"', "utf-16"),
        ("0.1; 800\n1; 40 # note\n10; 2\n", "utf-8-sig"),
        ("  1.0D-01  8.0D+02\n  1.0D+00  4.0D+01\n  1.0D+01  2.0D+00\n", "ascii"),
        ("k;P\n0,1;800\n1,0;40\n10;2,0\n", "ascii"),
        (",k,P_nl,P_lin\n0,0.1,1,800\n1,1,1,40\n2,10,1,2\nEnd of table\n", "ascii"),
        ("Table 1\n3\n0.1\t\t800\n1\t\t40\n10\t2\n", "ascii"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "pk").write_bytes(text.encode(encoding))
    table = read_power_table(tmp_path / "pk").rows
    np.testing.assert_array_equal(table.wavenumbers, [0.1, 1, 10])
    np.testing.assert_array_equal(table.power, [800, 40, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1;3,642\n1;1,040\n", "line 1: .*no commas"),
        ('0.1,"3,642.9"\n1,40\n', "line 1: .*no commas"),
        ("0.1 800\n1\n", "line 2: expected 2 columns"),
        ("-1 2.9\n0 1.6\n", "not logarithms"),
        ("0.1 800\n1 nan\n", "line 2"),
        ("0.1 8\n1 4\n0.5 6\n2 1\n", "rise or fall"),
        ("k P\n", "expected rows"),
        ("O.05 900.0\n0.1 800\n1 40\n", "line 1: column 1 needs a number"),
        ("0.1,800,7\n1,,7\n10,2,7\n", "line 2: column 2 .* nothing"),
        ("0.1\t800\t7\n1\t\t7\n10\t2\t7\n", "line 2: column 2 .* nothing"),
        ("0.1 800 7\n1 7\n10 2 7\n", "line 2: expected 3 columns"),
        ("k P_z0 P_z1\n0.1 800 7\n1 40 3\n", "power_spectrum_column; it has P_z0, P_z1"),
        ("k P_nl\n0.1 800\n1 40\n", "nonlinear"),
        ("0.1 8OO\n1 40\n10 2\n", "line 1: column 2 needs a number"),
    ],
)
def test_bad_tables_are_explained(tmp_path, text, cause):
    (tmp_path / "pk").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_power_table(tmp_path / "pk")


@pytest.mark.parametrize(
    ("heading", "length"),
    [
        ("k in 1/Mpc, P in Mpc^3", 0.6736),
        ("k [Mpc⁻¹]  P [Mpc³]", 0.6736),
        ("k/Mpc^-1  P/Mpc^3", 0.6736),
        ("1:k (1/Mpc)  2:P (Mpc)^3", 0.6736),
        ("h = 0.6736; H0 in km/s/Mpc\nk is in units of Mpc**-1\nk P", 0.6736),
        ("k_invMpc Pk", 0.6736),
        ("k [h/kpc]  P [(kpc/h)^3]", 1e-3),
        ("1:k (h/Mpc)  2:P (Mpc/h)^3", 1),
        ("k [h Mpc^-1]  P [h^-3 Mpc^3]", 1),
        ("k_pivot = 0.05/Mpc\nk/h P", 1),
    ],
)
def test_units_are_converted(tmp_path, heading, length):
    np.savetxt(
        tmp_path / "pk", np.c_[K * length, POWER / length**3], header=heading, encoding="utf8"
    )
    found = read_power_table(tmp_path / "pk").spectrum(0.6736)
    np.testing.assert_allclose([found.wavenumbers, found.power], [K, POWER])


@pytest.mark.parametrize("name", ["pk.ecsv", "pk.fits", "pk.csv"])
def test_astropy_s_formats(tmp_path, name):
    units = {"k": "1/Mpc", "Pk": "Mpc3"}
    Table({"Pk": POWER, "k": K}, units=units).write(tmp_path / name)
    found = read_power_table(tmp_path / name)
    np.testing.assert_array_equal([found.rows.wavenumbers, found.rows.power], [K, POWER])
    assert found.lengths == (("Mpc/h",) if name == "pk.csv" else ("Mpc",)) * 2


def test_a_redshift_in_the_name_counts_and_a_doubtful_amplitude_is_refused(tmp_path):
    then = POWER * Cosmology().growth(a=1 / 1.5).first ** 2
    for name in ("matterpower_z0.500.dat", "pk_z0p5.txt"):
        sigma8 = plan(tmp_path / name, [K, then]).physics.cosmology.sigma8
        assert sigma8 == pytest.approx(Cosmology.sigma8, rel=1e-3)
    with pytest.raises(InputError, match=r"sigma8 = 0\.62.*power_spectrum_redshift"):
        plan(tmp_path / "pk", [K, then])


@pytest.mark.long
def test_camb_s_total_is_converted_and_its_nonlinear_spectrum_refused(tmp_path):
    settings = camb.set_params(
        H0=67.36, ombh2=0.02237, omch2=0.12064 - 0.3 / 93.14, mnu=0.3, ns=0.9649, WantCls=False
    )
    settings.set_matter_power([2, 0], kmax=8, nonlinear=True, silent=True)
    results = camb.get_results(settings)
    k, _, total = results.get_linear_matter_power_spectrum()
    cold = results.get_linear_matter_power_spectrum("delta_nonu", "delta_nonu")[2]
    assert total[0, -1] / cold[0, -1] < 0.96
    for table in (total, cold):
        found = plan(tmp_path / "pk", [k, table[0]], masses=[0.3]).source.spectrum
        np.testing.assert_allclose(found.power, cold[0], rtol=2e-3)
    with pytest.raises(InputError, match=r"neutrinos.*power_spectrum_matter"):
        plan(tmp_path / "pk", [K, POWER * K**0.1], sigma8=0.8, masses=[0.3])
    for row in results.get_nonlinear_matter_power_spectrum()[2]:
        with pytest.raises(InputError, match="by its shape this is a nonlinear spectrum"):
            plan(tmp_path / "pk", [k, row], sigma8=0.8)


@pytest.mark.long
@pytest.mark.parametrize("number", ["000", "002", "003", "009", "019"])
def test_abacussummit_s_class_tables_pass_the_check(reference, tmp_path, capsys, number):
    with (reference / "spectra/cosmologies.csv").open() as file:
        rows = [{k.strip(): v.strip() for k, v in row.items()} for row in csv.DictReader(file)]
    row = next(row for row in rows if row["root"].endswith(number))
    names = {"omega_b_h2": "omega_b", "omega_cdm_h2": "omega_cdm", "w0": "w0_fld", "wa": "wa_fld"}
    cosmology = {k: float(row[name]) for k, name in (names | {"h": "h", "n_s": "n_s"}).items()}
    cosmology["neutrino_masses"] = [0.06] * int(row["N_ncdm"])
    cosmology["n_eff"] = float(row["N_ur"]) + 1.0132 * int(row["N_ncdm"])
    tables = {"box": {"size": 500, "particles_per_side": 32}, "cosmology": cosmology}
    tables["initial"] = {"power_spectrum": str(reference / f"spectra/c{number}_CLASS_power")}
    assert main(["check", str(write_toml(tmp_path / "p.toml", tables))]) == 0
    resolved = tomllib.loads(capsys.readouterr().out)
    assert resolved["initial"]["power_spectrum_matter"] == "cold"
    assert resolved["cosmology"]["sigma8"] == pytest.approx(float(row["sigma8_cb"]), rel=2e-3)


@pytest.mark.long
def test_an_early_table_gives_the_power_of_a_late_one_however_it_was_made(tmp_path):
    settings = camb.set_params(H0=67.36, ombh2=0.02237, omch2=0.12, ns=0.9649, WantCls=False)
    settings.set_matter_power([127, 1], kmax=3, silent=True)
    kinds = {"var1": "delta_nonu", "var2": "delta_nonu"}
    k, _, (late, early) = camb.get_results(settings).get_matter_power_spectrum(
        1e-4, 4, 600, **kinds
    )
    expected = plan(tmp_path / "pk_cb", [k, late], "z = 1").physics.cosmology.sigma8
    back = (Cosmology().growth(a=1 / 128).first / Cosmology().growth(a=0.5).first) ** 2
    for table in (early, back * late):
        found = plan(tmp_path / "pk_cb", [k, table], "z = 127")
        assert found.physics.cosmology.sigma8 == pytest.approx(expected, rel=0.006)
        assert not found.notes
