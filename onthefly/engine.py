"""Choose a run's hooks from its parameters, and order them by what they need."""

from collections.abc import Sequence

from nbody.errors import InputError
from nbody.gravity.accuracy import preset
from nbody.hooks import Hook
from onthefly.associations.cleaner import CleaningRules
from onthefly.associations.hooks import HaloAssociations, HaloCleaning
from onthefly.clumps.hooks import ClumpFinder, ClumpTrees
from onthefly.halos.checks import HaloChecks
from onthefly.halos.finder import HaloFinder, KernelDensity
from onthefly.halos.structure import HaloStructure
from onthefly.lightcone.observer import LightCone
from onthefly.mocks import MockWriter
from onthefly.output import Output
from onthefly.parameters.plan import softening_of
from onthefly.parameters.schema import Parameters
from onthefly.statistics.matter import MatterStatistics
from onthefly.subsamples import Subsampler
from onthefly.trees.builder import TreeBuilder
from onthefly.writers import CatalogWriter, SnapshotWriter


def assemble_hooks(parameters: Parameters, output: Output, extra: Sequence[Hook]) -> list[Hook]:
    """The built-in hooks that are switched on or needed, and then the user's."""
    for hook in extra:
        if not isinstance(hook, Hook):
            raise InputError(f"hooks must be instances of a subclass of Hook, not {hook!r}")
    halos, subsamples, trees = parameters.halos, parameters.subsamples, parameters.trees
    fractions = subsamples.fraction_a, subsamples.fraction_b
    rules = CleaningRules(**parameters.cleaning.model_dump(exclude={"enabled"}))
    analyses = [
        KernelDensity(),
        HaloFinder(halos.min_particles),
        Subsampler(fractions, with_halos=halos.enabled),
        TreeBuilder(output, trees),
        HaloStructure(),
        HaloChecks(softening_of(parameters)),
        HaloAssociations(fractions, parameters.associations.radius),
        HaloCleaning(rules, with_subsamples=halos.enabled and subsamples.enabled),
        ClumpFinder(parameters.clumps),
        clump_trees := ClumpTrees(output, parameters.clumps),
    ]
    switches = {
        "halos": halos.enabled,
        "structure": halos.enabled and halos.structure,
        "checks": halos.enabled and halos.checks,
        "subsamples": subsamples.enabled,
        "links": trees.enabled,
        "associations": parameters.associations.enabled,
        "cleaning": parameters.cleaning.enabled,
    }
    wanted: list[Hook] = []
    if parameters.output.snapshots:
        wanted.append(SnapshotWriter(output, parameters.output.snapshots))
    if parameters.statistics.enabled:  # its mesh is freed before the products take up room
        accuracy = preset(parameters.gravity.accuracy)
        wanted.append(MatterStatistics(output, accuracy, softening_of(parameters).comoving_cap))
    if products := [name for name, enabled in switches.items() if enabled]:
        wanted.append(CatalogWriter(output, products))
    if parameters.clumps.enabled:
        wanted.append(clump_trees)
    cones = [cone for cone in parameters.lightcone if cone.enabled]
    if parameters.galaxies.enabled or (cones and halos.lightcone):
        wanted.append(MockWriter(output, parameters))  # it reads what those two write
    for number, cone in enumerate(parameters.lightcone):
        if cone.enabled:
            wanted.append(LightCone(output, number, cone, fractions))
    return in_order_of_need([*wanted, *extra], analyses)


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
