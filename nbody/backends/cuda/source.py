"""The kernels' CUDA C text, and the declarations in it that Python has to match."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

OPTIONS = ("--std=c++17", "--fmad=false")
"""For NVRTC, besides those that CuPy adds."""

_DIRECTORY = Path(__file__).parent / "kernels"
_STEPPER_FILES = (
    "ordering",
    "tree",
    "pairs",
    "mesh",
    "fourier",
    "kick_drift",
    "rungs",
    "exchange",
    "selection",
)
_KERNEL = re.compile(r"__global__ void (?:__launch_bounds__\(\w+\)\s+)?(\w+)\(([^)]*)\)")
_DECLARATION = re.compile(r"(?:const )?(\w+)(\*?) (\w+)(?:\[(\w+)\])?")


class Declaration(NamedTuple):
    """A kernel's parameter, or a struct's field."""

    name: str
    kind: str
    is_pointer: bool
    shape: tuple[int, ...]  # empty unless it is an array
    fields: tuple["Declaration", ...]  # empty unless it is a struct


class Source:
    """One translation unit: common.cu, and then these files."""

    def __init__(self, *paths: Path) -> None:
        self.paths = _DIRECTORY / "common.cu", *paths
        self._constants: dict[str, int] = {}

    @functools.cached_property
    def text(self) -> str:
        """What is compiled."""
        return "".join(f'#line 1 "{path.name}"\n{_read(path)}' for path in self.paths)

    @functools.cached_property
    def kernels(self) -> dict[str, tuple[Declaration, ...]]:
        """Each kernel's parameters."""
        found = _KERNEL.findall(self.text)
        return {name: self._parse(parameters.split(",")) for name, parameters in found}

    def constant(self, name: str) -> int:
        """A `constexpr int` that is a product of numbers and of other such constants."""
        if name not in self._constants:
            value = 1
            for factor in re.findall(rf"constexpr int {name} = ([\w *]+);", self.text)[0].split(
                " * "
            ):
                value *= self._number(factor)
            self._constants[name] = value
        return self._constants[name]

    @functools.cached_property
    def _structs(self) -> dict[str, str]:
        code = re.sub("//.*", "", self.text)
        return dict(re.findall(r"struct (\w+) {(.*?)};", code, re.DOTALL))

    def _number(self, word: str) -> int:
        return int(word) if word.isdecimal() else self.constant(word)

    def _parse(self, declarations: list[str]) -> tuple[Declaration, ...]:
        parsed = []
        for declaration in declarations:
            match = _DECLARATION.fullmatch(declaration.strip())
            if match is None:
                raise SyntaxError(f"'{declaration.strip()}' is not of the form 'type name'")
            kind, star, name, length = match.groups()
            shape = (self._number(length),) if length else ()
            body = "" if star else self._structs.get(kind, "")
            fields = self._parse(body.split(";")[:-1])
            parsed.append(Declaration(name, kind, bool(star), shape, fields))
        return tuple(parsed)


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


STEPPER = Source(*(_DIRECTORY / f"{name}.cu" for name in _STEPPER_FILES))
"""The kernels of the back end itself. A product's lie in its own folder."""
