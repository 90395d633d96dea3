"""List the public names with their arguments: python -m tests.support.public."""

import dataclasses
import importlib
import inspect

MODULES = ["nbody", "onthefly"] + [
    f"onthefly.{name}" for name in ("diagnostics", "galaxies", "report", "statistics")
]


def arguments(function):
    """Each as `name`, `name=default`, `*name` or `**name`, with `*` before the keywords."""
    signature = inspect.signature(function)
    bare = [part.replace(annotation=part.empty) for part in signature.parameters.values()]
    words = [str(part) for part in bare if part.name != "self" and not part.name.startswith("_")]
    keywords = [str(part) for part in bare if part.kind == part.KEYWORD_ONLY]
    return [word for word in words if word not in keywords] + ["*"] * bool(keywords) + keywords


def members(kind):
    """A class's own fields, properties and methods, and those of its bases in this project."""
    names = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for base in kind.__mro__:
        if base.__module__.startswith(("nbody", "onthefly")):
            names += vars(base)
    return sorted({name for name in names if not name.startswith("_")})


def public_names():
    """The arguments of everything public, or None for what is not called."""
    found = {}
    for module in MODULES:
        for name in (package := importlib.import_module(module)).__all__:
            value, path = getattr(package, name), f"{module}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, BaseException)
            found[path] = arguments(value) if callable(value) and not is_error else None
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                found[f"{path}.{member}"] = arguments(method) if is_method else None
    return found


if __name__ == "__main__":
    for path, words in public_names().items():
        print(path if words is None else f"{path}({'; '.join(words)})")
