"""Associations and cleaning against a plain twin, on invented catalogues that reach every rule."""

import numpy as np
import pytest

from onthefly.products.associations.cleaner import _follow_chains
from onthefly.products.trees.acacia import MAIN, MERGER
from tests.support.boxes import periodic
from tests.support.histories import STEP, follow

pytestmark = pytest.mark.mpi


def epoch(groups, positions, sizes=None, rng=None):
    ids = np.array([particle for group in groups for particle in group], np.uint64)
    counts = np.array([len(group) for group in groups], np.int64)
    return {
        "N": (10 * counts if sizes is None else np.array(sizes)).astype(np.uint32),
        "x_L2com": np.array(positions, np.float32).reshape(-1, 3),
        "subsample_count": counts,
        "subsample_pid": ids,
        "subsample_density": (rng.integers(1, 9, len(ids)) if rng else np.ones(len(ids))).astype(
            "f4"
        ),
        "groups": groups,
    }


def churning(rng, count, size):
    """Six epochs of halos cut afresh from one row of particles, crowded on the box's corner."""
    epochs = []
    for _ in range(6):
        groups = [
            g.tolist()
            for g in np.split(np.arange(9 * count), np.unique(rng.integers(1, 9 * count, count)))
        ]
        path = np.array([[g[0] / (9 * count), 0, 0] for g in groups]) * 0.4 * size - 1
        positions = (path + rng.normal(0, 1.1, path.shape)) % size
        order = np.argsort(positions[:, 0])
        epochs.append(epoch([groups[i] for i in order], positions[order], rng=rng))
    return epochs


def distances(halos, point, size):
    return np.linalg.norm(periodic(halos["x_L2com"].astype(float) - point, size), axis=1)


def plain_match(now, row, before, size, back):
    """The main progenitor and the progenitors."""
    mine = now["groups"][row]
    if now["N"][row] < 50 or len(mine) < 5:
        return -1, []
    first = now["subsample_count"][:row].sum()
    density = dict(zip(mine, now["subsample_density"][first:], strict=False))
    apart = distances(before, now["x_L2com"][row], size)
    main, best, listed, left = -1, 0, [], set(mine)
    for other in np.argsort(apart)[: 250 if back == 1 else 75]:
        theirs = before["groups"][other]
        if apart[other] >= 4 or len(theirs) < 3:
            continue
        shared = left & set(theirs)
        left -= shared
        if (weight := sum(density[particle] for particle in shared)) > best:
            main, best = other, weight
        listed += [other] * (len(shared) / len(theirs) >= 0.49)
        unmatched = sum(density[particle] for particle in left) / sum(density.values())
        if len(left) < 2 if back == 1 else 1 - unmatched > 0.6 + 1e-9:
            break
    return main, listed


def plain_hosts(epochs, matches, size, to_nearest):
    """The surviving host of each halo of the last epoch."""
    now, last = epochs[-1], len(epochs) - 1

    def branch(row):
        rows = {}
        for number in range(last, 1, -1):
            if (row := matches[number][row][0]) < 0:
                break
            rows[number - 1] = row
        return rows

    branches, choice, sizes = [*map(branch, range(len(now["N"])))], {}, now["N"].astype(int)
    for row, own in enumerate(branches):
        near, peak = np.flatnonzero(distances(now, now["x_L2com"][row], size) <= 3), sizes[row]
        for number, ancestor in own.items():
            then = int(epochs[number]["N"][ancestor])
            if then <= peak or then < 2 * sizes[row]:
                continue
            host = max((n for n in near if branches[n].get(number) == ancestor), key=sizes.item)
            if host == row:
                heaviest = max(near, key=sizes.item)
                takers = [
                    n
                    for n in near
                    if (n != row and matches[last][row][0] in matches[last][n][1])
                    or (n == heaviest and sizes[n] >= peak - sizes[row] and not to_nearest)
                ]
                if to_nearest:
                    apart = distances(now, now["x_L2com"][row], size)
                    enough = [n for n in near if n != row and sizes[n] >= then - sizes[row]]
                    takers += sorted(enough, key=apart.item)
                host = takers[0] if takers else choice.get(row, row)
            choice[row], peak = host, then
    hosts = []
    for row in range(len(sizes)):
        path = [row]
        while (ahead := choice.get(path[-1], path[-1])) not in path:
            path.append(ahead)
        host = max(sorted(path[path.index(ahead) :]), key=sizes.item)
        hosts.append(-1 if host == row else host)
    return hosts


@pytest.mark.parametrize(("count", "size"), [(40, 30.0), (90, 60.0), (420, 9.0)])
@pytest.mark.parametrize("to_nearest", [False, True])
def test_random_catalogues_follow_the_rules(communicator, count, size, to_nearest):
    epochs = churning(np.random.default_rng(count), count, size)
    matches = {}
    for number, ours in enumerate(follow(communicator, epochs, size, merge_to_nearest=to_nearest)):
        now, rows = epochs[number], range(len(epochs[number]["N"]))
        rows_of = {
            name: np.where(keys < 0, -1, keys % STEP).tolist()
            for name, keys in ours.items()
            if keys.dtype == np.int64
        }
        if number > 0:
            matches[number] = [plain_match(now, row, epochs[number - 1], size, 1) for row in rows]
            assert rows_of["MainProgenitor"] == [main for main, _ in matches[number]]
            assert rows_of["Progenitors"] == [
                row for _, listed in matches[number] for row in listed
            ]
        if number > 1:
            older = [plain_match(now, row, epochs[number - 2], size, 2)[0] for row in rows]
            assert rows_of["MainProgenitorPrec"] == older
            assert rows_of["is_merged_to"] == plain_hosts(
                epochs[: number + 1], matches, size, to_nearest
            )
        assert ours["N_total"].sum() == now["N"].sum()
        owner = np.repeat(rows, now["subsample_count"])[ours["rowsA_merge"]]
        assert (
            np.array(rows_of["is_merged_to"])[owner] == np.repeat(rows, ours["npoutA_merge"])
        ).all()
        assert len(owner) == now["subsample_count"][ours["is_merged_to"] >= 0].sum()
        assert len(set(ours["link progenitor"])) == len(ours["link progenitor"])
    assert (ours["is_merged_to"] >= 0).sum() > count // 20


def ids(first, stop):
    return list(range(first, stop))


def splashback(*later_sizes):
    """A halo leaves a large one at the third epoch, and then has these sizes."""
    whole = epoch([ids(0, 100)], [[5, 5, 5]])
    parts = [ids(0, 90), ids(90, 100)], [[5, 5, 5], [6, 5, 5]]
    return [whole, whole, *(epoch(*parts, sizes=[900, size]) for size in later_sizes)]


def test_a_host_gets_the_mass_and_the_distinct_history(communicator):
    last = follow(communicator, splashback(100, 110), 20.0)[-1]
    assert last["is_merged_to"].tolist() == [-1, 3 * STEP]
    assert last["N_total"].tolist() == [1010, 0]
    assert last["N_mainprog"].tolist() == [[900 + 100, 1000], [0, 0]]
    assert last["vcirc_max_L2com_mainprog"].tolist() == [[900, 1000], [0, 0]]
    assert last["haloindex_mainprog"].tolist() == [2 * STEP, -1]
    assert last["v_L2com_mainprog"].tolist() == [[10, 10, 10], [0, 0, 0]]


@pytest.mark.parametrize(
    ("rules", "merged"),
    [
        ({}, [True, False]),
        ({"stay_merged": True}, [True, True]),
        ({"kappa": 20}, [False, False]),
        ({"kappa": 20, "merge_splits": True}, [True, False]),
        ({"kappa": 20, "merge_splits": True, "stay_merged": True}, [True, True]),
    ],
)
def test_the_options(communicator, rules, merged):
    results = follow(communicator, splashback(100, 600), 20.0, **rules)[2:]
    assert [result["is_merged_to"][1] >= 0 for result in results] == merged
    assert [result["N_total"].sum() for result in results] == [1000, 1500]


def test_tree_links_follow_the_bulk_of_each_halo(communicator):
    before = epoch([ids(0, 100), ids(100, 120)], [[5, 5, 5], [6, 5, 5]])
    after = epoch([ids(0, 90) + ids(100, 120), ids(90, 100)], [[5, 5, 5], [7, 5, 5]])
    last = follow(communicator, [before, after], 20.0)[-1]
    assert last["IsPotentialSplit"].tolist() == [0, 1]
    links = zip(last["link progenitor"], last["link descendant"], last["link kind"], strict=True)
    assert list(links) == [(0, STEP, MAIN), (1, STEP, MERGER)]


def test_the_heaviest_of_a_cycle_survives_with_all_that_leads_into_it(communicator):
    chosen, sizes = np.array([1, 2, 3, 1, 5, 4, 7, -1]), np.array([99, 5, 7, 6, 3, 3, 9, 1])
    mine = np.array_split(np.arange(8), communicator.size)[communicator.rank]
    hosts = _follow_chains(communicator, mine, sizes[mine], chosen[mine])
    assert hosts.tolist() == np.array([2, 2, -1, 2, -1, 4, 7, -1])[mine].tolist()


def test_epochs_with_no_halo(communicator):
    none, one = epoch([], []), epoch([ids(0, 10)], [[1, 1, 1]])
    results = follow(communicator, [none, one, none, one, one], 20.0)
    assert (results[3]["MainProgenitor"][0], results[3]["MainProgenitorPrec"][0]) == (-1, STEP)
    assert results[4]["N_mainprog"].tolist() == [[100, 0, 0]]
