"""Make numba leave the parts of a kernel as LLVM code, for the kernel itself to optimise.

Python never calls a part. Yet numba would optimise it and make machine code of it, and again with
each part that calls it, which takes as long as all the rest of compiling.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """As numba's, which also sets up passes for each function that is only declared."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _PartLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # it keeps a copy, which is what callers take
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class KernelCompiler(Compiler):  # type: ignore[misc]
    """numba's, with a library of ours."""

    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _PartCompiler(KernelCompiler):
    library = _PartLibrary


class Part(CPUDispatcher):  # type: ignore[misc]
    """A function that only kernels call."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, {}, options | {"nopython": True}, _PartCompiler)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """It is compiled once for constants and variables alike; LLVM folds the constants."""
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)
