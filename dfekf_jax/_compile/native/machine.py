"""LLVM's code generator, through llvmlite, which is imported only when it is first needed."""

import ctypes
import functools
import re
import threading
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from ..interpreter import in_background
from . import routines

# llvmlite locks each of its calls, but not a sequence of them.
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


def _object_code(text: str, target: Target) -> bytes:
    """Each module has a context and a machine of its own, so LLVM can compile several at once.

    llvmlite would hold one lock for all of them, and has no public way round it.
    """
    with _lock:
        module, machine = _prepared(text, target)
    ffi = _llvm().ffi
    with module, machine:
        try:
            without_lock = ffi.lib.LLVMPY_TargetMachineEmitToMemory._cfn
        except AttributeError:
            return machine.emit_object(module)
        with ffi.OutputString() as error:
            buffer = without_lock(machine, module, True, error)
            if not buffer:
                raise RuntimeError(str(error))
        start, size = ffi.lib.LLVMPY_GetBufferStart(buffer), ffi.lib.LLVMPY_GetBufferSize(buffer)
        code = ctypes.string_at(start, size)
        ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)
        return code


class Library:
    """Machine code in this process, from modules that are compiled in a thread each."""

    def __init__(self, texts: Sequence[str], target: Target) -> None:
        addresses = {name: routines.address(name) for name in _ROUTINE.findall(texts[0])}
        others = [in_background(functools.partial(_object_code, t, target)) for t in texts[1:]]
        objects = [_object_code(texts[0], target), *(other.result() for other in others)]
        with _lock:
            llvm = _llvm()
            for name, address in addresses.items():
                llvm.add_symbol(name, address)
            empty, machine = _prepared("", target)
            self._engine = llvm.create_mcjit_compiler(empty, machine)
            self._engine.remove_module(empty)
            for code in objects:
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def function(self, name: str) -> int:
        with _lock:
            return self._engine.get_function_address(name)

    def variable(self, name: str) -> int:
        with _lock:
            return self._engine.get_global_value_address(name)

    def close(self) -> None:
        with _lock:
            self._engine.close()
