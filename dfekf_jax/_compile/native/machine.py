"""LLVM's code generator, through llvmlite, which is imported only when it is first needed."""

import ctypes
import functools
import itertools
import re
import threading
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from ..interpreter import in_background
from . import routines

if TYPE_CHECKING:
    from llvmlite.binding import LLJIT

# llvmlite locks each of its calls, but not a sequence of them.
_lock = threading.RLock()
_numbers = itertools.count()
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
    """LLVM's module and target machine. The code comes with its vectors and needs one pass only.

    In the small code model, a constant is an operand of the instruction that uses it. In the large
    one, the default for a JIT, a loop's hundred constants would first be copied to the stack.
    """
    llvm = _llvm()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=1, reloc="pic", codemodel="small", jit=True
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


@functools.cache
def _linker() -> "LLJIT":
    """JITLink keeps each module's code and constants together, as the small code model needs."""
    linker = _llvm().create_lljit_compiler(use_jit_link=True)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(linker))  # it must outlive every library
    return linker


class Library:
    """Machine code in this process, from modules that are compiled in a thread each.

    Attributes:
        addresses: Those of the functions and variables that are `exported`.
    """

    def __init__(self, texts: Sequence[str], target: Target, exported: Sequence[str]) -> None:
        builder = _llvm().JITLibraryBuilder().add_current_process()
        for name in _ROUTINE.findall(texts[0]):
            builder.import_symbol(name, routines.address(name))
        for name in exported:
            builder.export_symbol(name)
        others = [in_background(functools.partial(_object_code, t, target)) for t in texts[1:]]
        for code in (_object_code(texts[0], target), *(other.result() for other in others)):
            builder.add_object_img(code)
        with _lock:
            self._loaded = builder.link(_linker(), f"library{next(_numbers)}")
        self.addresses: dict[str, int] = {name: self._loaded[name] for name in exported}

    def close(self) -> None:
        with _lock:
            self._loaded.close()
