"""What the public calls ask of anything that is given as their `method`."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.tracing import HostOrTraced
from .._method.forms import Form
from .._method.schemes import Scheme
from .._method.transforms import Transform
from .._model.model import Model
from .._model.system import System
from .._runtime.masking import only_where
from .._runtime.module import Module
from .protocol import Estimator, Gaussian
from .records import Update

T = TypeVar("T")


class Context(NamedTuple):
    """What an estimator needs of a call besides the equations."""

    gate: Array | None = None
    run: HostOrTraced | None = None  # its index, which chooses the random numbers
    devices: jax.sharding.Mesh | None = None  # among which members are shared out


class BaseMethod(Module):
    """The settings of a filter. It makes its own estimator, so no call asks which kind it is."""

    if TYPE_CHECKING:  # each is a field or a class attribute
        transform: Transform
        scheme: Scheme
        form: Form

    # Whether its estimator takes one run, so that a batch is a `vmap`. Otherwise it takes many.
    one_run_at_a_time: ClassVar[bool] = False
    # The message for a run in which `Innovation.astray` was set, with a place for the reading.
    astray: ClassVar[str] = ""

    @property
    def members(self) -> int | None:
        """How many states it carries in place of a covariance."""
        return None

    def for_model(self, model: Model, gated: bool) -> tuple[Self, Model]:
        """Both as compiled code should get them. It raises for a feature that it cannot follow."""
        return self, model

    def check_resumes(self, held: PyTree) -> None:
        """Raise unless it can go on from a State that holds this. Any method takes a Gaussian."""
        if advice := getattr(held, "advice", None):
            raise ValueError(
                f"`state` holds {advice}. To go on otherwise, make a State of its moments with "
                "init(model, t=state.t, mean=state.mean, cov=state.cov)."
            )

    @abc.abstractmethod
    def prior(
        self, model: Model, dtype: np.dtype, resumed: Gaussian | None, form: Form | None, runs: int
    ) -> Gaussian:
        """What `Estimator.start` takes: the model's prior, or a State that was in this `form`."""

    def first_state(self, model: Model, dtype: np.dtype, prior: Gaussian) -> Gaussian:
        """The prior as a State holds it."""
        return prior

    @abc.abstractmethod
    def after_events(
        self, model: Model, dtype: np.dtype, prior: Gaussian, events: "EventsAtStart"
    ) -> Gaussian:
        """A State's belief after the events at the prior's time, where no input is known yet."""

    @abc.abstractmethod
    def estimator(self, system: System, context: Context) -> Estimator[PyTree, Array, Update]:
        """The filter."""

    def predictor(self, system: System, context: Context) -> Estimator:
        """The same, for a pass in which every reading is None."""
        return self.estimator(system, context)

    def diagnostics(self, records: Update) -> PyTree:
        """A few numbers about a whole run, for `doubts`."""
        return None

    def doubts(self, diagnostics: PyTree) -> list[str]:
        """The warnings that concrete `diagnostics`, of one run or several, call for."""
        return []


class EventsAtStart(NamedTuple):
    """All of a model's events, and which of them are `due` at the prior's time `t`."""

    t: Array
    due: Array
    values: PyTree

    def apply(self, jump: Callable[[T, Array, PyTree], T], belief: T) -> T:
        """`jump(belief, t, value)` for each that is due, in order."""

        def happen(belief: T, event: tuple[Array, PyTree]) -> tuple[T, None]:
            return only_where(event[0], lambda: jump(belief, self.t, event[1]), belief), None

        return jax.lax.scan(happen, belief, (self.due, self.values))[0]
