"""Third order, the lattice's correction and f_NL, against theory, brute force and runs."""

import itertools

import numpy as np
import pytest

import nbody
import onthefly
from nbody import Box, Cosmology
from nbody.backends.cpu import CpuBackend
from nbody.gravity.accuracy import Grids
from nbody.gravity.lattice_response import remainders, response
from nbody.initial import boltzmann, potentials
from nbody.initial.lpt import lpt_particles
from nbody.initial.potentials import RandomField
from nbody.initial.spectrum import LinearSpectrum, eisenstein_hu
from nbody.kernels.threads import Threads
from nbody.parallel.communicator import Communicator
from nbody.parallel.fft import SlabTransform
from onthefly.report.theory import linear_spectrum
from tests.support import boxes
from tests.support.runs import quiet

MATTER = Cosmology(omega_m=1.0, omega_smooth=0.0)
OFF = {name: {"enabled": False} for name in ("halos", "subsamples")}


def realise(field, side, size, redshift, cosmology=MATTER, ranks=None, threads=1):
    box, team = Box(size, side**3, 1.0), CpuBackend(Threads(threads))
    return lpt_particles(ranks or Communicator(), team, box, cosmology, field, redshift)


def displacements(field, side, size, redshift, cosmology=MATTER):
    """They and their derivatives by ln a, as 3 × side × side × side."""
    particles, a = realise(field, side, size, redshift, cosmology), 1 / (1 + redshift)
    moved = boxes.periodic(particles["position"] * (size / 2**32) - boxes.lattice(side, size), size)
    rates = particles["momentum"] / (100 * a**2 * cosmology.expansion_rate(a=a))
    return (values.T.reshape(3, side, side, side) for values in (moved, rates))


def waves(side, size):
    return np.array(
        np.meshgrid(*[np.fft.fftfreq(side, size / side) * 2 * np.pi] * 3, indexing="ij")
    )


def flat(level):
    return LinearSpectrum(np.array([1e-9, 1e9]), np.full(2, level))


def only(monkeypatch, chosen):
    """Keep the random modes at which `chosen` is true."""
    usual = potentials.unit_modes
    monkeypatch.setattr(
        potentials,
        "unit_modes",
        lambda seed, x, y, z, fixed: usual(seed, x, y, z, fixed) * chosen(x, y, z),
    )


def test_the_centre_of_a_peak_follows_the_series_of_a_sphere(monkeypatch):
    """By its symmetry the centre has no shear, so it shrinks as a uniform sphere does."""
    monkeypatch.setattr(
        potentials, "unit_modes", lambda _, x, y, z, __: (x * x + y * y + z * z == 1) + 0j
    )
    side, contrast, k = 8, 0.6, waves(8, 1.0)
    orders = [
        next(displacements(RandomField(flat((contrast / 6) ** 2), 0, order=order), side, 1.0, 0.0))
        for order in (1, 2, 3)
    ]
    shrinking = [-np.fft.ifftn(1j * k[0] * np.fft.fftn(moved[0]))[0, 0, 0].real for moved in orders]
    series = [contrast / 3, contrast**2 / 21, 23 * contrast**3 / 1701]
    np.testing.assert_allclose(np.diff([0, *shrinking]), series, rtol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_fluid_s_equations_are_met_to_the_order(monkeypatch, order):
    """Poisson's equation and the lack of vorticity, with all derivatives taken here."""
    only(monkeypatch, lambda x, y, z: x * x + y * y + z * z <= 3)
    side, field, k = 12, RandomField(flat(0.02**2), 5, order=order), waves(12, 1.0)

    def gradient(vectors):
        slopes = 1j * k * np.fft.fftn(vectors, axes=(1, 2, 3))[:, None]
        return np.moveaxis(np.fft.ifftn(slopes, axes=(2, 3, 4)).real, (0, 1), (3, 4))

    def residuals(a):
        moved, rate = map(gradient, displacements(field, side, 1.0, 1 / a - 1))
        later, earlier = (
            gradient(list(displacements(field, side, 1.0, 1 / (a * by) - 1))[1])
            for by in (1.1, 0.9)
        )
        # The velocity is a cubic in a with no constant, which three values settle.
        weights = np.linalg.solve(np.array([1, 1.1, 0.9]) ** np.arange(1, 4)[:, None], [1, 2, 3])
        pull = weights[0] * rate + weights[1] * later + weights[2] * earlier + rate / 2
        jacobian = np.eye(3) + moved
        poisson = np.trace(pull @ np.linalg.inv(jacobian), axis1=3, axis2=4)
        poisson += 1.5 * (1 / np.linalg.det(jacobian) - 1)
        twist = rate.swapaxes(3, 4) @ jacobian
        return np.array([poisson.std(), (twist - twist.swapaxes(3, 4)).std()])

    slopes = np.log2(residuals(0.8) / residuals(0.4))
    assert slopes[0] == pytest.approx(order + 1, abs=0.1)
    assert order == 1 or slopes[1] == pytest.approx(max(3, order + 1), abs=0.1)


def test_no_product_is_aliased(monkeypatch):
    """A lattice three times as fine, with the same waves, has nothing to alias."""
    only(monkeypatch, lambda x, y, z: np.maximum(np.maximum(abs(x), abs(y)), z) <= 4)
    field, low = RandomField(flat(0.01**2), 2, order=3), np.ix_(*[np.r_[0:5, -4:0]] * 3)
    found = []
    for side in (10, 30):
        slabs = SlabTransform(Communicator(), Threads(), side)
        made = potentials.Potentials(slabs, 1.0)
        first = made.linear_density(field, MATTER)
        if side == 30:  # the coarse lattice cannot hold the shorter waves of φ₂
            usual = made._hessian
            is_low = np.abs(waves(side, 2 * np.pi)[..., :16]).max(axis=0) < 4.5
            made._hessian = lambda modes, usual=usual, is_low=is_low: usual(modes * is_low)
        second, third, curls = made.second_and_third_order(first)
        found.append([m[low[0], low[1], np.arange(5)] / side**1.5 for m in (second, third, *curls)])
    for coarse, fine in zip(*found, strict=True):
        np.testing.assert_allclose(coarse, fine, atol=2e-5 * np.abs(fine).max())


@pytest.mark.long
def test_errors_against_a_run_fall_with_the_order(tmp_path, monkeypatch):
    """Long waves on a fine lattice, which is then nearly a fluid."""
    only(monkeypatch, lambda x, y, z: x * x + y * y + z * z <= 2)
    side, size = 48, 3000.0

    def errors(amplitude):
        level = amplitude**2 * size**3
        (tmp_path / "pk").write_text(f"1e-4 {level}\n10 {level}\n")
        initial = {"power_spectrum": tmp_path / "pk", "rescale_to_sigma8": False, "redshift": 9.0}
        tables = {
            "box": {"size": size, "particles_per_side": side},
            "cosmology": {"omega_m": 1.0, "omega_smooth": 0.0},
            "initial": initial | {"fixed_amplitude": True, "lattice_redshift": 0.0},
            "gravity": {"accuracy": "high"},
        }
        output = {"redshifts": [], "snapshots": [0.0]}
        onthefly.simulate(quiet(tmp_path / "out", tables | OFF, **output), overwrite=True)
        ids, positions, _ = boxes.read_gadget(tmp_path / "out/snapshots/z0.000.hdf5")
        sites = np.column_stack([ids >> shift & 0xFFFF for shift in (0, 16, 32)]).astype(int)
        rows = np.ravel_multi_index(sites.T, (side,) * 3)
        fields = (RandomField(flat(level), 1, True, order=order) for order in (1, 2, 3))
        made = (realise(field, side, size, 0.0)["position"][rows] for field in fields)
        return np.array([boxes.periodic(p * (size / 2**32) - positions, size).std() for p in made])

    large, small = errors(0.06), errors(0.04)
    # The next orders steepen each slope, by more for each.
    excess = np.log(large / small) / np.log(1.5) - [2, 3, 4]
    assert ((excess > -0.1) & (excess < [0.3, 0.5, 0.8])).all()
    assert small[0] > 5 * small[1] > 25 * small[2]


def test_the_lattice_s_response_is_that_of_its_particles():
    side, random = 8, np.random.default_rng(0)
    sites = boxes.lattice(side, side)
    for whole in ([1, 0, 0], [2, 2, 0], [3, 1, 2], [4, 0, 0], [2, 2, 2]):
        k, direction = 2 * np.pi / side * np.array(whole), random.normal(size=3)
        moved = 2e-3 * np.outer(np.cos(sites @ k), direction)
        forces = nbody.forces((sites + moved + 0.5) % side, side, 0.01, "high")
        found = np.cos(sites @ k) @ forces / (4 * np.pi * 2e-3 * (np.cos(sites @ k) ** 2).sum())
        np.testing.assert_allclose(
            found, response(remainders(side, None), k[None])[0] @ direction, atol=6e-3
        )


def test_the_stepper_s_own_response_is_that_of_its_forces_and_tends_to_the_exact_one():
    side, random = 16, np.random.default_rng(0)
    sites, gaps = boxes.lattice(side, side), []
    for whole in ([2, 0, 0], [4, 4, 0], [6, 2, 4], [4, 4, 4]):
        k, direction = 2 * np.pi / side * np.array(whole), random.normal(size=3)
        direction, wave = direction / np.linalg.norm(direction), np.cos(sites @ k)
        forces = nbody.forces((sites + 2e-3 * np.outer(wave, direction)) % side, side, 0.01)
        found = wave @ forces @ direction / (4 * np.pi * 2e-3 * (wave**2).sum())
        own, wide, exact = (
            response(remainders(side, g), k[None])[0] for g in (Grids(32, 8), Grids(32, 4), None)
        )
        assert found == pytest.approx(direction @ own @ direction, abs=3e-4)
        np.testing.assert_allclose(wide, exact, atol=7e-4)
        gaps.append(abs(found - direction @ exact @ direction))
    assert min(gaps) > 6e-4  # so that the two can be told apart


@pytest.mark.parametrize(
    ("start", "target", "cosmology"),
    [
        (49.0, 1.0, {}),
        pytest.param(24.0, 0.0, {"w0": -0.8, "radiation": True}, marks=pytest.mark.long),
    ],
)
def test_linear_power_is_the_fluid_s_at_the_target(tmp_path, start, target, cosmology):
    side, size = 24, 1000.0
    tables = {
        "box": {"size": size, "particles_per_side": side},
        "cosmology": {"sigma8": 0.1, **cosmology},
        "initial": {"fixed_amplitude": True, "redshift": start, "lattice_redshift": target},
    }
    run = onthefly.simulate(quiet(tmp_path, tables | OFF, redshifts=[target]))
    table, k = run.power_spectrum(target), np.linalg.norm(waves(side, size), axis=0).ravel()[1:]
    edges = np.append(table["k_min"], table["k_max"][-1])[: side // 4 + 1]
    linear = np.histogram(k, edges, weights=linear_spectrum(run)(k))[0] / np.histogram(k, edges)[0]
    linear *= run.cosmology.growth(z=target).first ** 2
    np.testing.assert_allclose(table["power"][: side // 4], linear, rtol=0.01)


@pytest.mark.parametrize("inverted", [False, True])
def test_f_nl_is_recovered_from_the_particles(inverted):
    """The potential is found through A_s, of which the initial conditions make no use."""
    side, size, cosmology = 24, 1500.0, Cosmology(a_s=2.1e-9)
    spectrum, k = boltzmann.solve(cosmology, 1.0, 1.0).spectrum, waves(side, size)
    length = np.maximum(np.linalg.norm(k, axis=0), 1e-4)
    primordial = 9 / 25 * 2 * np.pi**2 * 2.1e-9 / length**3
    primordial *= (length * cosmology.h / 0.05) ** (cosmology.n_s - 1)
    transfer = np.sqrt(spectrum(length) / primordial) * cosmology.growth(a=0.1).first

    def potential(f_nl):
        field = RandomField(spectrum, 3, False, inverted, order=1, f_nl=f_nl)
        moved = np.fft.fftn(next(displacements(field, side, size, 9.0, cosmology)), axes=(1, 2, 3))
        return -1j * (k * moved).sum(axis=0) / transfer

    gaussian, fine = potential(0.0), np.zeros((2 * side,) * 3, complex)
    own = np.ix_(*[np.r_[0 : side // 2, -side // 2 : 0]] * 3)
    fine[own] = 8 * gaussian
    square = np.fft.fftn(np.fft.ifftn(fine).real ** 2)[own] / 8 * (gaussian != 0)
    square *= np.abs(k).max(axis=0) < 0.99 * np.pi * side / size
    square[0, 0, 0], excess = 0, potential(-250.0) - gaussian
    found = np.vdot(square, excess).real / np.vdot(square, square).real
    assert found == pytest.approx(-250, rel=0.005)
    assert np.linalg.norm(excess - found * square) < 0.01 * np.linalg.norm(excess)


@pytest.mark.long
@pytest.mark.mpi
@pytest.mark.parametrize(("side", "order"), list(itertools.product([2, 7, 64], [2, 3])))
def test_the_same_bits_on_any_ranks_and_threads(communicator, side, order):
    field = RandomField(eisenstein_hu(Cosmology()), 1, order=order, lattice_redshift=2, f_nl=90)
    given = field, side, 100.0, 9.0, Cosmology()
    alone, shared = realise(*given), realise(*given, communicator, threads=3)
    for name in alone.names:
        assert b"".join(communicator.gather_all(shared[name].tobytes())) == alone[name].tobytes()
