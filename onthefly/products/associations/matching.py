"""Match halos to earlier ones by their subsample particles (Bose et al. 2022, section 2.4)."""

from typing import NamedTuple

import numpy as np

from nbody.kernels.arrays import Array
from nbody.kernels.compilation import inlined, kernel
from nbody.kernels.hashing import rows_of
from nbody.kernels.neighbours import Grid, find_within, squared_distance

_FEWEST_OF_A_CANDIDATE = 3  # subsample particles
_LEAST_DONATION = 0.49


class MatchRules(NamedTuple):
    """Candidates are the `nearest` within `radius` (Mpc/h), and are visited nearest first.

    Visits end with fewer than `fewest_unmatched` particles left, or with more than
    `enough_weight` of the summed density matched.
    """

    radius: float
    nearest: int
    fewest_unmatched: int
    enough_weight: float


class Samples(NamedTuple):
    """Halos' centres and subsample particles."""

    position: Array
    offsets: Array
    ids: Array
    density: Array


class Matches(NamedTuple):
    """By halo, and then by link: a halo's main progenitor and progenitors, nearest first."""

    main: Array  # a row of the earlier halos, or -1
    donated: Array  # the share of its subsample that the main progenitor gave
    matched: Array  # the share of the halo's summed density that it gave
    halo: Array
    progenitor: Array
    shared: Array
    is_listed: Array  # whether it gave enough to count as a progenitor


@kernel
def match(
    now: Samples, is_traced: Array, before: Samples, grid: Grid, rules: MatchRules
) -> Matches:
    """The matches of the traced halos. `grid` holds the earlier halos' centres."""
    count, earlier = len(is_traced), len(before.position)
    rows = rows_of(before.ids, now.ids)
    owner = np.empty(len(before.ids), np.int32)
    for halo in range(earlier):
        for member in range(before.offsets[halo], before.offsets[halo + 1]):
            owner[member] = halo
    shared = np.zeros(earlier, np.int64)
    weight = np.zeros(earlier)
    touched, candidates = np.empty(earlier, np.int64), np.empty(earlier, np.int64)
    distances, squares = np.empty(earlier), np.empty(earlier)
    scratch = np.empty(earlier, np.int64)
    main = np.full(count, -1)
    donated = np.zeros(count)
    matched = np.zeros(count)
    links = np.empty((4, count + 2 * earlier + 1), np.int64)
    length = 0
    for halo in range(count):
        if not is_traced[halo]:
            continue
        total = 0.0
        found = 0
        for member in range(now.offsets[halo], now.offsets[halo + 1]):
            total += now.density[member]
            row = rows[member]
            if row >= 0:
                if shared[owner[row]] == 0:
                    touched[found] = owner[row]
                    found += 1
                shared[owner[row]] += 1
                weight[owner[row]] += now.density[member]
        centre = now.position[halo]
        kept = _nearest_first(touched[:found], centre, before, grid, rules, candidates, distances)
        if kept and earlier > rules.nearest:
            around = find_within(grid, centre, np.sqrt(distances[kept - 1]), scratch, squares)
            while kept and _count_below(squares[:around], distances[kept - 1]) >= rules.nearest:
                kept -= 1
        unmatched = now.offsets[halo + 1] - now.offsets[halo]
        matched_weight = 0.0
        visited = 0
        for other in candidates[:kept]:
            if unmatched < rules.fewest_unmatched or matched_weight > rules.enough_weight * total:
                break
            visited = visited + 1
            unmatched = unmatched - shared[other]
            matched_weight += weight[other]
            if main[halo] < 0 or weight[other] > weight[main[halo]]:
                main[halo] = other
        for other in candidates[:visited]:
            donation = shared[other] / (before.offsets[other + 1] - before.offsets[other])
            if other == main[halo]:
                donated[halo], matched[halo] = donation, weight[other] / max(total, 1e-30)
            if other == main[halo] or donation >= _LEAST_DONATION:
                links[0, length] = halo
                links[1, length] = other
                links[2, length] = shared[other]
                links[3, length] = donation >= _LEAST_DONATION
                length += 1
        for other in touched[:found]:
            shared[other] = 0
            weight[other] = 0.0
    halos, others = links[0, :length], links[1, :length]
    return Matches(main, donated, matched, halos, others, links[2, :length], links[3, :length])


@inlined
def _nearest_first(
    touched: Array,
    centre: Array,
    before: Samples,
    grid: Grid,
    rules: MatchRules,
    candidates: Array,
    distances: Array,
) -> int:
    """List the halos that may be candidates, and their squared distances. Returns the count."""
    kept = 0
    for other in touched:
        square = squared_distance(before.position[other], centre, grid.box_size)
        size = before.offsets[other + 1] - before.offsets[other]
        if square >= rules.radius**2 or size < _FEWEST_OF_A_CANDIDATE:
            continue
        place = kept
        while place and (distances[place - 1], candidates[place - 1]) > (square, other):
            candidates[place], distances[place] = candidates[place - 1], distances[place - 1]
            place -= 1
        candidates[place] = other
        distances[place] = square
        kept += 1
    return kept


@inlined
def _count_below(values: Array, bound: float) -> int:
    count = 0
    for value in values:
        count += value < bound
    return count
