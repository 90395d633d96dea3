"""Lensing against quadrature and GLASS. `test_manual.py` holds its spectrum against Limber's."""

import itertools
import shutil
import socket
from types import SimpleNamespace

import healpy
import numpy as np
import pytest
from astropy.io import fits
from scipy.integrate import quad

import onthefly
from nbody.errors import InputError, InputWarning
from onthefly.driver.plan import plan_run
from onthefly.parameters.reader import read_parameters
from onthefly.products.lensing.cmb import power_beyond
from onthefly.products.lensing.harmonics import shear_of
from tests.support.runs import quiet
from validation.lensing import against_particles, simulated


def shells(run, cone):
    """Nearest first: the redshifts at either side, and the contrast."""
    for path in run.lightcone_maps(cone)[::-1]:
        header, counts = fits.getheader(path, 1), healpy.read_map(path)
        volume = 4 * np.pi / 3 * (header["CHI_MAX"] ** 3 - header["CHI_MIN"] ** 3) / len(counts)
        yield header["Z_MIN"], header["Z_MAX"], counts / (volume / run.box.spacing**3) - 1


def with_shear(kappa):
    shear = shear_of(kappa, healpy.get_nside(kappa), range(len(kappa)))
    return {"kappa": kappa, "gamma1": shear[0], "gamma2": shear[1]}


def distance(run, z):
    return run.cosmology.comoving_distance(z=np.array(z))


def born(run, cone, source, within=np.inf):
    """The convergence by quadrature, from the shells that end within a distance."""

    def efficiency(z):
        chi, step = distance(run, z), 2997.92458 / run.cosmology.expansion_rate(z=z)
        return chi * (1 + z) * (1 - chi / behind) * step

    behind = distance(run, source)
    strength = 1.5 * run.cosmology.omega_particles / 2997.92458**2
    return sum(
        strength * quad(efficiency, low, min(high, source))[0] * contrast
        for low, high, contrast in shells(run, cone)
        if low < source and distance(run, high) <= within
    )


@pytest.mark.parametrize(("cone", "source"), [(0, 0.02), (0, 0.0137), (1, 0.3)])
def test_the_convergence_is_born_s_integral(run, cone, source):
    expected = born(run, cone, source)
    kappa = run.lensing(source, cone)["kappa"]
    seen = np.isfinite(kappa)
    assert seen.all() if cone == 0 else 80 < seen.sum() < 125
    np.testing.assert_allclose(
        kappa[seen], expected[seen], atol=1e-5 * np.abs(expected[seen]).max()
    )


def test_only_pixels_wholly_inside_the_rim_have_values(run):
    maps, axis = run.lensing(0.3, 1), np.array([1, 0.37, 0.61]) / np.linalg.norm([1, 0.37, 0.61])
    touched = healpy.query_disc(256, axis, np.radians(1.5), inclusive=True)
    cosines = np.einsum("pas,a->ps", healpy.boundaries(256, touched, step=16), axis)
    whole = touched[cosines.min(axis=1) > np.cos(np.radians(1.5))]
    for values in maps.values():
        np.testing.assert_array_equal(np.flatnonzero(np.isfinite(values)), whole)


def test_the_maps_are_glass_s_on_the_same_shells(run, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *a, **_: pytest.fail(f"it looked up {a}"))
    glass = pytest.importorskip("glass", reason="needs the extra test-peers")

    # GLASS asks for pixel weights, which healpy would download. Ours are point masses.
    plain = healpy.map2alm
    monkeypatch.setattr(
        healpy, "map2alm", lambda *a, **k: plain(*a, **k | {"use_pixel_weights": False, "iter": 0})
    )

    def between(z, z2=None):
        return distance(run, z) if z2 is None else distance(run, z2) - distance(run, z)

    planes = glass.MultiPlaneConvergence(
        SimpleNamespace(
            Omega_m0=run.cosmology.omega_particles,
            hubble_distance=2997.92458,
            H_over_H0=lambda z: run.cosmology.expansion_rate(z=z),
            transverse_comoving_distance=between,
        )
    )
    # It puts all of a shell's mass on one plane, so each is given to it in thin slices.
    for low, high, contrast in shells(run, 0):
        edges = np.linspace(low, min(high, 0.02), 101 * (low < 0.02))
        for near, far in itertools.pairwise(edges):
            planes.add_plane(contrast, (near + far) / 2, far - near)
    planes.add_plane(0 * contrast, 0.02, 0.0)
    shear = glass.from_convergence(planes.kappa, shear=True, discretized=False)[0]
    for name, theirs in {"kappa": planes.kappa, "gamma1": shear.real, "gamma2": shear.imag}.items():
        np.testing.assert_allclose(
            run.lensing(0.02)[name], theirs, atol=2e-4 * np.abs(theirs).max()
        )


def test_a_round_lens_shears_tangentially_by_its_excess_of_mean_convergence():
    x, y, z = healpy.pix2vec(64, np.arange(12 * 64**2))
    theta, width = np.arccos(x), 0.1
    maps = with_shear(np.exp(-(theta**2) / 0.02))
    ring = (theta > 0.1) & (theta < 0.3)
    kappa = maps["kappa"][ring]
    excess = 2 * width**2 / theta[ring] ** 2 * (1 - kappa) - kappa
    # The way to the lens, as east + i north. Tangents are across it.
    towards = (-y - 1j * x * z)[ring]
    turned = -(maps["gamma1"] + 1j * maps["gamma2"])[ring] * towards.conj() / towards
    np.testing.assert_allclose(turned.real, excess, rtol=0.03)
    assert np.abs(turned.imag).max() < 0.003
    # To the north-east of a lens, they run from north-west to south-east.
    assert maps["gamma2"][healpy.ang2pix(64, 8, 8, lonlat=True)] < -0.25


def test_the_run_s_maps_are_those_made_again_from_its_shells(run, tmp_path):
    copy = onthefly.open(
        shutil.copytree(run.directory, tmp_path / "out", ignore=shutil.ignore_patterns("lensing"))
    )
    for source in (0.02, 0.01):
        stored, again = run.lensing(source), copy.lensing(source)
        assert ("Step" in stored.attributes, "Step" in again.attributes) == (True, False)
        assert [stored[name].tobytes() for name in stored] == [again[n].tobytes() for n in stored]
    copy.lightcone_maps()[1].unlink()
    with pytest.raises(InputError, match="lacks its shell"):
        copy.lensing(0.02)


def test_a_distribution_gives_the_mean_of_its_planes(run, tmp_path):
    (tmp_path / "nz.txt").write_text("z_min z_max dN/dz\n0.005 0.01 1\n0.01 0.02 3\n")
    middles = np.linspace(0.005, 0.02, 61)[1::2]
    expected = np.average([run.lensing(z)["kappa"] for z in middles], 0, 1 + 2 * (middles > 0.01))
    for sources in (tmp_path / "nz.txt", ([0.005, 0.01, 0.01 + 1e-9, 0.02], [1, 1, 3, 3])):
        np.testing.assert_allclose(
            run.lensing(sources)["kappa"], expected, atol=2e-4 * expected.max()
        )


def test_each_galaxy_is_lensed_by_the_shells_that_are_clear_of_it(run):
    galaxies, values = run.lightcone("hod"), run.lensing_of("hod")
    for row in np.argsort(galaxies["redshift"])[:: galaxies.row_count // 4][1:]:
        source = float(galaxies["redshift"][row])
        maps = with_shear(born(run, 0, source, distance(run, source) - 5))
        pixel = healpy.vec2pix(16, *galaxies["position"][row])
        for name in maps:
            assert values[name][row] == pytest.approx(
                maps[name][pixel], abs=1e-4 * float(maps[name].std())
            )


@pytest.mark.long
def test_maps_and_halos_have_the_lensing_of_every_particle_at_its_own_distance(tmp_path):
    cone = {"max_redshift": 0.31, "half_angle": 20.0, "nside": 64, "shear_margin": 0}
    more = {"subsamples": {"fraction_a": 0.5, "fraction_b": 0.5}, "halos": {"min_particles": 10}}
    errors = against_particles(simulated(tmp_path, 120.0, 24, cone, **more), 0.3)
    assert errors["the map's rms error"] < 0.05
    assert abs(errors["the mean error at halos, over the rms"]) < 0.02


def test_the_cmb_is_lensed_by_the_cone_and_by_what_ccl_expects_beyond_it(run):
    pyccl = pytest.importorskip("pyccl", reason="needs the extra test-peers")
    np.testing.assert_allclose(run.lensing("cmb")["kappa"], born(run, 0, 1089.9), atol=1e-7)
    own, degrees = run.cosmology, np.array([10, 100, 400])
    theirs = pyccl.Cosmology(
        Omega_c=own.omega_m - own.omega_b,
        Omega_b=own.omega_b,
        h=own.h,
        n_s=own.n_s,
        sigma8=own.sigma8,
        transfer_function="eisenstein_hu",
    )
    tracer = pyccl.CMBLensingTracer(theirs, z_source=1089.9, n_samples=4000)
    right = pyccl.angular_cl(theirs, tracer, tracer, degrees)
    np.testing.assert_allclose(power_beyond(own, 0.0, degrees), right, rtol=0.05)
    added = run.lensing("cmb", beyond=True)["kappa"] - run.lensing("cmb")["kappa"]
    found, low = healpy.anafast(added.astype(float), lmax=24)[4:], np.arange(4, 25)
    ratio = np.average(found / power_beyond(own, 0.025, low), weights=2 * low + 1)
    assert ratio == pytest.approx(1, abs=0.2)  # of 609 modes, in pixels that lose 7%


def test_a_tail_is_cut_on_request_with_a_word_on_what_changes(run):
    with pytest.raises(InputError, match=r"50.00% are beyond it, which cut_tail=True"):
        run.lensing(([0.0, 0.025, 0.05], [1, 1, 1]))
    with pytest.warns(InputWarning, match=r"mean redshift falls from 0.0250 to 0.0125"):
        cut = run.lensing(([0.0, 0.025, 0.05], [1, 1, 1]), cut_tail=True)["kappa"]
    np.testing.assert_allclose(cut, run.lensing(([0.0, 0.025], [1, 1]))["kappa"], atol=1e-8)


def test_what_cannot_be_lensed_is_refused(run, tmp_path):
    for sources, cause in [(0.03, "only 0.025"), (0.0, "positive"), ([1, 2, 3], "a pair")]:
        with pytest.raises(InputError, match=cause):
            run.lensing(sources)
    cone = {"observer": [0, 0, 0], "max_redshift": 0.1, "nside": 1, "source_redshifts": 0.05}
    tables = {"box": {"size": 200, "particles_per_side": 8}, "report": {"enabled": False}}
    tables |= {"initial": {"power_spectrum": "eisenstein_hu"}, "output": {"directory": tmp_path}}
    for more, cause in [
        ({"min_redshift": 0.01}, "reaches z = 0"),
        ({"max_redshift": 0.04}, "within"),
    ]:
        with pytest.raises(InputError, match=cause):
            plan_run(read_parameters(tables | {"lightcone": cone | more}))
    short = onthefly.simulate(
        tables | {"lightcone": cone | {"min_redshift": 0.01, "source_redshifts": []}}
    )
    with pytest.raises(InputError, match=r"ends at z = 0\.01"):
        short.lensing(0.05)


@pytest.mark.long
def test_a_narrow_cone_has_the_shear_of_the_whole_sky(tmp_path):
    cone = {"observer": [13, 57, 81], "max_redshift": 0.3, "nside": 64, "subsample_b": False}
    cap = cone | {"half_angle": 6.0, "direction": [0.9, 0.31, 0.47]}
    patch = cone | {"ra_range": [350, 5], "dec_range": [40, 55]}
    tables = {
        "box": {"size": 250.0, "particles_per_side": 24},
        "initial": {"power_spectrum": "eisenstein_hu"},
        "halos": {"enabled": False},
        "lightcone": [cone, cap, patch, cap | {"shear_margin": 0}],
    }
    run = onthefly.simulate(quiet(tmp_path, tables))
    whole, *parts = (run.lensing(0.3, number) for number in range(4))

    def error(maps):
        seen = np.isfinite(maps["kappa"])
        np.testing.assert_allclose(maps["kappa"][seen], whole["kappa"][seen], atol=1e-6)
        ours, right = ((m["gamma1"] + 1j * m["gamma2"])[seen] for m in (maps, whole))
        return np.linalg.norm(ours - right) / np.linalg.norm(right)

    errors = list(map(error, parts))
    assert max(errors[:2]) < 0.1 < 0.15 < errors[2]
