"""Every rank makes the whole problem from a seed, takes its share, and checks against the whole."""

import h5py
import numpy as np
import pytest

from nbody import InputError
from nbody.backends.cpu import CpuBackend
from nbody.kernels.memory import HOST, RoundLimits
from nbody.kernels.threads import Threads
from nbody.parallel.fft import SlabTransform
from nbody.parallel.hdf5 import Dataset, InParts, write_hdf5
from nbody.parallel.keyed_table import KeyedTable
from nbody.parallel.routing import Route
from nbody.parallel.slabs import Slabs
from nbody.particles import Particles

pytestmark = pytest.mark.mpi

BACKEND = CpuBackend(Threads())


@pytest.mark.parametrize("seed", range(12))
def test_rows_go_where_they_are_sent_and_answers_return(communicator, monkeypatch, seed):
    rng, size, rank = np.random.default_rng(seed), communicator.size, communicator.rank
    # Messages are cut at sizes that split single values.
    monkeypatch.setattr(communicator, "largest_message", int(rng.choice([7, 100, 2**30])))
    count = rng.choice([0, 1, 5, 300])
    source = np.sort(rng.integers(0, rng.integers(1, size + 1), count))
    destination = rng.integers(0, size, count)
    values = rng.normal(size=(count, 3))
    route = Route(communicator, destination[source == rank])
    arrived = route.send(values[source == rank])
    answers = route.reply(arrived[:, 0] + rank)
    np.testing.assert_array_equal(arrived, values[destination == rank])
    np.testing.assert_array_equal(answers, (values[:, 0] + destination)[source == rank])


def test_sums_are_exact_beyond_32_bits(communicator):
    size, rank = communicator.size, communicator.rank
    assert communicator.sum(2**53 + 1) == size * (2**53 + 1)
    assert communicator.sum_below([2**40, 1]).tolist() == [rank * 2**40, rank]
    assert communicator.max(-rank) == 0
    with pytest.raises(TypeError):
        communicator.sum(0.5)


def test_one_rank_s_bad_input_is_raised_on_all(communicator):
    def check():
        with communicator.agreeing_on_input():
            if communicator.rank == communicator.size - 1:
                raise InputError("only the last rank saw this")

    with pytest.raises(InputError, match="only the last"):
        check()


@pytest.mark.parametrize("seed", range(12))
def test_particles_and_ghosts_reach_slabs_of_any_thickness(communicator, seed):
    rng, rank = np.random.default_rng(seed), communicator.rank
    side = int(rng.integers(3, 9))
    edges = np.array([0, *np.sort(rng.integers(0, side + 1, communicator.size - 1)), side])
    slabs = Slabs(communicator, edges)
    position = rng.integers(0, 2**32, (400, 3), dtype=np.uint32)
    faces = -(-(np.arange(side) << 32) // side)
    position[: 2 * side, 0] = np.concatenate([faces, faces - 1]) % 2**32
    mine = np.flatnonzero(rng.integers(0, communicator.size, 400) == rank)
    particles, twins = (
        Particles({"position": position[mine], "rung": mine.astype(np.uint8), "id": mine.copy()})
        for _ in range(2)
    )
    slabs.migrate(particles, BACKEND)
    ghosts = slabs.send_ghosts(particles["position"], BACKEND).wait()
    at_once = slabs.migrate_and_send_ghosts(twins, BACKEND).wait()

    plane = position[:, 0].astype(np.int64) * side >> 32
    owned = (plane >= edges[rank]) & (plane < edges[rank + 1])
    beside = np.isin(plane, [(edges[rank] - 1) % side, edges[rank + 1] % side]) & ~owned
    np.testing.assert_array_equal(np.sort(particles["id"]), np.flatnonzero(owned))
    np.testing.assert_array_equal(particles["position"], position[particles["id"]])
    assert sorted(ghosts.tolist()) == sorted(position[beside & bool(slabs.planes)].tolist())
    assert sorted(at_once.tolist()) == sorted(ghosts.tolist())
    np.testing.assert_array_equal(twins["id"], particles["id"])
    np.testing.assert_array_equal(twins["rung"], twins["id"] % 256)


def test_slab_edges_follow_the_work(communicator):
    work = np.where(np.arange(200) < 50, 30, 1)
    slabs = Slabs.even(communicator, 200).balanced(work)
    assert abs(work[slabs.planes].sum() - work.sum() / communicator.size) <= 30


@pytest.mark.parametrize("side", [2, 9, 16])
def test_the_transform_is_numpy_s(communicator, monkeypatch, side):
    monkeypatch.setattr(HOST, "round_limits", RoundLimits(16, 50, 200))  # many rounds
    field = np.random.default_rng(side).normal(size=(side,) * 3).astype(np.float32)
    transform = SlabTransform(communicator, Threads(), side)
    modes = np.fft.rfftn(field, norm="ortho").swapaxes(0, 1)[transform.planes]
    back = transform.inverse(lambda planes: modes[planes])
    np.testing.assert_allclose(back, field[transform.planes], atol=1e-5)


def test_a_keyed_table_behaves_as_one_dictionary(communicator):
    keys, share = np.arange(60) * 10**15, slice(communicator.rank, None, communicator.size)
    table = KeyedTable(communicator, {"key": keys[:40][share], "value": np.arange(40)[share]})
    table.insert({"key": keys[30:50][share], "value": np.full(20, -1)[share]})
    table.update(keys[45:][share], "value", np.full(15, -2)[share])
    table.remove(keys[:10][share])
    present, columns = table.look_up(keys)
    assert np.flatnonzero(present).tolist() == list(range(10, 50))
    assert columns["value"].tolist() == [*range(10, 30), *[-1] * 15, *[-2] * 5]


@pytest.mark.parametrize("first", ["rows", "update", "remove", "insert"])
def test_a_table_of_distinct_keys_is_the_same_though_it_is_sorted_later(communicator, first):
    keys = np.random.default_rng(0).permutation(90) * 7
    own = keys[communicator.rank :: communicator.size]
    given = {"key": own, "value": own + 1}
    tables = [KeyedTable(communicator, given, are_distinct=flag) for flag in (False, True)]
    for table in tables:
        assert table.look_up(keys[:9])[1]["value"].tolist() == (keys[:9] + 1).tolist()
        if first == "update":
            table.update(own[:5], "value", -own[:5])
        elif first == "remove":
            table.remove(own[:5])
        elif first == "insert":
            table.insert({"key": own[:5], "value": -own[:5]})
    np.testing.assert_equal(tables[1].rows, tables[0].rows)
    np.testing.assert_equal(tables[1].look_up(keys), tables[0].look_up(keys))
    np.testing.assert_array_equal(given["value"], own + 1)


def test_routing_by_range_sorts_across_ranks(communicator):
    keys = np.random.default_rng(communicator.rank).integers(-50, 50, 2000 * communicator.rank)
    parts = communicator.gather_all(np.sort(Route.by_range(communicator, keys).send(keys)))
    everything = np.concatenate(communicator.gather_all(keys))
    np.testing.assert_array_equal(np.concatenate(parts), np.sort(everything))
    assert sum(len(set(part)) for part in parts) == len(set(everything))
    assert max(map(len, parts)) <= 1.3 * len(everything) / communicator.size


def test_ranks_write_one_file(communicator, mpi_tmp_path):
    def rows(rank):
        return np.arange(9 * rank, dtype=np.float32).reshape(-1, 3) + 100 * rank

    rank, path = communicator.rank, mpi_tmp_path / "deep/er/file.hdf5"
    datasets = {
        "plain": Dataset(rows(rank), {"Units": "m"}),
        "group/in_sections": Dataset(rows(rank), sections=np.array([rank, 2 * rank])),
        "empty": Dataset(np.empty(0, bool)),
    }
    write_hdf5(communicator, path, datasets, {"/": {"answer": 42}})
    parts = [np.split(rows(other), [other]) for other in range(communicator.size)]
    with h5py.File(path) as file:
        assert (file.attrs["answer"], file["plain"].attrs["Units"]) == (42, "m")
        assert file["empty"].shape == (0,)
        np.testing.assert_array_equal(file["plain"], np.vstack([np.vstack(p) for p in parts]))
        expected = np.vstack([part[section] for section in (0, 1) for part in parts])
        np.testing.assert_array_equal(file["group/in_sections"], expected)
    assert [found.name for found in path.parent.iterdir()] == ["file.hdf5"]


def test_rows_in_parts_are_joined_across_blocks(communicator, mpi_tmp_path):
    rank, count = communicator.rank, 1_100_003  # three blocks of rows that do not divide them
    whole = np.arange(3 * count * communicator.size, dtype=np.int32).reshape(-1, 3)
    mine = whole[rank * count :][:count]
    rows = InParts(count, lambda rows: np.array_split(mine[rows], 7))
    write_hdf5(communicator, mpi_tmp_path / "file.hdf5", {"rows": Dataset(rows)}, {})
    with h5py.File(mpi_tmp_path / "file.hdf5") as file:
        np.testing.assert_array_equal(file["rows"], whole)
