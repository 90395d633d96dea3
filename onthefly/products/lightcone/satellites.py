"""Tracks on which satellites move with their main halos, and do not cut across their orbits.

A satellite crosses the cone when its own straight track does, so once for each image. It is then
put where its main halo is, plus its offset and its relative velocity at the nearer epoch.
"""

import numpy as np

from nbody.kernels.arrays import Array, Columns, join_rows, take_rows
from nbody.parallel.communicator import Communicator
from nbody.parallel.keyed_table import KeyedTable
from onthefly.products.lightcone.shells import Interval, Worldlines


class NestedWorldlines:
    """For objects with a `branch`, the `anchor` that names their main halo's, and a `mass`."""

    def __init__(
        self, communicator: Communicator, interval: Interval, before: Columns, now: Columns
    ) -> None:
        """Collective."""
        ends = (
            hosts | {"key": hosts["branch"], "progenitor": hosts["branch"]}
            for hosts in (before, now)
        )
        self.tracks = living, ending = interval.tracks(communicator, *ends)
        """As `Interval.tracks` gives them, with the `fraction` of the way."""
        self._switch = _switch(interval)
        moves = [_moves(tracks) for tracks in self.tracks]
        ended = take_rows(before, ending.rows)
        own = [
            {"key": hosts["branch"], "move": move}
            for hosts, move in zip((now, ended), moves, strict=True)
        ]
        table = KeyedTable(communicator, join_rows(own))
        earlier = KeyedTable(communicator, {"key": before["branch"], "anchor": before["anchor"]})
        self._is_linked, then = earlier.look_up(now["branch"])

        def beyond_own(anchors: Array, own_moves: Array) -> Array:
            excess: Array = table.look_up(anchors)[1]["move"] - own_moves
            return excess

        # By row of each epoch: how much farther its main halo goes than it does itself.
        self._later = beyond_own(now["anchor"], moves[0])
        self._earlier = np.zeros_like(moves[0])
        self._earlier[self._is_linked] = beyond_own(then["anchor"], moves[0][self._is_linked])
        self._ended = np.zeros((len(before["branch"]), 6))
        self._ended[ending.rows] = beyond_own(ended["anchor"], moves[1])
        for tracks in (living, ending):
            tracks.start["fraction"] = np.zeros(len(tracks.rows))
            tracks.end["fraction"] = np.ones(len(tracks.rows))

    def placed(self, which: int, found: Columns) -> Columns:
        """Crossings of `tracks[which]`, with the satellites moved into their halos."""
        rows = found["row"]
        fraction = found.pop("fraction")[:, None]
        if which:
            change = fraction * self._ended[rows]
        else:
            is_earlier = (fraction < self._switch) & self._is_linked[rows, None]
            change = np.where(
                is_earlier, fraction * self._earlier[rows], (fraction - 1) * self._later[rows]
            )
        position, velocity = found["position"] + change[:, :3], found["velocity"] + change[:, 3:]
        return found | {"position": position, "velocity": velocity}


def _switch(interval: Interval) -> float:
    """The fraction of the way at which the later epoch takes over: a half, in a thin shell.

    A thick one has more volume at its far side. Each epoch then gets the share of the volume that
    a steady change from one to the other would give it, so that the shell's mean is not biased.
    """
    scale_factors = 1 / (1 + np.array([interval.earlier, interval.later]))
    outer, inner = interval.cosmology.comoving_distance(a=scale_factors)
    fractions = np.linspace(0, 1, 1001)
    areas = np.maximum(outer + fractions * (inner - outer), 0) ** 2
    return float(np.interp(areas @ (1 - fractions), np.cumsum(areas) - areas / 2, fractions))


def _moves(tracks: Worldlines) -> Array:
    return np.hstack([tracks.end[name] - tracks.start[name] for name in ("position", "velocity")])
