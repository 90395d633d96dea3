import mmh3
import numpy as np

from nbody.kernels.random import murmur_hash
from tests.support import compaso
from tests.support.boxes import clustered, periodic, write_gadget
from tests.support.runs import analyze


def draws(ids):
    return np.array([mmh3.hash(word.tobytes(), 0xBEEF, signed=False) for word in ids])


def test_the_hash_is_abacus_s():
    sites = np.array([0, 1 | 2 << 16 | 3 << 32, 63 | 63 << 16 | 63 << 32], np.uint64)
    assert murmur_hash(sites).tolist() == [0x4E9DE914, 0xFFEC15D4, 0xA63D4F9C]
    ids = np.random.default_rng(0).integers(0, 2**64, 2000, dtype=np.uint64)
    np.testing.assert_array_equal(murmur_hash(ids), draws(ids))


def test_subsamples_index_their_halos_and_keep_their_tags(tmp_path):
    rng, size, count = np.random.default_rng(4), 20, 8000
    positions, velocities = clustered(rng, count, size), rng.normal(0, 300, (count, 3))
    early = write_gadget(tmp_path / "early.hdf5", positions, size, 1.0, velocities)
    late = write_gadget(tmp_path / "late.hdf5", rng.uniform(0, size, (count, 3)), size, 0.0)
    run = analyze(tmp_path / "out", [late, early])
    halos, density = run.halos(1.0), compaso.kernel_density(positions, size)
    fraction = draws(np.arange(count, dtype=np.uint64)) / (2**32 - 1)
    assert len(halos["N"]) >= 5
    assert len(run.halos(0.0)["N"]) == 0

    for name, low, high in (("A", 0, 0.03), ("B", 0.03, 0.1)):
        sample, later = run.subsample(1.0, name), run.subsample(0.0, name)
        ids, tagged = sample["pid"], sample["tagged"]
        assert sorted(ids) == np.flatnonzero((fraction >= low) & (fraction < high)).tolist()
        np.testing.assert_allclose(sample["pos"], positions[ids], atol=2e-6)
        np.testing.assert_allclose(sample["vel"], velocities[ids], rtol=1e-6)
        np.testing.assert_allclose(sample["density"], density[ids], rtol=1e-4, atol=1e-3)

        lengths = halos[f"npout{name}"]
        np.testing.assert_array_equal(halos[f"npstart{name}"], np.cumsum(lengths) - lengths)
        halo = np.repeat(np.arange(len(lengths)), lengths)
        apart = periodic(positions[ids[: len(halo)]] - halos["SO_central_particle"][halo], size)
        r = np.linalg.norm(apart, axis=1)
        assert (r <= halos["SO_radius"][halo] + 1e-5).all()
        # These halos have one core each, about the same nucleus.
        np.testing.assert_array_equal(
            tagged[: len(halo)], r <= halos["SO_L2max_radius"][halo] + 1e-5
        )
        assert not tagged[len(halo) :].any()
        assert halos[f"ntagged{name}"].sum() == tagged.sum() > 0
        assert set(later["pid"][later["tagged"]]) == set(ids[tagged])
