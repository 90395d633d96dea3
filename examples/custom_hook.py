"""A hook of your own: mpirun -n 2 python examples/custom_hook.py examples/quickstart.toml"""

import sys

import onthefly


class MassInHalos(onthefly.Hook):
    needs = ("halos",)

    def on_epoch(self, state: onthefly.State) -> None:
        mine = int(state.products["halos"].columns["N"].sum())  # this rank's halos
        fraction = state.communicator.sum(mine) / state.box.particle_count
        if state.communicator.rank == 0:
            print(f"z = {state.redshift:g}: {fraction:.2%} of the mass is in halos")


onthefly.simulate(sys.argv[1], hooks=[MassInHalos()], settings=["output.directory=out/hooked"])
