"""Interim epochs: the steps at which a cone's objects are found, where the epochs are too few.

An interim is analysed as if it were the next epoch, and the analyses then forget it. So it changes
no trajectory, and no catalogue of a real epoch. Its own catalogues are kept with the cones, whose
rows refer to them, and from which `onthefly mock` makes their galaxies again.
"""

import copy
import dataclasses
import math

from nbody.gravity.p3m import Gravity
from nbody.hook_calls import call_hooks
from nbody.hooks import BuiltInHook, HookState, State
from nbody.kernels.timing import Timings
from nbody.parallel.hdf5 import write_hdf5
from nbody.timesteps import largest_step
from onthefly.io.format import INTERIM_LINKS, epoch_name
from onthefly.products.context import Context, physics_of
from onthefly.products.trees.hooks import Links
from onthefly.products.trees.tracers import HaloLinker

_EARLY = 0.03  # in ln a, about half a step: how long before its time an interim may come


class InterimEpochs(BuiltInHook):
    """Calls `Context.cone_hooks` at each interim. It must come before them."""

    stored_name = "InterimEpochs"

    def __init__(self, context: Context) -> None:
        self._context = context
        self._output = context.output
        self._schedule = context.parameters.output
        cones = context.parameters.cones.values()
        self._farthest = max(cone.max_redshift for cone in cones)
        self._nearest = min(cone.min_redshift for cone in cones)

    def on_start(self, state: State) -> None:
        self._accuracy = physics_of(self._context.parameters, state.box, state.cosmology).accuracy

    def watch(self, gravity: Gravity, timings: Timings) -> None:
        self._timings = timings

    def get_state(self) -> HookState:
        return {"redshifts": self._output.interims}

    def set_state(self, state: HookState) -> None:
        self._output.interims = list(state["redshifts"])

    def on_departure(self, state: State) -> None:
        self.on_step(state)

    def on_step(self, state: State) -> None:
        if not self._is_due(state.redshift):
            return
        self._output.interims.append(state.redshift)
        hooks = self._context.cone_hooks
        forgetful = [hook for hook in hooks if not isinstance(hook, InterimLinks)]
        before = [copy.deepcopy(hook.get_state()) for hook in forgetful]
        call_hooks(hooks, "on_epoch", dataclasses.replace(state, products={}), self._timings)
        for hook in forgetful:
            hook.set_state(before.pop(0))

    def _is_due(self, now: float) -> bool:
        """Only the next stop may count: a run that is extended later must have done the same."""
        epochs = self._schedule.redshifts
        interval = self._schedule.cone_interval
        known = (*epochs, *self._output.interims)
        last: float = min((z for z in known if z > now), default=math.inf)
        if last <= self._nearest or epoch_name(now) in map(epoch_name, known):
            return False
        stops = (*epochs, *self._schedule.snapshots)
        stop = max((z for z in stops if z < now), default=now)
        if now > self._farthest:
            longest = float(largest_step(self._accuracy, 1 / (1 + now)))
            may_pass = stop < self._farthest and _span(now, self._farthest) <= longest
            return may_pass and _span(last, self._farthest) > interval
        if now in stops or last == math.inf:  # the run may end at a snapshot
            return True
        parts = math.ceil(_span(last, stop) / interval)
        return parts > 1 and _span(last, now) >= _span(last, stop) / parts - _EARLY


class InterimLinks(BuiltInHook):
    """Links the halos of an interim to the next ones, whose own `Links` go back to an epoch."""

    stored_name = "InterimLinks"
    needs = ("halos",)
    provides = ("interim links",)

    def __init__(self, context: Context) -> None:
        self._context = context

    def on_start(self, state: State) -> None:
        self._linker = HaloLinker(
            state.communicator, self._context.parameters.trees.tracers, state.threads
        )
        self._follows_interim = False

    def get_state(self) -> HookState:
        return {**self._linker.get_state(), "follows_interim": self._follows_interim}

    def set_state(self, state: HookState) -> None:
        self._linker.set_state(state)
        self._follows_interim = state["follows_interim"]

    def on_step(self, state: State) -> None:
        self._linker.flag_tracers(state)

    def on_epoch(self, state: State) -> None:
        output = self._context.output
        is_interim = state.redshift in output.interims
        if not is_interim and not self._follows_interim:
            return
        links = self._linker.link(self._linker.objects_of(state, state.products["halos"]))
        if self._follows_interim:
            datasets = Links(links).datasets()
            self._context.cache.hold(state, INTERIM_LINKS, datasets)
            path = output.epoch_file(INTERIM_LINKS, state.redshift)
            write_hdf5(state.communicator, path, datasets, output.attributes_at(state))
        if not is_interim:
            self.on_start(state)
        self._follows_interim = is_interim


def _span(earlier: float, later: float) -> float:
    """In ln a."""
    return math.log((1 + earlier) / (1 + later))
