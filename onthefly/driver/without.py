"""`--without`: finish a run without a product or a hook that has failed."""

from collections.abc import Collection, Sequence

from nbody.checkpoint import hook_names
from nbody.errors import InputError
from nbody.hooks import Hook, HookState, name_of
from onthefly.config.schema import Parameters
from onthefly.driver.assembly import hooks_by_role
from onthefly.io.output import Output
from onthefly.parameters.schema import all_tables

_SWITCHED = [name for name, table in all_tables().items() if "enabled" in table.model_fields]
PRODUCT_NAMES = (*_SWITCHED, "lensing")


def refuse_unknown(names: Collection[str], hooks: Sequence[Hook]) -> None:
    """A name with no capital is a product's, unless it is the class of one of the `hooks`."""
    for name in {*names} - {*PRODUCT_NAMES, *(name_of(hook) for hook in hooks)}:
        if name.islower():
            raise InputError(f"--without {name}: the products are {', '.join(PRODUCT_NAMES)}")


def settings_without(parameters: Parameters, names: Collection[str]) -> list[str]:
    """The settings that switch off those of the `names` that are products."""
    of_cones = {"lightcone": "enabled=false", "lensing": "source_redshifts=[]"}
    settings = [f"{name}.enabled=false" for name in names if name in {*_SWITCHED} - {*of_cones}]
    return settings + [
        f"lightcone.{number}.{of_cones[name]}"
        for name in of_cones.keys() & names
        for number in range(len(parameters.lightcone))
    ]


def refuse_needed(parameters: Parameters, names: Collection[str]) -> None:
    """Of settled parameters, in which products have switched on what they need."""
    for name in sorted({*names} & parameters.as_tables().keys() & {*_SWITCHED} - {"lightcone"}):
        if getattr(parameters, name).enabled:
            raise InputError(f"--without {name}: another product needs it; leave that out too")


def kept_states(
    states: dict[str, HookState],
    then: Parameters,
    now: Parameters,
    hooks: Sequence[Hook],
    names: Collection[str],
) -> dict[str, HookState]:
    """The states of a checkpoint with the parameters `then`, by their hooks' names `now`.

    Hooks of one class are known by their order, which changes when one of them goes.
    """
    before, after = (
        dict(zip(roles, hook_names([*roles.values()]), strict=True))
        for roles in (hooks_by_role(p, Output(p.as_tables()), hooks, False) for p in (then, now))
    )
    renamed = {name: after.get(role) for role, name in before.items()}
    return {
        new: state
        for name, state in states.items()
        if (new := renamed.get(name, name)) and name.rpartition(".")[0] not in names
    }
