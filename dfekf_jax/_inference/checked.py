"""A Model and a Method, checked against each other once for all the calls that take them.

Checking and flattening those two takes many times as long as a small step of the filter. Modules
are immutable, so a later call need only look at the containers and NumPy arrays inside them.
"""

from typing import NamedTuple

from jaxtyping import Array

from .._compile.arrays import Slot
from .._compile.kernel import cache_token
from .._compile.tracing import is_eager, replaced
from .._data.arrays import Numbers, stated_dtype, working_dtype
from .._estimators.base import BaseMethod
from .._estimators.method import Method, check_method, check_part
from .._estimators.switching.imm import InteractingMethod
from .._method.forms import Form
from .._model.model import active_sources, check_model
from .._model.switching import Switching, modes_of
from .._runtime.devices import find_place, placed_arrays
from .._runtime.identity import ByIdentity, Snapshot
from .._runtime.limits import check_memory
from .._runtime.module import stored_fields
from .job import STATE_CAUSE, WORKSPACE, Setup
from .models import timeless
from .options import AnyModel, Gate, read_gate
from .state import State
from .steps import Steps

_STATES = "init(model) or result.final"


class Checked(NamedTuple):
    """What follows from a Model and a Method, whatever the data."""

    setup: Setup
    sources: tuple | None  # for `Setup.sources`, if time passes
    placed: list[Array]  # their arrays that have a say in where a call runs
    steps: Steps | None  # only for eager calls of a Gaussian filter on uncommitted arrays


_checked: ByIdentity[tuple[Checked, Snapshot]] = ByIdentity()


def check(
    model: AnyModel,
    method: BaseMethod,
    state: State | None = None,
    gate: Gate | None = None,
    ys: Numbers | None = None,
) -> Checked:
    """Raise unless the arguments fit together. `ys` only has a say in the precision."""
    mean = held = form = shape = None
    if state is not None:
        if type(state) is not State:
            check_part("state", state, State, _STATES)
        fields = stored_fields(state)
        mean, held, form = fields["mean"], fields["_held"], fields["_form"]
        shape = mean.shape
    if is_eager() and (gate is None or isinstance(gate, float)):
        parts = model, method, form
        key = (
            shape,
            stated_dtype(mean),
            None if ys is None else stated_dtype(ys),
            gate,
            cache_token(),
        )
        known = _checked.get(parts, key)
        if known is None or not known[1].is_current():
            known = _together(model, method, mean, form, gate, ys), Snapshot((model, method))
            _checked.put(parts, key, known)
        checked = known[0]
    else:
        checked = _together(model, method, mean, form, gate, ys)._replace(steps=None)
    if state is not None and type(held) is not Slot:  # any method takes a Gaussian
        checked.setup.method.check_resumes(held)
    return checked


def _together(
    model: AnyModel,
    method: BaseMethod,
    mean: Array | None,
    form: Form | None,
    gate: Gate | None,
    ys: Numbers | None,
) -> Checked:
    """`mean` and `form` are those of the State, if there is one."""
    if not isinstance(model, Switching):
        check_model("model", model)
    check_method("method", method)
    if mean is not None and mean.shape[-1:] != model.initial_mean.shape:
        raise ValueError(
            f"`state` has a mean of shape {mean.shape}, but the model's `initial_mean` "
            f"has shape {model.initial_mean.shape}."
        )
    placed, n = placed_arrays(model, method), len(model.initial_mean)
    dtype = working_dtype(model.initial_mean, ys, mean)
    if isinstance(model, Switching) and isinstance(method, Method):
        method = InteractingMethod.of(method)
    tol = method.scheme.tol and float(method.scheme.tol)
    scheme = replaced(method.scheme, substeps=None, max_step=None, max_substeps=None, tol=tol)
    method, model = method.for_model(timeless(model), gate is not None)
    sizes = {STATE_CAUSE: n, "members in `count`": method.members or 0}
    remedy = "Use fewer members." if method.members else "Use an Ensemble."
    check_memory(WORKSPACE * n * (method.members or n) * dtype.itemsize, sizes, remedy)
    setup = Setup(model, replaced(method, scheme=scheme), dtype, form, read_gate(gate, model))
    sources = tuple(map(active_sources, modes_of(model)))
    has_steps = find_place(placed) is None and type(method) is Method
    return Checked(setup, sources, placed, Steps() if has_steps else None)


def required(state: State | None) -> State:
    """For the calls to which None does not mean the prior."""
    if state is None:
        raise TypeError(f"`state` must be a State such as {_STATES}, not None.")
    return state
