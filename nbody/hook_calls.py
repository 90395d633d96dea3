"""Call the hooks, and let the host's part of an epoch trail behind a GPU's next steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from nbody.hooks import BuiltInHook, Drift, Hook, State, name_of, overrides
from nbody.kernels.memory import return_freed_memory
from nbody.kernels.timing import Timings
from nbody.parallel.communicator import Communicator
from nbody.parallel.failures import in_lockstep


class TrailingHook(BuiltInHook):
    """One whose epoch has a second part that needs no particle, and so may go on as they move."""

    is_independent = True

    def begin_epoch(self, state: State) -> Any:
        """Bring to the host what is needed of the particles. No second part is done yet."""

    def finish_epoch(self, state: State, taken: Any) -> None:
        """The rest. `state` may have no particles, and its halos no members."""
        raise NotImplementedError

    def on_epoch(self, state: State) -> None:
        self.finish_epoch(state, self.begin_epoch(state))


_Begun = list[tuple[TrailingHook, Any]]


def call_hooks(
    hooks: Sequence[Hook],
    event: str,
    view: State | Drift,
    timings: Timings,
    may_trail: bool = False,
) -> None:
    """Call one method of every hook, charging the time to the hook's name.

    With `may_trail`, the second parts that no later hook needs are left to the background, if the
    ranks have one.
    """
    communicator = view.communicator
    may_trail = may_trail and communicator.background is not None
    if event in ("on_epoch", "on_finish"):
        catch_up(communicator, timings)
    begun: _Begun = []
    for hook in (hook for hook in hooks if overrides(hook, event)):
        if isinstance(view, State):
            if not (isinstance(hook, BuiltInHook) and hook.is_independent):
                catch_up(communicator, timings)
                _finish(begun, view, timings)
            if hook.reads_files:
                with timings.phase("files"):
                    communicator.write_queue.drain()
        with timings.phase(name_of(hook)):
            if event == "on_epoch":
                return_freed_memory(len(view._particles))
            if may_trail and isinstance(hook, TrailingHook) and isinstance(view, State):
                begun.append((hook, hook.begin_epoch(view)))
            elif isinstance(hook, BuiltInHook):
                getattr(hook, event)(view)
            else:
                with in_lockstep(communicator, f"{name_of(hook)}.{event}"):
                    getattr(hook, event)(view)
    if begun and communicator.background is not None and isinstance(view, State):
        state = _without_particles(view)
        communicator.background.start(lambda: _finish(begun, state, Timings()))


def catch_up(communicator: Communicator, timings: Timings) -> None:
    """Wait for the second parts of the last epoch."""
    if communicator.background is not None:
        with timings.phase("catching up"):
            communicator.background.wait()


def _finish(begun: _Begun, state: State, timings: Timings) -> None:
    while begun:
        hook, taken = begun.pop(0)
        with timings.phase(name_of(hook)):
            hook.finish_epoch(state, taken)


def _without_particles(state: State) -> State:
    """The steps need the memory that it held on a GPU."""
    products = {
        name: product.on_host() if hasattr(product, "on_host") else product
        for name, product in state.products.items()
        if name != "density"
    }
    gone: Any = None
    return dataclasses.replace(state, _particles=gone, products=products)
