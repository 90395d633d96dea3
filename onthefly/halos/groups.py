"""L0 groups, which may span any number of slabs, each gathered whole on one rank."""

import numpy as np

from nbody.arrays import Array, Columns, offsets_of, run_offsets, take_rows
from nbody.hooks import State
from nbody.parallel.labels import least_labels
from nbody.parallel.routing import Route
from onthefly.halos.friends import link_friends
from onthefly.halos.thresholds import LINKING_LENGTH


def first_rows(state: State) -> Array:
    """Where each rank's particles start in the canonical order. Collective."""
    return offsets_of(np.array(state.communicator.gather_all(len(state.ids))))


def gather_groups(
    state: State, density: Array, threshold: float, fewest: int
) -> tuple[Columns, Array]:
    """This rank's groups of `fewest` particles or more: their members, and their offsets.

    A group goes to the rank that holds its first particle in canonical order. Groups are
    sorted by that particle and their members are in canonical order, so neither depends on the
    number of ranks. The `index` column is each member's place in that order. Collective.
    """
    starts = first_rows(state)
    first = starts[state.communicator.rank]
    dense = np.flatnonzero(density > threshold)
    labels, may_be_large = _label(state, dense, first, fewest)
    rows, labels = dense[may_be_large], labels[may_be_large]
    route = Route(state.communicator, np.searchsorted(starts, labels, side="right") - 1)
    order, offsets = group_by_label(route.send(labels), fewest)
    members = {
        "index": route.send(first + rows),
        "id": route.send(state.ids[rows]),
        "position": route.send(state.fixed_positions.take(rows, axis=0)),
        "velocity": route.send(state.velocities_of(rows)),
        "density": route.send(density[rows]),
    }
    return take_rows(members, order), offsets


def group_by_label(labels: Array, fewest: int) -> tuple[Array, Array]:
    """The rows of the non-negative labels that `fewest` or more share, and each label's offset.

    Labels ascend, and the rows of each keep their order.
    """
    order = np.argsort(labels, kind="stable")
    offsets = run_offsets(labels[order])
    sizes = np.diff(offsets)
    kept = (sizes >= fewest) & (labels[order[offsets[:-1]]] >= 0)
    return order[np.repeat(kept, sizes)], offsets_of(sizes[kept])


def _label(state: State, dense: Array, first: int, fewest: int) -> tuple[Array, Array]:
    """Each dense particle's group, named by its first particle, and whether it may be large."""
    position = state.fixed_positions.take(dense, axis=0)
    lent, route = state.ghost_route(position)
    parts = link_friends(
        np.concatenate([position, route.send(position[lent])]),
        LINKING_LENGTH / state.box.particles_per_side,
    )
    own, ghosts = parts[: len(dense)], parts[len(dense) :]
    labels = least_labels(state.communicator, parts, first + dense, lent, route)
    may_be_large = np.bincount(own, minlength=len(parts)) >= fewest
    may_be_large[ghosts] = True
    return labels[own], may_be_large[own]
