"""`FitResult`: a fit, and the answers to the questions that follow it."""

import dataclasses
import math
import pickle
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._compile.settings import library_settings
from .._data.arrays import Number
from .._inference.options import Models
from .coordinates import filled, flattened, name_entries
from .curvature import Curvature
from .objective import Objective, Point
from .posterior.result import Posterior
from .posterior.sample import sample
from .profile import Profile, deviations_for, profile

if TYPE_CHECKING:
    import pandas

# The most parameters that get a line each when a result is printed.
_MAX_LINES = 50


class Spread(NamedTuple):
    """What intervals need, in the user's units."""

    shape: Curvature
    limits: tuple[np.ndarray, np.ndarray]


class Live(NamedTuple):
    """What a profile and a posterior need. It holds compiled programs, so it is not pickled."""

    objective: Objective
    top: Point
    shape: Curvature
    log_prior: Callable[[PyTree], Number] | None


@dataclasses.dataclass(frozen=True)
class FitResult:
    """What `fit` found. `print` shows it as a short table.

    Attributes:
        params: The best parameters, in the structure that they came in.
        log_likelihood: At `params`, summed over the series, without the log-prior.
        stderr: Standard errors in the same structure and units, or None if they were not computed.
            They are infinite for a parameter that the data do not identify, and NaN on a bound.
        converged: Whether `params` is a maximum.
        unidentified: The parameters that the data leave free, written as `params['rate']`.
        steps: How many steps the optimiser took.
        on_bound: The `names` of the parameters that a bound has stopped.
        cov: The covariance of the estimates, with a row for each of `names`; None without `stderr`.
        model: The Model at `params`, or the list of them.
        readings: How many times had a reading, over all series.
        log_likelihood_stderr: The Monte Carlo error of `log_likelihood`; zero for a `Method`.
    """

    params: PyTree
    log_likelihood: float
    stderr: PyTree
    converged: bool
    unidentified: tuple[str, ...]
    steps: int
    on_bound: tuple[str, ...] = ()
    cov: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)
    model: Models | None = dataclasses.field(default=None, repr=False, compare=False)
    readings: int | None = None
    _spread: Spread | None = dataclasses.field(default=None, repr=False, compare=False)
    _live: Live | None = dataclasses.field(default=None, repr=False, compare=False)
    log_likelihood_stderr: float = 0.0

    def _entries(self) -> list[tuple[str, str]]:
        return name_entries(self.params)

    def _values(self) -> np.ndarray:
        return flattened(self.params)

    @property
    def names(self) -> tuple[str, ...]:
        """One for each scalar that was fitted, such as `rate` or `layer.weights[0, 1]`."""
        return tuple(short for short, _ in self._entries())

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2k − 2ℓ` for `k` scalars. The lower, the better."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `k log(readings) − 2ℓ`."""
        return len(self.names) * math.log(self.readings or math.nan) - 2 * self.log_likelihood

    def interval(
        self, fn: Callable[[PyTree], Number], level: float = 0.95
    ) -> tuple[Number, Number]:
        """`(low, high)` for `fn(params)`, by the delta method. `fn` may return an array.

        The ends are infinite if the data leave the quantity free, and NaN if it depends on a
        parameter that is on a bound.
        """
        reach = deviations_for(level)
        if self._spread is None:
            raise ValueError("This result has no standard errors. Fit with `stderr=True`.")
        shape, (lower, upper) = self._spread
        values, centre = self._values(), np.asarray(fn(self.params), np.float64)
        # Differences, so that `fn` may be any code: their error is far below the method's own.
        share = shape.resolution**2 / 4

        def changes(directions: np.ndarray) -> np.ndarray:
            ends = [(values + side * share * directions.T).clip(lower, upper) for side in (1, -1)]
            ahead, behind = (
                np.array([fn(filled(self.params, end)) for end in e], float) for e in ends
            )
            return np.moveaxis((ahead - behind).reshape(-1, *centre.shape), 0, -1) / (2 * share)

        along_axes = changes(shape.axes)
        free = shape.is_free(along_axes, changes(shape.null_directions))
        half = np.where(free, np.inf, reach * np.linalg.norm(along_axes, axis=-1))
        stopped = changes(shape.frame[:, shape.frame.shape[1] - shape.held.sum() :]).any(axis=-1)
        if stopped.any():
            warnings.warn(
                f"The delta method does not hold with {', '.join(self.on_bound)} on a bound, so "
                "the interval is NaN. Use `profile`.",
                RuntimeWarning,
                stacklevel=2,
            )
        half = np.where(stopped, np.nan, half)
        return (centre - half)[()], (centre + half)[()]

    @library_settings()
    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The greatest log-likelihood at each value of one of `names`, and the interval from that.

        It needs no parabola, so it holds for few readings, near a bound, and for a vague parameter.
        """
        entries = self._entries()
        found = [i for i, entry in enumerate(entries) if name in entry]
        if not found:
            raise ValueError(
                f"`name` must be one of {self.names[:_MAX_LINES]}, but it is {name!r}."
            )
        objective, top, shape, _ = self._alive("profile")
        if objective.facts.job.setup.method.members:
            raise ValueError(
                "A fit with members has too noisy a likelihood to profile. Use `sample`."
            )
        curve = profile(objective, top, shape, found[0], entries[found[0]][0], level)
        if (excess := curve.log_likelihoods.max() + top.loss) > 0.05:
            best = curve.values[curve.log_likelihoods.argmax()]
            warnings.warn(
                f"Along the profile of {name}, the log-likelihood exceeds the fit's by "
                f"{excess:.3g}, at {best:.5g}. Fit again from there.",
                RuntimeWarning,
                stacklevel=3,
            )
        return curve

    @library_settings()
    def sample(
        self, key: PRNGKeyArray, *, samples: int = 1000, chains: int = 4, progress: bool = True
    ) -> Posterior:
        """Draw from the posterior under the fit's `log_prior`, or a prior flat in your units.

        It takes NUTS from BlackJAX. With `Particles` it takes particle marginal
        Metropolis-Hastings, and with a black box plain Metropolis-Hastings. It warns of
        divergences, and of an R-hat above 1.01.

        Args:
            key: A JAX random key.
            samples: The draws of each chain, after a warm-up of 400.
            chains: How many, which share the cores.
            progress: Whether to show a progress bar on a terminal.
        """
        live = self._alive("sample")
        if not self.converged:
            raise ValueError("This fit has not converged, so it gives no start to sample from.")
        return sample(live, key, samples, chains, progress)

    def _alive(self, verb: str) -> Live:
        if self._live is None:
            raise ValueError(
                "This result was unpickled, or is of a fit whose curvature was not measured, so it "
                f"has nothing to {verb}. Fit again from its `params`, with `stderr=True`."
            )
        return self._live

    def _table(self, level: float) -> dict[str, np.ndarray]:
        values = self._values()
        errors = values * np.nan if self.stderr is None else flattened(self.stderr)
        errors = errors if self.cov is None else np.sqrt(np.diag(self.cov))
        half, limits = deviations_for(level) * errors, self._spread and self._spread.limits
        low, high = (
            np.clip(end, *(limits or (-np.inf, np.inf))) for end in (values - half, values + half)
        )
        return {"estimate": values, "stderr": errors, "low": low, "high": high}

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A row for each of `names`: `estimate`, `stderr`, and `low` and `high` within bounds."""
        import pandas

        return pandas.DataFrame(self._table(level), pandas.Index(self.names, name="parameter"))

    def __str__(self) -> str:
        """The verdict, and a line for each parameter with its standard error and its interval."""
        verdict = "Converged" if self.converged else "Not converged"
        lines = [f"{verdict} after {self.steps} steps; log-likelihood {self.log_likelihood:.4f}"]
        if self.log_likelihood_stderr:
            lines[0] += f" ± {self.log_likelihood_stderr:.2g}"
        if self.cov is None or len(self.cov) > _MAX_LINES:
            return "\n".join([*lines, *self._lines_by_array()])
        lines[0] += f", AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        for name, value, error, low, high in zip(
            self.names, *self._table(0.95).values(), strict=True
        ):
            digits = (
                5 + max(int(np.log10(abs(value) / error)) - 3, 0)
                if value and 0 < error < np.inf
                else 5
            )
            rest = f" ± {error:.2g}, 95% from {low:.{digits - 1}g} to {high:.{digits - 1}g}"
            rest = " ± inf, not identified" if error == np.inf else rest
            rest = ", on a bound" if name in self.on_bound else rest
            lines.append(f"  {name} = {value:.{digits}g}{rest}")
        return "\n".join(lines)

    def _lines_by_array(self) -> list[str]:
        errors, lines = dict(jax.tree.leaves_with_path(self.stderr)), []
        for path, value in jax.tree.leaves_with_path(self.params):
            if eqx.is_inexact_array(value):
                name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
                error = f" ± {_brief(errors[path], 2)}" if path in errors else ""
                lines.append(f"  {name} = {_brief(value, 5)}{error}")
        return lines + [f"  On a bound: {', '.join(self.on_bound)}"] * bool(self.on_bound)

    def __getstate__(self) -> dict:
        """A result can always be pickled, if need be without a model that holds a `lambda`."""
        fields = self.__dict__ | {"_live": None}
        try:
            pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            fields["model"] = None
        return fields


def _brief(array: Array, digits: int) -> str:
    if array.size > 8:
        return f"array of shape {array.shape}"
    return np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})
