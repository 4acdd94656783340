"""Numba's compiler, less the work that it would repeat for each of a few hundred small kernels.

Numba optimises every function and makes machine code of it, and does so again in each of its callers. Here
inner kernels stay as LLVM's intermediate representation (IR), and only an entry is optimised, once.
"""

from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes

from torchpct._kernels.runtime.structs import Struct


class _Lower(lowering.Lower):
    """Numba's translation of a function to IR, with attributes that guide LLVM's optimiser."""

    def post_lower(self) -> None:
        super().post_lower()
        # The loops are short and already vectorised. Unrolling them doubles the compile time for nothing.
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:  # LLVM takes longer over one large function than over its parts
            self.function.attributes.add("noinline")
        for argument, kind in zip(self.fnargs, self.fndesc.argtypes, strict=True):
            if isinstance(kind, Struct):  # nothing writes to it, so its fields can be read ahead of a loop
                argument.attributes.add("noalias")
                argument.attributes.align = 8
                argument.attributes.dereferenceable = self.context.get_abi_sizeof(argument.type.pointee)

    def delvar(self, name: str) -> None:
        """Without reference counts there is nothing to release."""


class _InnerLibrary(codegen.JITCodeLibrary):
    """The code of an inner kernel, which stays as IR until an entry links it."""

    @property
    def codegen(self) -> "_InnerLibrary":
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: an environment holds Python objects, which kernels never use."""

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _optimize_functions(self, module: Any) -> None:
        """Only take the variables off the stack, which shrinks what is linked and inlined many times."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(codegen.JITCodeLibrary):
    """The code of an entry. Its inner kernels are private, so LLVM drops those that it has inlined."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    """Numba's lowering pass, with the classes above."""

    _name = "torchpct_lowering"
    lowering_class = _Lower

    def run_pass(self, state: Any) -> bool:
        kind = _InnerLibrary if state.flags.no_cpython_wrapper else _EntryLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().run_pass(state)


class Compiler(compiler.CompilerBase):
    """Numba's passes for nopython mode, with the lowering pass replaced."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
