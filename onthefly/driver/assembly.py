"""Make the hooks of the products that are on, and order them by what they need."""

from collections.abc import Hashable, Sequence

from nbody.checkpoint import hook_names
from nbody.errors import InputError
from nbody.hooks import BuiltInHook, Hook, name_of, overrides
from onthefly.config.schema import Parameters
from onthefly.io.output import Output
from onthefly.parameters.settling import products_on
from onthefly.products.context import Context
from onthefly.products.declaration import Product
from onthefly.reading.run import Run
from onthefly.registry import PRODUCTS
from onthefly.user_hooks.declared import declared_columns
from onthefly.user_hooks.halo_hook import HaloHook
from onthefly.user_hooks.measuring import Measurer
from onthefly.user_hooks.tables import TableOpener, TableWriter


def assemble_hooks(
    parameters: Parameters, output: Output, extra: Sequence[Hook], shows_products: bool
) -> list[Hook]:
    """The built-in hooks that are switched on or needed, and then the user's."""
    return [*hooks_by_role(parameters, output, extra, shows_products).values()]


def hooks_by_role(
    parameters: Parameters, output: Output, extra: Sequence[Hook], shows_products: bool
) -> dict[Hashable, Hook]:
    """The same, each under a key that does not depend on which other products are on."""
    for hook in extra:
        if not isinstance(hook, Hook):
            raise InputError(f"hooks must be instances of a subclass of Hook, not {hook!r}")
    is_watched = shows_products or any(map(_sees_products, extra))
    context = Context(parameters, output, lambda: Run(output.directory), is_watched)
    measuring = [hook for hook in extra if isinstance(hook, HaloHook)]
    tables = declared_columns(measuring)
    for hook, table in zip(measuring, tables, strict=True):
        if not getattr(parameters, hook.kind).enabled:
            raise InputError(
                f"{name_of(hook)} adds to the {hook.kind}; set {hook.kind}.enabled = true"
            )
        context.hook_columns |= table if hook.kind == "halos" else {}
    roles: dict[int, Hashable] = {id(hook): place for place, hook in enumerate(extra)}

    def of_product(product: Product, kind: str, hooks: Sequence[Hook]) -> Sequence[Hook]:
        for hook, name in zip(hooks, hook_names(hooks), strict=True):
            roles.setdefault(id(hook), (product, kind, name))
        return hooks

    available = [hook for p in PRODUCTS for hook in of_product(p, "provider", p.providers(context))]
    products = sorted(
        products_on(parameters), key=lambda p: (not p.goes_first, shows_products and p.fills_a_wait)
    )
    writers = {p: of_product(p, "writer", p.hooks(context)) for p in products}
    wanted = [hook for hooks in writers.values() for hook in hooks]
    feeding = [hook for p, hooks in writers.items() if p.feeds_cones for hook in hooks]
    for number, (hook, table) in enumerate(zip(measuring, tables, strict=True)):
        available.append(Measurer(context, hook, table, number))
        roles[id(available[-1])] = roles[id(hook)], "measurer"
    context.cone_hooks = in_order_of_need(feeding, [*available, *wanted, *extra])
    ordered = in_order_of_need([*wanted, *extra], available)
    if any(_sees_products(hook) and overrides(hook, "on_epoch") for hook in extra):
        ordered = [TableOpener(), *ordered, TableWriter(output)]
    return {roles.get(id(hook), name_of(hook)): hook for hook in ordered}


def _sees_products(hook: Hook) -> bool:
    """Whether a user's code may ask for whole products, which a GPU must then give up."""
    if isinstance(hook, HaloHook):
        return bool(hook.needs) or overrides(hook, "on_epoch")
    return not isinstance(hook, BuiltInHook)


def in_order_of_need(wanted: Sequence[Hook], available: Sequence[Hook]) -> list[Hook]:
    """The `wanted` hooks in their order, each after those, of either list, that it needs."""
    providers: dict[str, Hook] = {}
    for hook in [*available, *wanted]:
        for name in hook.provides:
            if providers.setdefault(name, hook) is not hook:
                raise InputError(f'two hooks provide "{name}"')
    ordered: dict[int, Hook] = {}

    def place(hook: Hook, waiting: tuple[str, ...]) -> None:
        for name in hook.needs:
            if name not in providers:
                raise InputError(
                    f'{type(hook).__name__} needs "{name}", which no hook provides; '
                    f"there are {', '.join(providers)}"
                )
            if name in waiting:
                raise InputError(f"hooks need each other in a circle: {', '.join(waiting)}")
            place(providers[name], (*waiting, name))
        ordered.setdefault(id(hook), hook)

    for hook in wanted:
        place(hook, ())
    return list(ordered.values())
