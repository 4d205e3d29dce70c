"""A scheduled program as a function of LLVM's.

    i64 run(ptr buffers, ptr arena, ptr constants, ptr sizes, ptr offsets, ptr stop)

`buffers` points to the arguments and then the results. `sizes` holds the values of the symbolic
sizes, and `offsets` the places in the arena of the arrays that have one. The function returns 0,
or 1 as soon as a loop finds the byte at `stop` set, or the address of a callback's message.
The functions for its parts have the same signature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import arena, cholesky, parts, unrolling
from .arena import Lifetime
from .callbacks import Callback
from .graph import INDEX, Branch, Call, Loop, Node, Region, Size, Tensor, statements_in
from .ir import Function, Module, Value, literal, type_name
from .layout import Layout
from .memory import SCALAR, Memory, Placement
from .nests import emit_nest
from .parts import Outline, Part
from .schedule import Group, Schedule, Step
from .storage import Storage

_PARAMETERS = "buffers", "arena", "constants", "sizes", "offsets", "stop"


class Needs(NamedTuple):
    """What a function needs to be told about a call's shapes."""

    sizes: list[Size]
    arena_bytes: int  # of the arrays of fixed size
    late: list[tuple[Lifetime, Size]]  # the others, with their bytes
    has_open_loop: bool  # one of unknown length, for which `stop` matters the most

    def at(self, evaluate: Callable[[Size], int]) -> tuple[int, list[int], list[int]]:
        """The arena's size in bytes, `sizes` and `offsets`, given each symbolic size."""
        arrays = [(lifetime, evaluate(size)) for lifetime, size in self.late]
        offsets, end = arena.place(arrays, self.arena_bytes)
        return end + arena.SLACK, [evaluate(size) for size in self.sizes], offsets


class Source(NamedTuple):
    module: Module
    constants: bytes
    needs: Needs
    callbacks: list[Callback]  # which must outlive the code


def emit(program: Region, steps: Schedule, storage: Storage, layout: Layout) -> Source:
    tiles, lifetimes = unrolling.tiles(steps, layout), arena.lifetimes(program, steps, storage)
    outline = parts.outline(program, steps, layout, tiles)
    variables = unrolling.variables(steps, storage, layout, tiles)
    variables |= {owner for owner in lifetimes if not owner.shape}
    places = Placement(layout, lifetimes, variables - parts.crossing(program, outline, storage))
    plan = _Plan(Module(), outline, storage, layout, tiles, places)
    _Emitter(plan).function("run", outline[program])
    statements = statements_in(program)
    is_open = any(isinstance(s, Loop) and s.count is None for s in statements)
    late = [(lifetimes[owner], layout.bytes(owner)) for owner in places.late]
    needs = Needs(list(places.sizes), places.arena_bytes, late, is_open)
    routines = (s.routine for s in statements if isinstance(s, Call))
    callbacks = [routine for routine in routines if isinstance(routine, Callback)]
    return Source(plan.module, bytes(places.constants), needs, callbacks)


class _Plan(NamedTuple):
    """What the functions of one program share."""

    module: Module
    outline: Outline
    storage: Storage
    layout: Layout
    tiles: dict[Group, unrolling.Tile]
    places: Placement


class _Emitter:
    """Writes one function."""

    def __init__(self, plan: _Plan) -> None:
        self.plan, self.f = plan, Function(plan.module)
        self.memory = Memory(self.f, plan.storage, plan.layout, plan.places)

    def function(self, name: str | None, steps: list[Step | Part]) -> str:
        """Returns its name, which for a part is a new one."""
        self.steps(steps)
        self.f.do("ret i64 0\nstopped:\nret i64 1")
        name = name or f"part{len(self.plan.module.definitions)}"
        self.f.finish(name, "i64", [f"ptr noalias %{name}" for name in _PARAMETERS])
        return name

    def region(self, region: Region) -> None:
        self.steps(self.plan.outline[region])

    def steps(self, steps: list[Step | Part]) -> None:
        for step in steps:
            match step:
                case Part():
                    self.part(step)
                case Group():
                    vector, tile = self.plan.layout.vectors[step], self.plan.tiles[step]
                    emit_nest(self.f, self.memory, step, vector, tile)
                case Loop(count=None):
                    self.while_loop(step)
                case Loop():
                    self.counted_loop(step)
                case Branch():
                    self.branch(step)
                case Call():
                    self.call(step)

    def part(self, part: Part) -> None:
        name = _Emitter(self.plan).function(None, part.steps)
        arguments = ", ".join(f"ptr %{parameter}" for parameter in _PARAMETERS)
        self.return_unless_zero(self.f.value(f"call i64 @{name}({arguments})", INDEX, pure=False))

    def return_unless_zero(self, status: Value) -> None:
        f, failed, onward = self.f, self.f.new_name(), self.f.new_name()
        f.do(f"br {status > 0}, label %{failed}, label %{onward}\n{failed}:\nret {status}")
        f.start(onward)

    def scalar(self, x: Tensor) -> Value:
        return self.memory.load(x, SCALAR, self.scalar)

    def body(self, loop: Loop) -> None:
        f, onward = self.f, self.f.new_name()
        stop = f.value("load volatile i8, ptr %stop", np.dtype(np.uint8), pure=False)
        f.do(f"br {stop > 0}, label %stopped, label %{onward}")
        f.start(onward)
        self.region(loop.body)

    def counted_loop(self, loop: Loop) -> None:
        def one_pass(i: Value, _: list[Value]) -> list[Value]:
            self.memory.store(loop.counter.whole(), SCALAR, self.scalar, i)
            self.body(loop)
            return []

        self.f.repeat(self.memory.size(loop.count or 0), one_pass, [])

    def while_loop(self, loop: Loop) -> None:
        assert loop.condition is not None
        f, (test, inside, after) = self.f, (self.f.new_name() for _ in range(3))
        f.do(f"br label %{test}")
        f.start(test)
        f.do(f"br {self.scalar(loop.condition)}, label %{inside}, label %{after}")
        f.start(inside)
        with f.scope():
            self.body(loop)
        f.do(f"br label %{test}")
        f.start(after)

    def branch(self, branch: Branch) -> None:
        f, selector = self.f, self.scalar(branch.selector)
        labels, after = [f.new_name() for _ in branch.cases], f.new_name()
        cases = (f"{selector.like(k)}, label %{label}" for k, label in enumerate(labels[:-1]))
        f.do(f"switch {selector}, label %{labels[-1]} [{' '.join(cases)}]")
        for label, case in zip(labels, branch.cases, strict=True):
            f.start(label)
            with f.scope():
                self.region(case)
            f.do(f"br label %{after}")
        f.start(after)

    def call(self, call: Call) -> None:
        """Fortran takes every argument by its address."""
        pointers = []
        for argument in call.arguments:
            if isinstance(argument, Node):
                pointers.append(self.memory.pointer(argument))
            else:
                kind = type_name(argument.dtype)
                pointers.append(self.f.at_entry(f"alloca {kind}"))
                self.f.do(
                    f"store {kind} {literal(argument.item(), argument.dtype)}, ptr {pointers[-1]}"
                )
        if isinstance(call.routine, Callback):
            return self.call_back(call.routine, pointers)
        if call.routine in cholesky.ROUTINES:
            cholesky.define(Function(self.plan.module), call.routine)
        self.f.declare(call.routine, "void", ["ptr"] * len(pointers))
        self.f.do(f"call void @{call.routine}({', '.join(f'ptr {p}' for p in pointers)})")

    def call_back(self, callback: Callback, pointers: list[str]) -> None:
        f, slot = self.f, self.f.at_entry("alloca i64")
        arguments = ", ".join(f"ptr {p}" for p in (slot, *pointers))
        f.do(f"store i64 1, ptr {slot}")
        f.do(f"call void inttoptr (i64 {callback.address} to ptr)({arguments})")
        self.return_unless_zero(f.value(f"load i64, ptr {slot}", INDEX, pure=False))
