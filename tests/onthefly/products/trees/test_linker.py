"""The ACACIA paper's cases. An epoch is a list of objects; an object, its IDs, densest first."""

import numpy as np
import pytest

from nbody.kernels.arrays import even_edges, offsets_of
from onthefly.products.trees.acacia import JUMPER, MAIN, MERGER, Linker, Objects

pytestmark = pytest.mark.mpi


def link(communicator, epochs, tracers=200):
    """All links as (progenitor, descendant, kind); object n of epoch e is 100 e + n."""
    linker, found = Linker(communicator, tracers), set()
    for number, objects in enumerate(epochs):
        first, stop = even_edges(len(objects), communicator.size)[communicator.rank :][:2]
        mine = objects[first:stop]
        # Reversed, so that the linker has to go by the weights.
        ids = np.array([particle for members in mine for particle in members[::-1]], np.uint64)
        offsets = offsets_of(np.array([len(members) for members in mine], np.int64))
        keys = 100 * number + np.arange(first, stop)
        links = linker.link(Objects(keys, offsets, ids, np.arange(len(ids), dtype=np.float32)))
        found |= set(zip(links["progenitor"], links["descendant"], links["kind"], strict=True))
        # A linker is its state: carry on with another, fed from the wrong ranks.
        state = communicator.gather_all(linker.get_state())[communicator.rank - 1]
        linker = Linker(communicator, tracers)
        linker.set_state(state)
    return set().union(*communicator.gather_all(found))


def ids(first, stop):
    return list(range(first, stop))


def test_growth_merger_birth_and_dissolution(communicator):
    before = [ids(0, 500), ids(1000, 1060), ids(2000, 2040)]
    after = [ids(5000, 5050), ids(0, 520) + ids(1000, 1060)]
    assert link(communicator, [before, after]) == {(0, 101, MAIN), (1, 101, MERGER)}


def test_fragmentation_keeps_the_fragment_s_history(communicator):
    """Figure 3: most of A1 joins A2 in B1, and the rest is B2. A1 must go on as B2."""
    a1, a2 = ids(0, 190), ids(1000, 1250)
    b1, b2 = a2 + a1[:150], a1[150:]
    assert 150 / (len(b1) - len(a1)) > 40 / (len(a1) - len(b2))  # B1 is A1's best
    assert link(communicator, [[a1, a2], [b1, b2]]) == {(1, 100, MAIN), (0, 101, MAIN)}


def test_a_temporary_merger_becomes_a_jumper(communicator):
    """Figure 4: two halos are found as one for a while."""
    large, small = ids(0, 900), ids(1000, 1300)
    epochs = [[large, small], [large + small], [large + small], [small, large]]
    assert link(communicator, epochs) == {
        (0, 100, MAIN),
        (1, 100, MERGER),
        (100, 200, MAIN),
        (200, 301, MAIN),
        (1, 300, JUMPER),
    }


def test_the_densest_orphan_wins_and_jumps_only_once(communicator):
    host, one, two = ids(0, 900), ids(1000, 1100), ids(2000, 2100)
    epochs = [[host, one, two], [host + one + two], [host, two + one], [host], [host, two + one]]
    jumpers = {(a, b) for a, b, kind in link(communicator, epochs) if kind == JUMPER}
    assert jumpers == {(2, 201), (1, 401)}


def test_a_direct_progenitor_beats_an_orphan(communicator):
    host, small, other = ids(0, 900), ids(1000, 1100), ids(2000, 2100)
    epochs = [[host, small, other], [host + small, other], [host, small + other[:5]]]
    assert {(a, kind) for a, b, kind in link(communicator, epochs) if b == 201} == {(101, MAIN)}


def test_merit_prefers_a_like_mass_and_only_tracers_count(communicator):
    heavy, light = ids(0, 2000), ids(5000, 5100)
    assert (1, 100, MAIN) in link(communicator, [[heavy, light], [heavy[:80] + light[:30]]])
    assert link(communicator, [[heavy], [heavy[200:]]]) == set()
    assert link(communicator, [[heavy], [heavy[199:]]]) == {(0, 100, MAIN)}


def flowchart(before, after):
    """The paper's figure 5, with plain loops."""
    merit = {
        (p, 100 + d): (shared / max(1, abs(len(old) - len(new))), shared)
        for p, old in enumerate(before)
        for d, new in enumerate(after)
        if (shared := len(set(old[:20]) & set(new)))
    }
    best_first = sorted(merit, key=lambda pair: (-merit[pair][0], -merit[pair][1], pair))
    wishes = {d: [p for p, other in best_first if other == d] for _, d in merit}
    main = {}
    while any(wishes.values()):
        for p, d in best_first:
            if p not in main and wishes[d][:1] == [p]:
                main[p] = d
        wishes = {d: [] if d in main.values() else rest[1:] for d, rest in wishes.items()}
    mergers = {p: d for p, d in best_first[::-1] if p not in main}
    return {(p, d, MAIN) for p, d in main.items()} | {(p, d, MERGER) for p, d in mergers.items()}


@pytest.mark.parametrize("seed", range(10))
def test_tangled_epochs_match_the_flowchart(communicator, seed):
    rng = np.random.default_rng(seed)

    def epoch(count):
        order = np.argsort(np.arange(600) + rng.normal(0, 25, 600))
        cuts = np.sort(rng.choice(np.arange(1, 600), count, replace=False))
        return [part.tolist() for part in np.split(order, cuts)]

    before, after = epoch(rng.integers(5, 40)), epoch(rng.integers(5, 40))
    assert link(communicator, [before, after], tracers=20) == flowchart(before, after)
