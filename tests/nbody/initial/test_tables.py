"""What is mistaken for P(k), other ways to write it, and damage."""

import contextlib

import camb
import numpy as np
import pytest

from nbody import Cosmology, InputError
from nbody.initial.spectrum import eisenstein_hu
from nbody.initial.table import read_table
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters

K = np.geomspace(1e-4, 20, 300)
POWER = eisenstein_hu(Cosmology())(K)


def plan(path, columns, heading="", sigma8=None, **initial):
    np.savetxt(path, np.column_stack(columns), header=heading)
    tables = {"box": {"size": 50, "particles_per_side": 10}, "initial": {"power_spectrum": path}}
    tables["initial"] |= initial
    return plan_run(read_parameters(tables | ({"cosmology": {"sigma8": sigma8}} if sigma8 else {})))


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
    early, path = POWER * Cosmology().growth(0.01).first ** 2, tmp_path / "pk"
    for rows in (slice(None), K > 0.1):
        with pytest.raises(InputError, match=r"sigma8 = 0\.01.*power_spectrum_redshift"):
            plan(path, [K[rows], early[rows]])
    for heading in ("P(k) at z = 99", "Redshift: 99.0", "z=99, sigma8(z=0) = 0.81"):
        found = plan(path, [K, early], heading)
        assert found.physics.cosmology.sigma8 == pytest.approx(Cosmology.sigma8, rel=1e-3)
        assert "(the table)" in found.origins
    with pytest.raises(InputError, match="mentions redshift 0 and 99"):
        plan(path, [K, early], "P(k) at z = 0, for a start at z = 99")
    assert "sigma8 = 0.01" in plan(path, [K, early], rescale_to_sigma8=False).notes[0]


def test_a_table_cut_anywhere_is_refused_or_right_as_far_as_it_goes(tmp_path):
    np.savetxt(path := tmp_path / "pk", np.column_stack([K, POWER]), "%.6e", header="k P")
    data, read = path.read_bytes(), 0
    for length in np.random.default_rng(3).integers(200, len(data), 300):
        path.write_bytes(data[:length])
        with contextlib.suppress(InputError):
            table = read_table(path).spectrum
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
            table = read_table(path).spectrum
        except InputError:
            refused += 1
            continue
        errors = np.abs(np.log(table.power / np.interp(table.wavenumbers, K, POWER)))
        assert errors.max() < 1
        assert (errors > 1e-2).sum() <= 1
    assert refused > 100


def test_limits(tmp_path):
    (path := tmp_path / "pk").write_text("1" * 5000 + ",1\n")
    with pytest.raises(InputError, match="at most 2000 characters") as refusal:
        read_table(path)
    assert len(str(refusal.value)) < 400
    with pytest.raises(InputError, match="at most 16 MB"):
        read_table(type(path)("/dev/zero"))
