"""LLVM's code generator, through llvmlite, which is imported only when it is first needed."""

import functools
import re
import threading
from types import ModuleType
from typing import NamedTuple

from . import routines

# llvmlite is not safe to call from two threads at once.
_lock = threading.RLock()
_ROUTINE = re.compile(rf"^declare \S+ @((?:{'|'.join(routines.LIBRARIES)})\.\w+)", re.MULTILINE)


class Target(NamedTuple):
    """A processor, by LLVM's names."""

    triple: str
    cpu: str
    features: str

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@functools.cache
def _llvm() -> ModuleType:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def host() -> Target:
    llvm = _llvm()
    features = llvm.get_host_cpu_features().flatten()
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _prepared(text: str, target: Target) -> tuple:
    """LLVM's module and target machine. The code comes with its vectors and needs one pass only."""
    llvm = _llvm()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=1, jit=True
    )
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module, machine


def assembly(text: str, target: Target) -> str:
    """The code for any processor, to be read."""
    with _lock:
        _llvm().initialize_all_targets()
        _llvm().initialize_all_asmprinters()
        module, machine = _prepared(text, target)
        return machine.emit_assembly(module)


class Library:
    """Machine code in this process."""

    def __init__(self, text: str, target: Target) -> None:
        with _lock:
            for routine in _ROUTINE.findall(text):
                _llvm().add_symbol(routine, routines.address(routine))
            module, machine = _prepared(text, target)
            self._engine = _llvm().create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            self._engine.remove_module(module)

    def function(self, name: str) -> int:
        with _lock:
            return self._engine.get_function_address(name)

    def variable(self, name: str) -> int:
        with _lock:
            return self._engine.get_global_value_address(name)

    def close(self) -> None:
        with _lock:
            self._engine.close()
