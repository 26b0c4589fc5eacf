"""Optimises and compiles each kernel once, with all of its helpers.

Left alone, Numba optimises each helper twice, makes machine code for it that nothing calls, and does both again inside
every caller. That is most of the wait of a first run. Here a helper stays as it was written until a kernel needs it.
"""

import gc
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import parse_assembly
from numba import version_info
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# What is replaced below is private to Numba. A version without it compiles in its own slower way.
IS_SUPPORTED = version_info >= (0, 62) and all(
    hasattr(JITCodeLibrary, name) for name in ("_optimize_functions", "_optimize_final_module", "_get_compiled_object")
)


class _HelperCode(JITCodeLibrary):
    """A helper's own code, which is never run by itself."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        """The kernel does that. A copy of a helper in each caller would only make it slower to compile."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and b"alwaysinline" not in b" ".join(function.attributes):
                function.add_function_attribute("noinline")

    def finalize(self) -> None:
        """The kernel links what this calls."""
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """There is no machine code."""
        return 0


class _KernelCode(JITCodeLibrary):
    """A kernel with all that it calls."""

    _optimize_functions = _HelperCode._optimize_functions

    def add_linking_library(self, library: Any) -> None:
        """Adds a helper, and those that it calls."""
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for called in library._linking_libraries if isinstance(library, _HelperCode) else ():
                self.add_linking_library(called)

    def serialize_using_object_code(self) -> Any:
        """With names alone in the copy for inlining. Nothing calls a kernel, and a real copy is slow to load."""
        self._ensure_finalized()
        entries = (each for each in self._final_module.functions if each.linkage.name == "external")
        names = parse_assembly(
            "".join(f'@"{each.name}" = global i8 0\n' for each in entries if not each.is_declaration)
        )
        return self.name, "object", (self._get_compiled_object(), names.as_bitcode())

    def _optimize_final_module(self) -> None:
        """Helpers are made private, so that the optimiser may drop or reshape them."""
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager(opt=2, loop_vectorize=False)
        passes.run(self._final_module, builder)


def _compiler(code: type) -> type:
    """Numba's own, writing into this kind of library."""

    class OwnCompiler(Compiler):
        """It differs only in that."""

        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.state.library = code(self.state.targetctx.codegen(), "momenti")
            self.state.library.enable_object_caching()

        def define_pipelines(self) -> Any:
            """Less a slow pass that has nothing to do: no kernel holds a closure."""
            pipelines = super().define_pipelines()
            for pipeline in pipelines:
                pipeline.passes = [each for each in pipeline.passes if each[0].__name__ != "InlineClosureLikes"]
            return pipelines

        def compile_extra(self, function: Any) -> Any:
            """Compiling makes millions of objects that live to its end. Looking for garbage among them is futile."""
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(function)
            finally:
                if was_collecting:
                    gc.enable()

    return OwnCompiler if IS_SUPPORTED else Compiler


HelperCompiler, KernelCompiler = _compiler(_HelperCode), _compiler(_KernelCode)
