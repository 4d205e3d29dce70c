"""The `State` that the online steps pass on."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._data.arrays import Number
from .._data.clock import Origin
from .._method.forms import Form
from .._runtime.compiling import compiled


@compiled
def view(form: Form, name: str, dispersion: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The covariances (`"cov"`) or their factors (`"factor"`), from the dispersions of a form."""
    stacked = jnp.moveaxis(dispersion.reshape(-1, *dispersion.shape[-2:]), 0, -1)
    return jnp.moveaxis(getattr(form, name)(stacked), -1, 0).reshape(dispersion.shape)


class Outcome(eqx.Module):
    """Something that has a `status`."""

    status: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the run has not failed."""
        return self.status == 0


class State(Outcome):
    """The estimate at one time. It is a pytree, so it can be the carry of `jax.lax.scan`.

    Attributes:
        t: Its time. With dates, this counts `time_unit`s since the start. It is NaN until the first
            step if neither `init` nor the Model gave a time.
        mean: `[n]`.
        status: A `Status` code. A failed state is NaN, and stays so.
        u: The last input, or None.
    """

    t: Number
    mean: Float[Array, " n"]
    u: Array | None
    # The dispersion. Pickles name these fields, here and in FilterResult.
    _held: Float[Array, "n n"] = eqx.field(repr=False)
    _form: Form = eqx.field(repr=False)
    _origin: Origin | None = eqx.field(repr=False)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, `[n, n]`."""
        return view(self._form, "cov", self._held)

    @property
    def cov_factor(self) -> Float[Array, "n n"]:
        """A root of the covariance, `[n, n]`: lower triangular, or `W Σ^½` under `SVD()`."""
        return view(self._form, "factor", self._held)
