"""The stages, one after another: from a jaxpr to LLVM's text."""

from collections.abc import Sequence

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from . import views
from .builder import Builder
from .emit import Source, emit
from .graph import Buffer, Tensor, UnsupportedError
from .layout import Layout
from .rules import dtype_of, rule_for, shape_of, translate
from .rules.calls import is_on_numpy
from .schedule import schedule
from .storage import simplify


def missing_support(jaxpr: Jaxpr, in_batch: bool = False) -> str | None:
    """A primitive or a type without a rule, if a quick look finds one.

    A batch of black boxes is left to XLA, whose blocks are wider and have fewer idle lanes.
    """
    seen, pending = {id(jaxpr)}, [jaxpr]
    while pending:
        for equation in pending.pop().eqns:
            name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
            if rule_for(equation.primitive) is None or (equation.effects and not inner):
                return f"the primitive `{name}`"
            if name == "pure_callback" and (in_batch or not is_on_numpy(equation)):
                return f"the primitive `{name}`" + " in a batch" * in_batch
            try:
                for variable in equation.outvars:
                    dtype_of(variable.aval)  # type: ignore[arg-type]
            except UnsupportedError as error:
                return f"the primitive `{name}` with {error}"
            inner = [j for j in inner if id(j) not in seen]
            seen.update(map(id, inner))
            pending += inner
    return None


def to_source(jaxpr: ClosedJaxpr, used: Sequence[int], vector_bytes: int) -> Source:
    """A function of the jaxpr's arguments that writes its results at the positions `used`."""
    b = Builder()

    def buffer(position: int, aval: ShapedArray) -> Tensor:
        shape, axes = shape_of(aval), views.long_axes(shape_of(aval))
        sizes, row_major = tuple(shape[axis] for axis in axes), tuple(range(len(axes)))
        node = Buffer(sizes, dtype_of(aval), b.program, position, row_major)
        return views.spread(node, shape, axes)

    def converted(x: Tensor, aval: ShapedArray) -> Tensor:
        """XLA stores a key's high word first."""
        if str(aval.dtype) != "key<fry>":
            return x
        return b.map("or", b.map("shift_left", x, 32), b.map("shift_right_logical", x, 32))

    arguments = [converted(buffer(k, aval), aval) for k, aval in enumerate(jaxpr.in_avals)]
    values, avals = translate(b, jaxpr, arguments), jaxpr.out_avals
    results = [
        b.write(buffer(position, avals[k]), converted(values[k], avals[k]))
        for position, k in enumerate(used, len(arguments))
    ]
    storage = simplify(b.program, results)
    steps = schedule(b.program, storage)
    return emit(b.program, steps, storage, Layout(steps, storage, vector_bytes))
