"""Whether a traced function is smooth or affine, as far as its primitives tell."""

from collections.abc import Iterator, Sequence

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from .tracing import primitives_in, type_of

# A branch or an index that depends on a number gets there through one of these.
_KINKED = frozenset(
    """
    abs argmax argmin atan2 ceil clamp cummax cummin eq floor ge gt is_finite le le_to lt lt_to max
    min ne pure_callback reduce_max reduce_min rem round scatter-max scatter-min sign sort
    stop_gradient top_k call_hi_primitive
    """.split()  # noqa: SIM905
)


_LINEAR = frozenset(
    """
    add broadcast_in_dim concatenate convert_element_type copy copy_p cumsum jit neg pad pvary
    reduce_sum reshape rev slice split squeeze stack sub transpose unstack
    """.split()  # noqa: SIM905
)


def is_smooth(jaxpr: Jaxpr) -> bool:
    """In its arguments. What it does with constants and parameters does not count."""
    return _KINKED.isdisjoint(name for name, _ in _applied(jaxpr, [True] * len(jaxpr.invars)))


def is_affine(jaxpr: Jaxpr) -> bool:
    """In its last argument."""
    return all(
        name in _LINEAR
        or (name in ("mul", "dot_general") and not all(varying))
        or (name in ("div", "gather", "dynamic_slice") and not any(varying[1:]))
        for name, varying in _applied(jaxpr, [False] * (len(jaxpr.invars) - 1) + [True])
    )


def _applied(jaxpr: Jaxpr, given: Sequence[bool]) -> Iterator[tuple[str, list[bool]]]:
    """The primitives applied to what depends on the `given` arguments, and which operands do."""
    varying = {variable for variable, flag in zip(jaxpr.invars, given, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [isinstance(atom, Var) and atom in varying for atom in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        name = equation.primitive.name
        is_cut = name == "convert_element_type" and type_of(equation.outvars[0]).dtype.kind != "f"
        yield "floor" if is_cut else name, flags
        for inner in jaxprs_in_params(equation.params):
            if name == "jit":
                yield from _applied(inner, flags)
            else:
                yield from ((primitive, [True, True]) for primitive in primitives_in(inner))
