"""The halo finder's kernels against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nbody.box import from_fixed_point, to_fixed_point
from nbody.kernels.threads import Threads
from onthefly.products.halos.compaso import Rules, compaso_assign
from onthefly.products.halos.fof import fof_labels
from onthefly.products.halos.properties import columns_of, sum_halos
from onthefly.products.halos.thresholds import Thresholds
from tests.support import compaso
from tests.support.boxes import nfw, periodic


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    count=st.integers(0, 1500),
    length=st.floats(0.002, 0.45),
    clumping=st.floats(0.3, 30),
)
def test_friends_of_friends(seed, count, length, clumping):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 1, (6, 3)) * (np.arange(6) > 0)[:, None]
    fixed = to_fixed_point(
        rng.choice(centres, count) + rng.normal(0, length / clumping, (count, 3)), 1
    )
    ours = fof_labels(fixed, length)
    theirs = compaso.friends_of_friends(from_fixed_point(fixed, 1.0), 1.0, length)
    assert len(set(zip(ours, theirs, strict=True))) == len(set(ours)) == len(set(theirs))


def test_thresholds_are_abacus_s():
    limits = Thresholds.at(0.315192, 0.0)
    assert limits.l0_density == pytest.approx(110.5915, abs=1e-4)
    assert limits.l1 == pytest.approx((368.6384, 307.55, 0.4), abs=1e-2)
    assert limits.l2 == pytest.approx((1474.5536, 1230.2, 0.4), abs=1e-1)


@pytest.mark.parametrize("seed", range(8))
def test_competition_in_crowded_groups(seed):
    rng, size = np.random.default_rng(seed), 40.0
    sizes = rng.integers(30, 900, 14)
    clumps = [rng.normal(0, 0.9, 3) + nfw(rng, n, np.cbrt(n / 1500), 5.0) for n in sizes]
    fixed = to_fixed_point(np.concatenate(clumps), size)
    positions = from_fixed_point(fixed, size)
    density = compaso.kernel_density(positions, size).astype(np.float32)
    limits = Thresholds.at(0.3, 0.0)
    for level in (limits.l1, limits.l2):
        ours = compaso_assign(
            fixed, density, np.array([0, len(fixed)]), Rules.of(level, 0.8, size / 2**32), Threads()
        )
        expected = compaso.compete(positions, density, size, *level[:2])
        assert expected.max() >= 1
        np.testing.assert_array_equal(ours.owner, expected)


@pytest.mark.parametrize("count", [35, 333, 2500])
def test_every_column_by_its_definition(count):
    rng, size, gravity = np.random.default_rng(count), 10.0, 47.0
    fixed = to_fixed_point(rng.normal(size=(count, 3)) * [0.1, 0.3, 0.2], size)
    velocity = (rng.normal(size=(count, 3)) * [90, 40, 150] + 300).astype(np.float32)
    core = rng.uniform(size=count) < 0.4
    sums = sum_halos(fixed, velocity, core, np.array([0, count]))
    ours = columns_of(sums, fixed[:1], size, gravity)

    x = periodic(from_fixed_point(fixed, size), size)
    centre, frame = x[core].mean(axis=0), velocity[core].mean(axis=0, dtype=float)
    x, v = x - centre, velocity - frame
    r, speed = np.linalg.norm(x, axis=1), np.linalg.norm(v, axis=1)
    s, radial = np.sort(r), (x * v).sum(axis=1) / r
    inner, half = r < s[9 * count // 10], r < s[count // 2]
    p = np.arange(min(count // 10, 100), count)
    expected = {
        "x": centre % size,
        "v": frame,
        "r33": s[count // 3],
        "r67": s[2 * count // 3],
        "r100": s[-1],
        **{f"r{part}": s[part * count // 100] for part in (10, 25, 50, 75, 90, 95, 98)},
        "vcirc_max": np.sqrt(gravity * p / s[p]).max(),
        "rvcirc_max": s[p[np.argmax(p / s[p])]],
        "meanSpeed": speed[inner].mean(),
        "meanSpeed_r50": speed[half].mean(),
        "sigmav3d": np.sqrt(np.mean(speed[inner] ** 2)),
        "sigmav3d_r50": np.sqrt(np.mean(speed[half] ** 2)),
        "sigmavrad": np.sqrt(np.mean(radial[inner] ** 2)),
        "sigmavtan": np.sqrt(np.mean(speed[inner] ** 2 - radial[inner] ** 2) / 2),
    }
    for name, vectors in {"sigmar": x, "sigman": x / r[:, None], "sigmav": v}.items():
        _, values, axes = np.linalg.svd(vectors[inner] / np.sqrt(inner.sum()), full_matrices=False)
        expected[name] = values
        for label, axis in zip(("Maj", "Mid", "Min"), axes, strict=True):
            column = f"{name}_eigenvecs{label}"
            expected[column] = axis * np.sign(axis @ ours[column][0])
    expected |= zip(("sigmavMaj", "sigmavMid", "sigmavMin"), expected.pop("sigmav"), strict=True)
    assert ours.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(ours[name][0], value, rtol=1e-5, atol=1e-6, err_msg=name)
