"""Writes LLVM's intermediate representation as text, with Python's operators for its arithmetic.

The reference is https://llvm.org/docs/LangRef.html.
"""

import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .graph import BOOL, INDEX

Operand: TypeAlias = "Value | float"

# In a loop of more lines, strength reduction gains nothing, and can be a third of LLVM's time.
_SHORT_LOOP = 30
_SHORT_MODULE = 100_000  # characters: a shorter one is not worth a thread
# For floats, signed integers, and the rest.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
}


@functools.cache
def type_name(dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":
        name = "double" if dtype.itemsize == 8 else "float"
    else:
        name = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return name if lanes == 1 else f"<{lanes} x {name}>"


def literal(value: float, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", dtype.type(value)).hex()
    return str(bool(value)).lower() if dtype == BOOL else str(int(value))


class Value:
    """A scalar, or a vector of `lanes` elements."""

    __slots__ = ("dtype", "f", "lanes", "name", "type")

    def __init__(self, f: "Function", name: str, dtype: np.dtype, lanes: int) -> None:
        self.f, self.name, self.dtype, self.lanes = f, name, dtype, lanes
        self.type = type_name(dtype, lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def suffix(self) -> str:
        """This type in the name of an intrinsic."""
        element = f"f{8 * self.dtype.itemsize}" if self.dtype.kind == "f" else type_name(self.dtype)
        return element if self.lanes == 1 else f"v{self.lanes}{element}"

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.f.constant(other, self.dtype, self.lanes)

    def apply(self, op: str, other: Operand, flags: str = "") -> "Value":
        """A binary instruction, by its name in LLVM or in `_INSTRUCTIONS`."""
        if op in _INSTRUCTIONS:
            op = _INSTRUCTIONS[op][{"f": 0, "i": 1}.get(self.dtype.kind, 2)]
        dtype = BOOL if "cmp" in op else self.dtype
        return self.f.value(f"{op}{flags} {self}, {self.like(other).name}", dtype, self.lanes)

    def intrinsic(self, name: str, *others: Operand) -> "Value":
        arguments = [self, *map(self.like, others)]
        return self.f.call(f"llvm.{name}.{self.suffix}", arguments, self.dtype, self.lanes)

    def cast(self, instruction: str, dtype: np.dtype) -> "Value":
        target = type_name(dtype, self.lanes)
        if target == self.type:
            return Value(self.f, self.name, dtype, self.lanes)
        return self.f.value(f"{instruction} {self} to {target}", dtype, self.lanes)

    def select(self, if_true: Operand, if_false: Operand) -> "Value":
        model = if_true if isinstance(if_true, Value) else if_false
        assert isinstance(model, Value)
        text = f"select {self}, {model.like(if_true)}, {model.like(if_false)}"
        return self.f.value(text, model.dtype, model.lanes)

    def lane(self, k: "int | Value") -> "Value":
        position = k if isinstance(k, Value) else f"i32 {k}"
        text = f"extractelement {self}, {position}"
        return self if self.lanes == 1 else self.f.value(text, self.dtype)

    def with_lane(self, k: "int | Value", element: "Value") -> "Value":
        position = k if isinstance(k, Value) else f"i32 {k}"
        return self.f.value(f"insertelement {self}, {element}, {position}", self.dtype, self.lanes)

    def shuffle(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """These of its lanes, after which come those of the `other`, or else zeros."""
        if len(lanes) == 1:
            return self.lane(lanes[0])
        chosen = self.f.vector(lanes, np.dtype(np.int32))
        text = f"shufflevector {self}, {other or f'{self.type} zeroinitializer'}, {chosen}"
        return self.f.value(text, self.dtype, len(lanes))

    def splat(self, lanes: int) -> "Value":
        if lanes == self.lanes:
            return self
        return Value(self.f, "poison", self.dtype, lanes).with_lane(0, self).shuffle([0] * lanes)

    def __neg__(self) -> "Value":
        if self.dtype.kind == "f":
            return self.f.value(f"fneg {self}", self.dtype, self.lanes)
        return self.like(0) - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.dtype.kind == "f" else (self < 0).select(-self, self)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __add__(self, other: Operand) -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.apply("sub", other)

    def __mul__(self, other: Operand) -> "Value":
        is_one = self.dtype == INDEX and self.like(other).name == "1"
        return self if is_one else self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.apply("div", other)

    def __and__(self, other: Operand) -> "Value":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Value":
        return self.apply("xor", other)

    def __lshift__(self, other: Operand) -> "Value":
        return self.apply("shl", other)

    def __rshift__(self, other: Operand) -> "Value":
        return self.apply("ashr" if self.dtype.kind == "i" else "lshr", other)

    def __lt__(self, other: Operand) -> "Value":
        return self.apply("lt", other)

    def __gt__(self, other: Operand) -> "Value":
        return self.apply("gt", other)


class Module:
    """Functions by name. Each has a declaration, and those that are not the machine's a text."""

    def __init__(self) -> None:
        self.declarations: dict[str, str] = {}
        self.definitions: dict[str, str] = {}
        self.shared: dict[tuple[str, ...], str] = {}  # the names of functions, by their text

    def __str__(self) -> str:
        return self.texts(1)[0]

    def texts(self, most: int) -> list[str]:
        """As up to so many modules of about equal length, which declare each other's functions."""
        count = min(most, 1 + sum(map(len, self.definitions.values())) // _SHORT_MODULE)
        shares: list[dict[str, str]] = [{} for _ in range(count)]
        for name, text in sorted(self.definitions.items(), key=lambda item: -len(item[1])):
            min(shares, key=lambda share: sum(map(len, share.values())))[name] = text
        return ["\n".join((self.declarations | share).values()) for share in shares if share]


class Function:
    """Writes one function's instructions. A pure one is written once where that is in scope."""

    def __init__(self, module: Module) -> None:
        self.module, self.block = module, "start"
        self.entry: list[str] = []  # runs first
        self._lines = ["br label %start", "start:"]
        self._names = map("v{}".format, itertools.count())
        self._known: dict[str, str] = {}

    def finish(self, name: str, result: str, parameters: Sequence[str]) -> None:
        """Without `alignstack`, a vector that LLVM spills would lie across two cache lines."""
        self.declare(name, result, parameters)
        head = f"define {result} @{name}({', '.join(parameters)}) nounwind alignstack(64) {{"
        self.module.definitions[name] = "\n".join([head, *self.entry, *self._lines, "}"])

    def finish_shared(self, count: int) -> str:
        """As a procedure of `count` pointers. Returns its name, or that of an equal one."""
        parameters = [f"ptr noalias %p{k}" for k in range(count)]
        text, shared = (*parameters, *self.entry, *self._lines), self.module.shared
        if text not in shared:
            shared[text] = f"nest{len(shared)}"
            self.do("ret void")
            self.finish(shared[text], "void", parameters)
        return shared[text]

    def new_name(self) -> str:
        return next(self._names)

    def do(self, text: str) -> None:
        self._lines.append(text)

    def result(self, text: str, pure: bool = True) -> str:
        if pure and text in self._known:
            return self._known[text]
        name = "%" + next(self._names)
        self._lines.append(f"{name} = {text}")
        if pure:
            self._known[text] = name
        return name

    def at_entry(self, text: str) -> str:
        name = "%" + next(self._names)
        self.entry.append(f"{name} = {text}")
        return name

    def value(self, text: str, dtype: np.dtype, lanes: int = 1, pure: bool = True) -> Value:
        return Value(self, self.result(text, pure), dtype, lanes)

    def constant(self, value: float, dtype: np.dtype = INDEX, lanes: int = 1) -> Value:
        text = literal(value, dtype)
        text = text if lanes == 1 else f"splat ({type_name(dtype)} {text})"
        return Value(self, text, dtype, lanes)

    def vector(self, values: Sequence[float], dtype: np.dtype) -> Value:
        elements = ", ".join(f"{type_name(dtype)} {literal(value, dtype)}" for value in values)
        return Value(self, f"<{elements}>", dtype, len(values))

    def declare(self, name: str, result: str, parameters: Sequence[str]) -> None:
        if name not in self.module.declarations:
            self.module.declarations[name] = f"declare {result} @{name}({', '.join(parameters)})"

    def call(self, name: str, arguments: Sequence[Value], dtype: np.dtype, lanes: int = 1) -> Value:
        """Call a pure function."""
        result = type_name(dtype, lanes)
        self.declare(name, result, [argument.type for argument in arguments])
        return self.value(f"call {result} @{name}({', '.join(map(str, arguments))})", dtype, lanes)

    def keep_order(self) -> None:
        """A label, which LLVM's scheduler moves no instruction across. It takes no code."""
        self.declare("llvm.codeview.annotation", "void", ["metadata"])
        self.do("call void @llvm.codeview.annotation(metadata !{})")

    def start(self, block: str) -> None:
        self.block = block
        self._lines.append(f"{block}:")

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Code that may be skipped, so that later code cannot reuse its values."""
        count = len(self._known)
        yield
        while len(self._known) > count:
            self._known.popitem()

    def repeat(
        self, count: Value, body: Callable[[Value, list[Value]], list[Value]], initial: list[Value]
    ) -> list[Value]:
        """`values = body(i, values)` for i from 0 up to `count`."""
        before, inside, after = self.block, self.new_name(), self.new_name()
        initial = [self.constant(0), *initial]
        is_certain = count.name.isdigit() and int(count.name) > 0
        test = f"br {count > 0}, label %{inside}, label %{after}" if not is_certain else None
        self.do(test or f"br label %{inside}")
        self.start(inside)
        i, *carried = old = [Value(self, "%" + self.new_name(), x.dtype, x.lanes) for x in initial]
        head = len(self._lines)
        with self.scope():
            results = body(i, carried)
            is_long, new = len(self._lines) - head > _SHORT_LOOP, [i + 1, *results]
            if is_long:  # an empty `asm` hides the count from LLVM's strength reduction
                new[0] = self.value(f'call i64 asm "", "=r,0"({new[0]})', INDEX)
            self.do(f"br {new[0] < count}, label %{inside}, label %{after}")
        merged = [
            f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{self.block}]"
            for a, b in zip(initial, new, strict=True)
        ]
        self._lines[head:head] = [f"{x.name} = {phi}" for x, phi in zip(old, merged, strict=True)]
        self.start(after)
        if is_certain:
            return results
        pairs = zip(results, merged[1:], strict=True)
        return [self.value(phi, x.dtype, x.lanes, pure=False) for x, phi in pairs]
