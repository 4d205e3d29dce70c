"""Compares a random program's native kernel with XLA.

    python -m tests.native.oracle FIRST LAST

checks those seeds, and prints each that fails. A rare program crashes XLA's own compiler.
"""

import contextlib
import ctypes
import functools
import gc
import mmap
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from dfekf_jax._compile.kernel import Conditions, Kernel
from dfekf_jax._compile.launch import Launch, all_results
from dfekf_jax._compile.native import builder, ir, machine, nests, parts, unrolling
from dfekf_jax._compile.native.compiler import to_source

from .programs import Program

MODES = "alone", "vmap", "grad", "guarded"
# XLA is only the oracle here, so it need not optimise.
_QUICKLY = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False
on_xla = functools.partial(jax.jit, compiler_options=_QUICKLY)


def as_kernel(fn, lanes=8):
    """`fn(list of arrays)` as a native kernel, with no way back to XLA."""

    def call(arrays):
        conditions = Conditions.now(cores=2)._replace(backend="native")
        kernel = Kernel(fn, [jax.typeof(a) for a in arrays], conditions, lanes)
        return Launch(kernel, (), ((),) * len(arrays), all_results(kernel))(arrays)

    return call


def narrower_targets():
    """The host, and older processors whose code it can run."""
    host = machine.host()
    older = {64: ["haswell", "x86-64-v2"], 32: ["x86-64-v2"]}.get(host.vector_bytes, [])
    features = {"haswell": "+avx,+avx2,+fma", "x86-64-v2": ""}
    return [host, *(host._replace(cpu=cpu, features=features[cpu]) for cpu in older)]


def between_guards(data, at_end):
    """A copy of these bytes that touches a page which may be neither read nor written."""
    page = mmap.PAGESIZE
    room = -(-len(data) // page) * page
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    for guard in (0, page + room):
        address = ctypes.c_void_p(memory.ctypes.data + guard)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    copy = memory[page + (room - len(data)) * at_end :][: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy


def run_guarded(fn, arrays, target, at_end=True):
    """Call the machine code itself, so that a step outside its memory ends the process."""
    jaxpr = jax.make_jaxpr(fn)(arrays)
    source = to_source(jaxpr, range(len(jaxpr.out_avals)), target.vector_bytes)
    results = [np.ones(aval.shape, aval.dtype) for aval in jaxpr.out_avals]
    buffers = [between_guards(np.asarray(a).tobytes(), at_end) for a in (*arrays, *results)]
    pointers = np.array([buffer.ctypes.data for buffer in buffers], np.uint64)
    arena = between_guards(b"\xff" * source.needs.at(int)[0], at_end)
    constants = between_guards(source.constants + bytes(128), at_end)
    library, stop = machine.Library(source.module.texts(3), target, ["run"]), np.zeros(1, np.uint8)
    run = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)(library.addresses["run"])
    assert run(*(a.ctypes.data for a in (pointers, arena, constants, stop, stop, stop))) == 0
    library.close()
    pairs = zip(buffers[len(arrays) :], results, strict=True)
    return [np.frombuffer(buffer.tobytes(), a.dtype).reshape(a.shape) for buffer, a in pairs]


def gradient(fn):
    def total(floats, rest):
        results = [r for r in fn([*floats, *rest]) if r.dtype.kind == "f"]
        return sum(
            (jnp.sum(r * jnp.cos(jnp.arange(r.size)).reshape(r.shape)) for r in results), 0.0
        )

    return lambda arrays: jax.grad(total)(arrays[:3], arrays[3:])


def traced_once(program, reversible):
    closed = jax.make_jaxpr(lambda arrays: program(arrays, reversible))(program.arguments())
    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return lambda arrays: jax.core.eval_jaxpr(jaxpr, closed.consts, *arrays)


def check(seed):
    """These programs are small, so for some seeds they are treated as large ones would be."""
    with contextlib.ExitStack() as stack:
        for module, name, value, period in (
            (unrolling, "_SHARED", 0, 3),
            (parts, "PART_SIZE", 5 + seed % 40, 5),
            (ir, "_SHORT_MODULE", 1000, 5),
            (nests, "_LONG_BODY", 0, 11),
            (builder, "_LONG_ROW", 1, 7),
        ):
            if seed % period < period // 2:
                stack.enter_context(mock.patch.object(module, name, value))
        _check(seed)


def _check(seed):
    program, mode = Program(seed), MODES[seed % len(MODES)]
    arrays, fn, transform = program.arguments(), traced_once(program, mode == "grad"), lambda fn: fn
    if mode == "vmap":
        members = [program.arguments(member) for member in range((2, 8, 11)[seed % 3])]
        axes = [0 if k == 0 or seed >> (k + 2) & 1 else None for k in range(len(arrays))]
        stacks = zip(axes, zip(*members, strict=True), strict=True)
        arrays = [each[0] if axis is None else np.stack(each) for axis, each in stacks]
        transform = functools.partial(jax.vmap, in_axes=(axes,))
    elif mode == "grad":
        transform = gradient
    if mode == "guarded":
        targets = narrower_targets()
        found = run_guarded(fn, arrays, targets[seed // 4 % len(targets)], seed % 5 > 0)
    else:
        found = on_xla(transform(as_kernel(fn)))(arrays)
    tolerance = 3e-4 if program.dtype == "float32" else 1e-10
    try:
        assert_same(found, on_xla(transform(fn))(arrays), tolerance)
    except AssertionError:
        # XLA merges nested dynamic slices, and then clamps only once. Step by step it is right.
        with jax.disable_jit():
            eager = transform(lambda arrays: program(arrays, mode == "grad"))
            assert_same(found, eager([jnp.asarray(a) for a in arrays]), tolerance)


def assert_same(found, expected, tolerance):
    for a, b in zip(map(np.asarray, found), map(np.asarray, expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind == "f":
            scale = 1 + np.abs(b[np.isfinite(b)]).max(initial=0)
            np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * scale)
        else:
            np.testing.assert_array_equal(a, b)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(50_000, 50, 100)
    first, last = map(int, sys.argv[1:])
    for seed in range(first, last):
        try:
            check(seed)
        except Exception as error:
            print(seed, MODES[seed % 4], type(error).__name__, " ".join(str(error).split())[:200])
        if seed % 500 == 499:
            print("checked", seed + 1, flush=True)
            jax.clear_caches()
