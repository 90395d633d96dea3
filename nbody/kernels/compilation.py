"""Compile kernels with numba, once for all ranks, and keep them in its disk cache.

Nothing here uses `fastmath`: every kernel does the arithmetic as written, whichever rows fall
in a vector loop and whichever in its remainder. Equal bits on any rank count rest on that.
"""

import ast
import contextlib
import fcntl
import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_DEFINITION = re.compile(r"^(?:def |class |if TYPE_CHECKING:).*\n(?:[ )].*\n|\n)*", re.MULTILINE)
_IMPORT = re.compile(
    r"(?:^|[:;]) *((?:from [\w.]+ )?import (?:\([^)]*\)|(?:.*\\\n)*[^;\n]*))", re.MULTILINE
)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

as_int = cast(Callable[[Any], int], np.int64)
"""Inside kernels, where `int` would keep a narrow or unsigned type: widen to 64 signed bits."""

as_float32 = cast(Callable[[Any], float], np.float32)
"""Inside kernels: round to single precision."""


def kernel(function: Function) -> Function:
    """A compiled, cached function that Python calls. It releases the interpreter lock."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if numba.config.DISABLE_JIT:
        return function
    try:
        cache = _Cache(function)
    except RuntimeError:  # no directory can be written: compile in memory every time
        return cast(Function, dispatcher)
    dispatcher._cache = cache
    compile_signature = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        lock = Path(cache.cache_path) / f"{function.__name__}.lock"
        with global_compiler_lock, _locked(lock, fcntl.LOCK_SH):
            if cache.holds(signature, dispatcher.targetctx):  # all ranks may load it at once
                return compile_signature(signature)
        # numba's index is not safe against two writers, and waiting is cheaper than compiling.
        with global_compiler_lock, _locked(lock, fcntl.LOCK_EX):
            return compile_signature(signature)

    dispatcher.compile = compile_in_turn
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A part of a kernel, merged into its caller. It cannot allocate arrays."""
    return _part(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """A part of a kernel that is too large to merge into each caller. It cannot allocate."""
    return _part(function, forceinline=False)


def _part(function: Function, forceinline: bool) -> Function:
    # Without numba's runtime no reference is counted, which would cost an atomic per array.
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": forceinline}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


class _CheckedFile:
    """Adds a checksum to numba's cache entries: a flipped bit in machine code would still load.

    It covers the key too. Hosts that share a cache with no working locks can write their code
    under one name, and each must refuse what was compiled for the other's processor.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self.flush = file.flush

    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps(data)
        self._file.save(key, (_checksum(key, packed), packed))

    def load(self, key: Any) -> Any:
        packed = self.load_packed(key)
        return None if packed is None else pickle.loads(packed)

    def load_packed(self, key: Any) -> bytes | None:
        checksum, packed = self._file.load(key) or (None, b"")
        return packed if checksum == _checksum(key, packed) else None


def _checksum(key: Any, packed: bytes) -> bytes:
    return hashlib.sha256(str(key[1:]).encode() + packed).digest()


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache, made to notice changes in imported modules and to survive damage."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        source = Path(self._py_func.__code__.co_filename)
        return (*super()._index_key(signature, codegen), _source_digest(source))

    def holds(self, signature: Any, context: Any) -> bool:
        """Whether there is a sound entry."""
        try:
            key = self._index_key(signature, context.codegen())
            return self._cache_file.load_packed(key) is not None
        except Exception:  # as in `load_overload`, which then mends it
            return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba's own method first imports its whole compiler, which loading does not need.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):  # a full cache disk costs time, not the run
            super().save_overload(signature, result)


@functools.cache
def _source_digest(source: Path) -> str:
    """A digest of a module, and of every module that it imports from its own source tree."""
    root = source.parent
    while (root / "__init__.py").is_file():
        root = root.parent
    found = {source}
    waiting = [source]
    while waiting:
        new = _imported_by(waiting.pop(), root) - found
        found |= new
        waiting += new
    return hashlib.sha256(b"".join(map(_file_digest, sorted(found)))).hexdigest()


@functools.cache
def _file_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


@functools.cache
def _imported_by(source: Path, root: Path) -> set[Path]:
    """The files under `root` that a module's top level imports. A kernel can see no others."""
    text = source.read_text(encoding="utf-8")
    paths = set[Path]()
    # Parsing every module whole would add a third to a run's start.
    for match in _IMPORT.finditer(_DEFINITION.sub("", text)):
        with contextlib.suppress(SyntaxError):  # a line of a docstring
            statement = ast.parse(match[1]).body[0]
            start = root
            modules = [alias.name for alias in cast(ast.Import, statement).names]
            if isinstance(statement, ast.ImportFrom):
                start = source.parents[statement.level - 1] if statement.level else root
                parent = statement.module or ""
                modules = [parent, *(f"{parent}.{name}" for name in modules)]
            paths.update(path for module in modules for path in _files_of(start, module))
    return paths


@functools.cache
def _files_of(root: Path, module: str) -> list[Path]:
    place = root.joinpath(*module.split("."))
    if not place.parent.is_dir():
        return []
    paths = Path(f"{place}.py"), place / "__init__.py", place / "__init__.pyi"
    return [path for path in paths if path.is_file()]


@contextlib.contextmanager
def _locked(path: Path, kind: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(stack.enter_context(path.open("a+")), kind)
        yield
