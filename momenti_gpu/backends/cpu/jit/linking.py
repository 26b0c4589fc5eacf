"""Compiles a helper only as far as its callers need.

Numba optimises every function and makes machine code of it, with all that it calls. But a kernel takes its helpers in
before they are machine code, and does both again. So for helpers that call helpers, most of the wait would be wasted.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkedLibrary(JITCodeLibrary):
    """A helper's code. These steps are private to Numba, and a later release may change them."""

    def _optimize_final_module(self) -> None:
        """Leaves that to the kernel."""

    def _finalize_specific(self) -> None:
        """Sets a copy aside for the callers, and loads only the global variables, which Numba goes on to fill."""
        self._finalized = True
        if self._get_module_for_linking() is not self._final_module:
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"
        super()._finalize_specific()


class HelperCompiler(Compiler):
    """Numba's own steps, with such a library."""

    def compile_extra(self, func: Any) -> Any:
        """Compiles one function."""
        self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
