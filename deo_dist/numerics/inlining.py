"""A numba pipeline for functions that only other compiled code calls.

numba optimises every function and generates machine code for it, and does so again for each caller into which
it is inlined. For a deep tree of inlined functions that is most of the compile time. This pipeline leaves
both to the outermost caller.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _NoEnvironment:
    """Wraps the code generator and ignores `set_env`, because these functions have no environment symbol."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Unoptimised(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                # With `optsize`, LLVM does not unroll or vectorise loops, which here are nearly all short.
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class ForInlining(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unoptimised(
            _NoEnvironment(self.state.targetctx.codegen()), function.__qualname__
        )
        return super().compile_extra(function)
