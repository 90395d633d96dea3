"""The kernels' CUDA C text, and the declarations in it that Python has to match."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

OPTIONS = ("--std=c++17", "--fmad=false")
"""For NVRTC, besides those that CuPy adds."""

_DIRECTORY = Path(__file__).parent / "kernels"
_FILES = (
    "common",
    "ordering",
    "tree",
    "pairs",
    "mesh",
    "fourier",
    "motion",
    "messages",
    "surveys",
    "sky",
)
_KERNEL = re.compile(r"__global__ void (?:__launch_bounds__\(\w+\)\s+)?(\w+)\(([^)]*)\)")
_DECLARATION = re.compile(r"(?:const )?(\w+)(\*?) (\w+)(?:\[(\w+)\])?")


class Declaration(NamedTuple):
    """A kernel's parameter, or a struct's field. `shape` is empty unless it is an array."""

    name: str
    kind: str
    is_pointer: bool
    shape: tuple[int, ...]


@functools.cache
def text() -> str:
    """All the files as one translation unit."""
    return "".join(
        f'#line 1 "{name}.cu"\n' + (_DIRECTORY / f"{name}.cu").read_text(encoding="utf-8")
        for name in _FILES
    )


@functools.cache
def constant(name: str) -> int:
    """The value of a `constexpr int` that is a product of numbers and of other such constants."""
    value = 1
    for factor in re.findall(rf"constexpr int {name} = ([\w *]+);", text())[0].split(" * "):
        value *= int(factor) if factor.isdecimal() else constant(factor)
    return value


@functools.cache
def kernels() -> dict[str, list[Declaration]]:
    """Each kernel's parameters."""
    return {name: _parse(listed.split(",")) for name, listed in _KERNEL.findall(text())}


@functools.cache
def fields(struct: str) -> list[Declaration]:
    """A struct's fields."""
    body = re.findall(rf"struct {struct} {{(.*?)}};", re.sub("//.*", "", text()), re.DOTALL)[0]
    return _parse(body.split(";")[:-1])


def _parse(declarations: list[str]) -> list[Declaration]:
    parsed = []
    for declaration in declarations:
        match = _DECLARATION.fullmatch(declaration.strip())
        if match is None:
            raise SyntaxError(f"'{declaration.strip()}' is not of the form 'type name'")
        kind, star, name, length = match.groups()
        shape = (int(length) if length.isdecimal() else constant(length),) if length else ()
        parsed.append(Declaration(name, kind, bool(star), shape))
    return parsed
