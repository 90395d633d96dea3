"""Compile kernels with numba, once for all ranks, and keep them in its disk cache.

Nothing here uses `fastmath`: every kernel does the arithmetic as written, whichever rows fall
in a vector loop and whichever in its remainder. Equal bits on any rank count rest on that.
"""

import ast
import contextlib
import fcntl
import functools
import gc
import hashlib
import io
import pickle
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from nbody.kernels.parts import KernelCompiler, Part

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
    return function if numba.config.DISABLE_JIT else cast(Function, _Kernel(function))


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    seconds = 0.0
    is_busy = False
    on_miss: ClassVar[list[Callable[[], None]]] = []

    def __init__(self, function: Any) -> None:
        super().__init__(function, {}, _OPTIONS | {"nopython": True}, KernelCompiler)
        self.lock: Path | None = None
        with contextlib.suppress(RuntimeError):  # no directory can be written: compile every time
            self._cache = _Cache(function)
            name = f"{function.__module__}.{function.__name__}.lock"
            self.lock = Path(self._cache.cache_path, name)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            with _locked(self.lock, fcntl.LOCK_SH | fcntl.LOCK_NB) as is_free:
                # All ranks may load it at once.
                if signature in self.overloads or (is_free and is_cached(self, signature)):
                    return super().compile(signature)
            if _Kernel.is_busy:  # for another kernel, which calls it
                return self.compile_locked(signature, fcntl.LOCK_EX)
            with _compiling():
                for listener in self.on_miss:
                    listener()
                return self.compile_locked(signature, fcntl.LOCK_EX)

    def compile_locked(self, signature: Any, kind: int) -> Any:
        """numba's index is not safe against two writers, and waiting is cheaper than compiling."""
        with _locked(self.lock, kind) as is_free:
            return super().compile(signature) if is_free else None


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    if _Kernel.is_busy:
        yield
        return
    started, was_collecting = time.perf_counter(), gc.isenabled()
    _Kernel.is_busy = True
    gc.disable()  # it would go through the compiler's objects again and again
    try:
        yield
    finally:
        _Kernel.is_busy = False
        _Kernel.seconds += time.perf_counter() - started
        if was_collecting:
            gc.enable()


def seconds_compiling() -> float:
    """The time that this process has spent on kernels that the cache lacked, or waited for them."""
    return _Kernel.seconds


def is_cached(function: Any, signature: Any) -> bool:
    """Whether the cache has a kernel's sound entry for these numba types."""
    return bool(function.lock and function._cache.holds(signature, function.targetctx))


def compile_unless_locked(function: Any, signature: Any) -> None:
    """Put a kernel in the cache, unless it is there, or another process is putting it there."""
    if function.lock and not is_cached(function, signature):
        with global_compiler_lock, _compiling():
            function.compile_locked(signature, fcntl.LOCK_EX | fcntl.LOCK_NB)
            gc.collect(0)


@contextlib.contextmanager
def calling_on_a_miss(listener: Callable[[], None]) -> Iterator[None]:
    """A stretch in which this is called before a kernel that the cache lacks is compiled."""
    _Kernel.on_miss.append(listener)
    try:
        yield
    finally:
        _Kernel.on_miss.remove(listener)


def inlined(function: Function) -> Function:
    """A part of a kernel, merged into its caller. It cannot allocate arrays."""
    return _part(function, forceinline=True)


def subroutine(function: Function) -> Function:
    """A part of a kernel that is too large to merge into each caller. It cannot allocate."""
    return _part(function, forceinline=False)


def _part(function: Function, forceinline: bool) -> Function:
    # Without numba's runtime no reference is counted, which would cost an atomic per array.
    options = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": forceinline}
    return (
        function if numba.config.DISABLE_JIT else cast(Function, Part(function, _OPTIONS | options))
    )


class _KernelPickler(serialize.NumbaPickler):  # type: ignore[misc]
    """Leaves out the names of numba's modules whose functions a kernel has been built from.

    Loading would import them, and scipy.linalg too, for globals that machine code never reads.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Environment):
            rebuild, (module, *rest) = value.__reduce__()
            return rebuild, ("numba" if str(module).startswith("numba.") else module, *rest)
        return super().reducer_override(value)


class _CheckedFile:
    """Adds a checksum to numba's cache entries: a flipped bit in machine code would still load.

    It covers the key too. Hosts that share a cache with no working locks can write their code
    under one name, and each must refuse what was compiled for the other's processor.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self.flush = file.flush

    def save(self, key: Any, data: Any) -> None:
        _KernelPickler(buffer := io.BytesIO(), protocol=4).dump(data)
        packed = buffer.getvalue()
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
            stored = self._cache_file.load(self._index_key(signature, context.codegen()))
            return stored and self._rebuilt(stored, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def _rebuilt(self, stored: Any, context: Any) -> Any:
        """numba would parse the LLVM code too. Only a caller that is being compiled needs that."""
        (name, kind, (machine_code, bitcode)), *rest = stored
        empty = llvm.parse_assembly("").as_bitcode()
        entry = rest[0]
        symbols = context.codegen()._engine._defined_symbols
        symbols |= {entry.llvm_func_name, entry.llvm_cpython_wrapper_name}
        result = self._impl.rebuild(context, ((name, kind, (machine_code, empty)), *rest))
        result.library._get_module_for_linking = lambda: llvm.parse_bitcode(bitcode)
        return result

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
def _locked(path: Path | None, kind: int) -> Iterator[bool]:
    """It gives False if it was not to wait, and another process has the lock."""
    with contextlib.ExitStack() as stack:
        is_free = True
        try:
            if path:
                fcntl.flock(stack.enter_context(path.open("a+")), kind)
        except OSError as error:  # some cluster file systems have no locks
            is_free = not isinstance(error, BlockingIOError)
        yield is_free
