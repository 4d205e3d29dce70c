"""The C routines that generated code calls: the C library's mathematics, and SciPy's.

SciPy exports its special functions, BLAS and LAPACK as pointers, for Cython's use. In generated
code a routine's name starts with its library, as in `c.exp`, `special.psi` and `lapack.dpotrf`.
"""

import ctypes
import functools
import importlib
import re
import sys

from .graph import UnsupportedError

_SCIPY = {
    "blas": "scipy.linalg.cython_blas",
    "lapack": "scipy.linalg.cython_lapack",
    "special": "scipy.special.cython_special",
}
LIBRARIES = ("c", *_SCIPY)

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# A capsule's name is its C signature. SciPy's real special functions take a flag of Cython's last.
_REAL = re.compile(rb"double \((double, )+int __pyx_skip_dispatch\)")
_LONG_INTEGERS = re.compile(rb"int64_t|long|blas_int")


@functools.cache
def address(routine: str) -> int:
    library, name = routine.split(".")
    if library == "c":
        process = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        return ctypes.cast(getattr(process, name), ctypes.c_void_p).value or 0
    for key, capsule in importlib.import_module(_SCIPY[library]).__pyx_capi__.items():
        if re.sub(r"^__pyx_fuse_[\d_]+", "", key) == name:
            signature = _capsule_name(capsule)
            is_special = library == "special"
            if _REAL.fullmatch(signature) if is_special else not _LONG_INTEGERS.search(signature):
                return _capsule_pointer(capsule, signature)
    raise UnsupportedError(f"SciPy has no {name} with the expected signature")
