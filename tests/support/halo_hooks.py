"""Users' hooks that the tests load with --hook, or import."""

import numpy as np

import onthefly


class Census(onthefly.HaloHook):
    """Sums that show which particles it got, in which order, and from which progenitors."""

    radius = 2.5
    columns = {"count": "i4", "members": int, "turns": "u8", "mean": ("f8", (2, 3)), "nodes": "i8"}
    units = {"count": "particles"}

    def measure(self, halo, particles, progenitors):
        return {
            "count": len(particles),
            "members": particles.is_member.sum(),
            "turns": (particles.id * np.arange(len(particles), dtype="u8")).sum(),
            "mean": [
                particles.separation.sum(axis=0),
                particles["velocity"].sum(axis=0, dtype=float),
            ],
            "nodes": 1 + progenitors["nodes"].sum(),
        }


class InBatches(onthefly.HaloHook):
    radius, on_device = 2.5, True
    columns = {"members_again": "i4", "age": "i4", "twice": "i8"}

    def measure_batch(self, halos, particles, progenitors):
        sums = np.zeros_like(particles.id, "i8", shape=len(particles) + 1)
        sums[1:] = particles.is_member.astype("i8").cumsum()
        starts, counts = progenitors.offsets[:-1], np.diff(progenitors.offsets)
        return {
            "members_again": sums[particles.offsets[1:]] - sums[particles.offsets[:-1]],
            "age": 1 + np.append(progenitors["age"], 0)[starts] * (counts > 0),
            "twice": 2 * halos["count"],
        }


class OfSubhalos(Census):
    kind, radius = "subhalos", 40.0


class Points(onthefly.Hook):
    """Counts about a few fixed points, which the ranks share."""

    centres = np.array([[0.0, 0.0, 0.0], [-1.0, 2.0, 7.5], [3.0, 3.0, 3.0]])
    radii = np.array([1.0, 50.0, 0.0])

    def on_epoch(self, state):
        mine = np.array_split(np.arange(3), state.communicator.size)[state.communicator.rank]
        pieces = onthefly.particles_within(state, self.centres[mine], self.radii[mine])
        counts = [count for piece in pieces for count in np.diff(piece.offsets)]
        onthefly.store_table(state, "Points", {"count": counts}, {"count": "particles"})
        if state.communicator.rank == 0:
            onthefly.store_table(state, "Time", {"a": state.scale_factor})


class Fragile(Census):
    def measure(self, halo, particles, progenitors):
        if halo.row == 1 and self.epoch.redshift < 1.7:
            raise ZeroDivisionError("at last")
        return super().measure(halo, particles, progenitors)

    stored_name = "Census"
