"""What a program that XLA has compiled for a GPU launches, counted from its text."""

import math
import re
from typing import NamedTuple

# These name values or wait for them, and launch nothing.
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "copy-done",
    "async-done",
}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][\w-]*)\((.*)")


class Counts(NamedTuple):
    kernels: int = 0
    waits: int = 0  # for the host, which must read whether to go on or which branch to take
    written: int = 0  # bytes

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(*(a + times * b for a, b in zip(self, other, strict=True)))


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in arrays
    )


def count(text: str) -> Counts:
    """A loop of unknown length counts as one turn, and a conditional as its dearest branch."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def named(attribute: str, rest: str) -> list[str]:
        found = re.search(rf"{attribute}=(\{{.*?\}}|\S+)", rest)
        return re.findall(r"%([\w.-]+)", found[1]) if found else []

    def walk(name: str) -> Counts:
        total = Counts()
        for shape, kind, rest in _INSTRUCTION.findall(bodies[name]):
            if kind == "while":
                body, known = named("body", rest)[0], re.search(r'trip_count":\{"n":"(\d+)', rest)
                total = total.plus(walk(body), int(known[1]) if known else 1)
                if not known:
                    total = total.plus(walk(named("condition", rest)[0])).plus(Counts(waits=1))
            elif kind == "conditional":
                branches = named("branch_computations", rest) or re.findall(
                    r"computation=%([\w.-]+)", rest
                )
                total = total.plus(max(map(walk, branches))).plus(Counts(waits=1))
            elif kind == "call":
                total = total.plus(walk(named("to_apply", rest)[0]))
            elif kind not in _FREE:
                inner = "".join(bodies[called] for called in named("calls", rest))
                in_place = "dynamic-update-slice" in kind + inner
                total = total.plus(Counts(1, 0, 0 if in_place else _bytes(shape)))
        return total

    return walk(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])
