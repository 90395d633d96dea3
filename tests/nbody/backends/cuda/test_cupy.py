"""Hold the backend and the stand-in against the real CuPy and NVRTC, which need no GPU for this."""

import ast
import inspect
import io
import operator
import pickle
import re
from pathlib import Path

import pytest

import nbody
from nbody.backends.cuda import source
from tests.support.gpu import emulated
from tests.support.runs import launch

pytestmark = pytest.mark.long

LIST_STAND_IN = """
import inspect, pickle, sys, types, cupy, cupyx
def walk(path, thing):
    if isinstance(thing, types.ModuleType | types.SimpleNamespace | type):
        names = getattr(thing, "__all__", None) or vars(thing)
        for name in names:
            member = getattr(thing, name)
            foreign = not getattr(member, "__module__", "cupy").startswith("cupy")
            imported = isinstance(member, types.ModuleType) and "cupy" not in member.__name__
            special = name.startswith("__") and isinstance(member, types.FunctionType | property)
            if (special or not name.startswith("_")) and not foreign and not imported:
                yield from walk(f"{path}.{name}", member)
    elif isinstance(thing, property):
        yield path, None
    elif thing is not None:
        parameters = inspect.signature(thing).parameters.values()
        yield path, [(p.name, p.kind == p.KEYWORD_ONLY, p.default) for p in parameters]
found = dict([*walk("cupy", cupy), *walk("cupyx.empty_pinned", cupyx.empty_pinned)])
found["message"] = str(cupy.cuda.memory.OutOfMemoryError(1234567, 7654321))
print(pickle.dumps(found).hex())
"""


@pytest.fixture(scope="module")
def real():
    """Looks up a dotted name in the real packages."""
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed (the extra test-cuda)")
    packages = {"cupy": cupy, "cupyx": pytest.importorskip("cupyx")}
    assert hasattr(cupy, "__version__"), "this is the stand-in"

    def look_up(path):
        package, _, rest = path.partition(".")
        return operator.attrgetter(rest)(packages[package]) if rest else packages[package]

    return look_up


def signature_of(function):
    """A compiled function's signature is at the top of its docstring, with C types in it."""
    try:
        signature = inspect.signature(function)
        if not any(p.kind == p.VAR_POSITIONAL for p in signature.parameters.values()):
            return signature
    except ValueError:
        pass
    listed = re.match(r"[\w.]+\((.*?)\)(?: ->.*)?$", function.__doc__.splitlines()[0])[1]
    untyped = re.sub(r"\b\w+ (\w+)", r"\1", listed)
    return inspect.signature(eval(f"lambda {untyped}: None"))


@pytest.mark.parametrize("architecture", ["70", "80", "90"])
def test_nvrtc_compiles_every_kernel_and_the_pair_kernels_spill_nothing(
    real, monkeypatch, architecture
):
    compiler, log = real("cupy.cuda.compiler"), io.StringIO()
    if architecture == "70" and compiler._get_nvrtc_version() >= (13, 0):
        pytest.skip("CUDA 13 no longer compiles for sm_70")

    class Compiled(Exception):
        pass

    compile_only = compiler._compile_using_nvrtc_no_warning

    def stop_before_loading(*arguments):
        raise Compiled(compile_only(*arguments)[0])

    # CuPy's own route, which adds its own options. Only the steps that ask a GPU are replaced.
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    monkeypatch.setattr(compiler, "_compile_using_nvrtc_no_warning", stop_before_loading)
    monkeypatch.setattr(
        compiler, "_get_arch_for_options_for_nvrtc", lambda name: (f"-arch=sm_{name}", "cubin")
    )
    options = (*source.OPTIONS, "--ptxas-options=-v")
    with pytest.raises(Compiled, match="ELF"):
        real("cupy._core.core.compile_with_cache")(
            source.text(), options, architecture, prepend_cupy_headers=False, log_stream=log
        )
    report = log.getvalue()
    compiled = re.findall(rf"entry function '(\w+)' for 'sm_{architecture}'", report)
    assert sorted(compiled) == sorted(source.kernels())
    assert not re.search(r"\.cu\(\d+\): warning", report)
    for kernel in ("sum_forces", "sum_densities"):
        clean = "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"
        assert re.search(rf"properties for {kernel}\n[^\n]* {clean}", report)


def test_all_that_the_stand_in_offers_is_in_cupy_with_the_same_arguments(real):
    offered = pickle.loads(bytes.fromhex(launch(["-c", LIST_STAND_IN], **emulated()).stdout))
    assert offered.pop("message") == str(
        real("cupy.cuda.memory.OutOfMemoryError")(1234567, 7654321)
    )
    assert len(offered) > 40
    for path, parameters in offered.items():
        owner, _, name = path.rpartition(".")
        if path in ("cupy.ndarray.__init__", "cupy.RawKernel.__init__"):  # never called directly
            continue
        function = real(owner if name == "__init__" else path)
        is_operator = name.startswith("__") and name not in ("__init__", "__call__")
        if parameters is None or is_operator or name == "reshape":
            continue
        theirs = [p for p in signature_of(function).parameters.values() if p.name != "self"]
        ours = [parameter for parameter in parameters if parameter[0] != "self"]
        for place, (argument, by_name_only, default) in enumerate(ours):
            twin = next(p for p in theirs if p.name == argument) if by_name_only else theirs[place]
            assert (twin.name, twin.default) == (argument, default), path
        required = {p.name for p in theirs if p.default is p.empty and p.kind != p.VAR_KEYWORD}
        assert required <= {argument for argument, _, _ in ours}, path


def test_every_cupy_name_in_the_source_exists_and_every_call_fits(real):
    calls = 0
    for file in Path(nbody.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            target = node.func if isinstance(node, ast.Call) else node
            if not isinstance(target, ast.Attribute):
                continue
            path = re.sub(r".*memory\.arrays\b", "cupy", ast.unparse(target))
            path = re.sub(r".*backend\.fft\b", "cupy.fft", path)
            if re.fullmatch(r"cupyx?(\.\w+)+", path):
                function = real(path)
                if isinstance(node, ast.Call):
                    named = {keyword.arg: None for keyword in node.keywords}
                    signature_of(function).bind(*node.args, **named)
                    calls += 1
    assert calls > 40


def test_the_properties_and_errors_that_the_backend_reads_are_cupy_s(real):
    function = real("cupy.cuda.runtime.getDeviceProperties")
    binary = Path(inspect.getmodule(function).__file__).read_bytes()
    assert b"totalGlobalMem" in binary
    assert b"multiProcessorCount" in binary
    assert issubclass(real("cupy.cuda.memory.OutOfMemoryError"), MemoryError)
